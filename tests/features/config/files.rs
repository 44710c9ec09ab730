//! What the text of a file means.

use serde_json::json;

use super::{Syntax::*, *};

#[test]
fn yaml_merges_by_its_own_rules() {
    let text = "a: &a {tls: true, url: x, pool: {min: 1}}\nb: &b {tls: false, size: 2}\nmain: {url: y, <<: [*a, *b], pool: {max: 3}}\nliteral: {'<<': 1}";
    let all = whole(layers(Yaml, &[text]));
    assert_eq!(
        all["main"],
        json!({"tls": true, "url": "y", "size": 2, "pool": {"max": 3}})
    );
    assert_eq!(all["literal"], json!({"<<": 1}));
    refused(
        read::<()>(layers(Yaml, &["\nmain: {<<: hunter2}"]), ""),
        &["`main`", "first:2", "only tables"],
    );
}

#[test]
fn yaml_scalars_are_those_of_version_1_2() {
    let text = "a: NULL\nb: 18446744073709551615\nc: 0o17\nd: !!str 1\ne: !!float 1\nf: no\ng: 12e4567\n007: 1_000\nh: ''";
    let expected = json!({"a": null, "b": u64::MAX, "c": 15, "d": "1", "e": 1.0, "f": "no", "g": "12e4567", "007": "1_000", "h": ""});
    assert_eq!(whole(layers(Yaml, &[text])), expected);
    assert_eq!(
        read(layers(Yaml, &["a: -.inf"]), "a"),
        Ok(f64::NEG_INFINITY)
    );
    for empty in ["", "---\n# nothing\n", "# nothing\n---\n...\n"] {
        assert_eq!(
            whole(layers(Yaml, &["a: 1\n---\n", empty])),
            json!({"a": 1})
        );
    }
}

#[tokio::test]
async fn an_empty_section_changes_nothing_and_null_unsets_or_removes() {
    let base = "dbs: {a: {port: 1, password: x}, b: {port: 2}}\nhosts: [h]";
    let beans = |overlay| {
        Registry::builder()
            .config(layers(Yaml, &[base, overlay]))
            .config_beans::<Db>("dbs")
    };
    for empty in [
        "dbs:\n#  a: {port: 3}\nhosts:",
        "dbs: {}",
        "dbs:\n  a:\n  c:",
    ] {
        assert_eq!(
            ports(beans(empty)).await,
            [("a".into(), 1), ("b".into(), 2)]
        );
        assert_eq!(read(layers(Yaml, &[base, empty]), "hosts"), Ok(vec!['h']));
    }
    assert_eq!(ports(beans("dbs: {a: null}")).await, [("b".into(), 2)]);
    assert_eq!(ports(beans("dbs: ~")).await, []);
    let map: BTreeMap<String, Db> = read(
        layers(Yaml, &[base, "dbs: {a: {password: null}, b: null}"]),
        "dbs",
    )
    .unwrap();
    assert_eq!((map.len(), &map["a"].password), (1, &None));

    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Mail {
        Smtp {
            #[serde(default)]
            port: u16,
        },
    }
    assert_eq!(
        read(
            layers(Yaml, &["m: {kind: Smtp, port: 1}", "m: {port: null}"]),
            "m"
        ),
        Ok(Mail::Smtp { port: 0 })
    );
    assert_eq!(
        read(
            layers(Yaml, &["m: {Fast: 1}", "m: {Fast: null, Retry: 2}"]),
            "m"
        ),
        Ok(Mode::Retry(2))
    );
}

#[tokio::test]
async fn a_key_with_dots_keeps_its_name_and_still_sets_its_path() {
    let hosts = [
        (
            Toml,
            "['api.example.com']\nport = 1\n[api]\nport = 2\n['api.example']\nport = 3",
        ),
        (
            Yaml,
            "api.example.com: {port: 1}\napi: {port: 2}\napi.example: {port: 3}",
        ),
    ];
    for (syntax, text) in hosts {
        let beans = Registry::builder()
            .config(layers(syntax, &[text]))
            .config_beans::<Db>("");
        assert_eq!(
            ports(beans).await,
            [
                ("api".into(), 2),
                ("api.example".into(), 3),
                ("api.example.com".into(), 1)
            ]
        );
        assert_eq!(
            read(layers(syntax, &[text]), r#""api.example.com".port"#),
            Ok(1)
        );
    }
    assert_eq!(
        read::<Db>(layers(Toml, &[hosts[0].1]), "api").unwrap().port,
        2
    );
    assert_eq!(
        read(layers(Toml, &["hosts.'a.b' = [4]"]), r#"hosts["a.b"][0]"#),
        Ok(4)
    );

    // As release 0.1 read them.
    let paths = layers(
        Yaml,
        &[
            "pool: {size: 1, idle: 2}\nids: [1, 2]",
            "pool.size: 4\ndbs.main: {port: 5}\nids[1]: 6",
        ],
    );
    assert_eq!(
        read(paths.clone(), "pool"),
        Ok(json!({"size": 4, "idle": 2}))
    );
    assert_eq!(read(paths.clone(), "ids"), Ok([1, 6]));
    assert_eq!(
        ports(Registry::builder().config(paths).config_beans::<Db>("dbs")).await,
        [("main".into(), 5)]
    );
    #[derive(Deserialize)]
    struct Flat {
        dbs: BTreeMap<String, Db>,
        #[serde(flatten)]
        _rest: BTreeMap<String, serde_json::Value>,
    }
    assert_eq!(
        read::<Flat>(layers(Yaml, &["dbs.main: {port: 5}\nlocalhost:80:"]), "")
            .unwrap()
            .dbs["main"]
            .port,
        5
    );
    assert_eq!(
        whole(layers(Yaml, &["ids[999999999]: 1"])),
        json!({"ids[999999999]": 1})
    );
}

#[test]
fn json_may_have_comments_and_trailing_commas() {
    let text = "{ // note\n \"a\": [1, 2.5, \"\\ud83d\\ude00\",], /* more */ \"b\": 18446744073709551615, }";
    assert_eq!(
        whole(layers(Json, &[text])),
        json!({"a": [1, 2.5, "😀"], "b": u64::MAX})
    );
}

#[test]
fn what_cannot_be_meant_is_refused_with_its_line() {
    let cases = [
        (
            Json,
            "{\"dbs\": {},\n\"dbs\": {}}",
            "`dbs` in first:2: it is also set in first:1",
        ),
        (Yaml, "a:\n  b: 1\n  b: 2", "`a.b` in first:3"),
        (Toml, "a = 1\na = 'hunter2'", "`a` in first:2"),
        (
            Yaml,
            "pool: {size: 1}\npool.size: 2",
            "`pool.size` in first:2",
        ),
        (
            Yaml,
            "\nurl: !env DATABASE_URL",
            "`url` in first:2: it has a tag",
        ),
        (Yaml, "url: !hunter2", "`url` in first:1: it has a tag"),
        (Yaml, "url: !vault {a: hunter2}", "it has a tag"),
        (Yaml, "port: !!int hunter2", "it has a tag"),
        (Yaml, "password: {{hunter2}}", "`password` in first:1"),
        (
            Yaml,
            "password: &hunter2",
            "`password` in first:1: an anchor",
        ),
        (Yaml, "password: *hunter2", "first:1:"),
        (Yaml, "password: @hunter2", "first:1:"),
        (
            Yaml,
            "db: {port: 1, password:hunter2}",
            "`db` in first:1: a key has a colon",
        ),
        (Yaml, "a: &a [*a]", "inside its own anchor"),
        (Yaml, "a: 1\n---\nb: hunter2", "first:3: a second document"),
        (Yaml, "a: 1\n\0b: hunter2", "first:2:1"),
        (Json, "{\"a\": \"\\uhunter2\"}", "first:1:"),
        (Json, "{\"a\": 1e999}", "too large"),
        (Json, "", "it is empty"),
    ];
    for (syntax, text, part) in cases {
        refused(
            read::<serde_json::Value>(layers(syntax, &[text]), ""),
            &[part],
        );
    }
}

#[test]
fn a_value_of_the_wrong_kind_gets_its_fix() {
    let yaml = |text| layers(Yaml, &[text]);
    refused(
        read::<String>(yaml("password: {hunter2}"), "password"),
        &["in quotes"],
    );
    refused(
        read::<bool>(yaml("\ntls: yes"), "tls"),
        &["`tls` in first:2", "write `true` or `false`"],
    );
    refused(read::<f32>(yaml("rate: 1e40"), "rate"), &["does not fit"]);
    refused(
        read::<Db>(yaml("db: {prot: 1}"), "db"),
        &["did you mean `port`?"],
    );

    #[derive(Debug, Deserialize)]
    #[serde(try_from = "String")]
    struct Url;
    impl TryFrom<String> for Url {
        type Error = String;
        fn try_from(text: String) -> Result<Self, String> {
            Err(format!(
                "no user has `{}`",
                text.to_lowercase().split(':').next_back().unwrap()
            ))
        }
    }
    refused(
        read::<Url>(yaml("url: admin:Hunter2"), "url"),
        &["no user has `…`"],
    );
}

#[test]
fn nesting_and_aliases_have_limits() {
    let nested = |open: &str, close: &str, levels| {
        format!("{}1{}", open.repeat(levels), close.repeat(levels))
    };
    let laughs = (1..20).fold("a0: &a0 [1]".to_owned(), |all, n| {
        format!("{all}\na{n}: &a{n} [{}]", format!("*a{},", n - 1).repeat(9))
    });
    let chain = (1..200).fold("a0: &a0 [1]".to_owned(), |all, n| {
        format!("{all}\na{n}: &a{n} [*a{}]", n - 1)
    });
    let cases = [
        (Yaml, laughs, "limit of 1000000 values"),
        (Yaml, chain, "limit of 128 levels"),
        (
            Yaml,
            format!("a: {}", nested("[", "]", 10_000)),
            "limit of 128 levels",
        ),
        (
            Yaml,
            format!("a:\n{}", nested("- ", "", 10_000)),
            "limit of 128 levels",
        ),
        (Json, nested("{\"a\":", "}", 10_000), "limit of 128 levels"),
        (
            Toml,
            format!("a = {}", nested("[", "]", 10_000)),
            "limit of 128 levels",
        ),
        (
            Toml,
            format!("{}a = 1", "a.".repeat(10_000)),
            "limit of 128 levels",
        ),
        (
            Toml,
            format!(
                "a = {}",
                nested(&format!("{{{}a = ", "a.".repeat(70)), "}", 70)
            ),
            "limit of 128 levels",
        ),
    ];
    for (syntax, text, part) in cases {
        refused(read::<()>(layers(syntax, &[&text]), ""), &[part]);
    }
    assert_eq!(
        read(
            layers(Json, &[&nested("{\"a\":", "}", 128)]),
            &"a.".repeat(128)
        ),
        Ok(1)
    );
}

#[tokio::test]
async fn a_name_that_looks_like_a_number_is_kept_as_written() {
    #[derive(Deserialize)]
    struct Nameless {}
    let cases = [
        (
            Yaml,
            "all: [{name: N, port: 1}]",
            &["1.10", "007", "0x1F", "1e3", "+1", "True", ".inf"][..],
        ),
        (
            Yaml,
            "first: &name N\nall: [{name: *name, port: 1}]",
            &["1.10"],
        ),
        (
            Toml,
            "all = [{name = N, port = 1}]",
            &["1.10", "1_000", "2.0"],
        ),
        (
            Json,
            r#"{"all": [{"name": N, "port": 1}]}"#,
            &["1.10", "1e3"],
        ),
    ];
    for (syntax, text, names) in cases {
        for name in names {
            let builder = Registry::builder().config(layers(syntax, &[&text.replace('N', name)]));
            let builder = builder
                .config_beans::<Nameless>("all")
                .config_beans::<Db>("all");
            let registry = builder.build().unwrap();
            registry.select(*name).get::<Nameless>().await.unwrap();
            let db = registry.select(*name).get::<Db>().await.unwrap();
            assert_eq!(db.name.as_deref(), Some(*name));
        }
    }
}

#[test]
fn a_number_is_read_as_written_where_text_is_wanted() {
    #[derive(Debug, Deserialize, PartialEq)]
    enum Version {
        #[serde(rename = "1.10")]
        Tenth,
    }
    let yaml = layers(Yaml, &["password: 012345\nversion: &v 1.10\nby: {*v : 1}"]);
    assert_eq!(read(yaml.clone(), "password"), Ok("012345".to_owned()));
    assert_eq!(read(yaml.clone(), "password"), Ok(12345));
    assert_eq!(read(yaml.clone(), "version"), Ok(Version::Tenth));
    assert_eq!(read(yaml.clone(), "by"), Ok(json!({"1.10": 1})));
    refused(read::<Peer>(yaml, "password"), &["\"…\" is no address"]);
}

#[test]
fn a_no_break_space_is_named_as_the_likely_cause() {
    for (syntax, text) in [
        (Yaml, "db:\n  url:\u{a0}x\n  port: 1"),
        (Toml, "[db]\nurl =\u{a0}'x'"),
    ] {
        refused(
            read::<()>(layers(syntax, &[text]), ""),
            &["line 2 has a no-break space"],
        );
    }
}
