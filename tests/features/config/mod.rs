mod aliases;
mod any_bytes;
mod emptied;
mod env_files;
mod file_content;
mod files;
mod folders;
mod notations;
mod sources;
mod variables;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use futures_util::FutureExt;
use init_async::{config::*, *};
use serde::{Deserialize, de::DeserializeOwned};

#[derive(Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
struct Db {
    name: Option<String>,
    port: u16,
    password: Option<String>,
    mode: Option<Mode>,
    peer: Option<Peer>,
}

#[derive(Debug, Deserialize, PartialEq)]
enum Mode {
    Fast,
    Retry(u8),
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(try_from = "String")]
struct Peer(SocketAddr);

impl TryFrom<String> for Peer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
            .map(Peer)
            .map_err(|_| format!("{text:?} is no address"))
    }
}

fn toml(text: &str) -> Builder {
    Registry::builder().config(Sources::new().text("app.toml", Syntax::Toml, text))
}

fn layers(syntax: Syntax, texts: &[&str]) -> Sources {
    texts
        .iter()
        .zip(["first", "second", "third"])
        .fold(Sources::new(), |all, (text, name)| {
            all.text(name, syntax, *text)
        })
}

/// The value at `path`, or the whole report.
fn read<T: DeserializeOwned + Send + 'static>(sources: Sources, path: &str) -> Result<T, String> {
    let registry = Registry::builder()
        .config(sources)
        .build()
        .map_err(|error| format!("{error:?}"))?;
    let setting = registry
        .select(path.to_owned())
        .construct::<Setting<T>>()
        .now_or_never()
        .unwrap();
    setting.map(|it| it.0).map_err(|error| format!("{error:?}"))
}

fn whole(sources: Sources) -> serde_json::Value {
    read(sources, "").unwrap()
}

/// Asserts a failure whose report has all of `parts`, a fix, and not the secret.
#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T, String>, parts: &[&str]) {
    let report = result.unwrap_err();
    assert!(parts.iter().all(|part| report.contains(part)), "{report}");
    assert!(
        report.contains("help: ") || report.contains("unknown key; "),
        "{report}"
    );
    assert!(!report.contains("hunter2"), "{report}");
}

async fn ports(builder: Builder) -> Vec<(String, u16)> {
    let all = builder
        .build()
        .unwrap()
        .construct::<Vec<Named<Db>>>()
        .await
        .unwrap();
    assert!(all.iter().all(|it| it.metadata.scope() == Scope::Eager));
    all.iter()
        .map(|it| (it.metadata.name().to_string(), it.port))
        .collect()
}

#[tokio::test]
async fn beans_are_one_optional_or_one_for_each_entry() {
    let text = "one.port = 1\nnamed = { name = 'n', port = 2 }\ntable = { z.port = 3, 'Ä.b'.port = 4 }\nlist = [{ name = 'x', port = 5 }, { port = 6 }]";
    let one = |name: &str, port| vec![(name.to_owned(), port)];
    assert_eq!(
        ports(toml(text).config_bean::<Db>("one")).await,
        one("@default", 1)
    );
    assert_eq!(
        ports(
            toml(text)
                .optional_config_bean::<Db>("named")
                .optional_config_bean::<Db>("absent")
        )
        .await,
        one("n", 2)
    );
    assert_eq!(
        ports(toml(text).config_beans::<Db>("table")).await,
        [one("z", 3), one("Ä.b", 4)].concat()
    );
    assert_eq!(
        ports(
            toml(text)
                .config_beans::<Db>("list")
                .config_beans::<Db>("absent")
        )
        .await,
        [one("x", 5), one("@default", 6)].concat()
    );
    assert_eq!(
        ports(toml(text).config_bean::<Db>("list[1]")).await,
        one("@default", 6)
    );
}

#[tokio::test]
async fn later_sources_override_key_by_key_whatever_their_syntax_and_encoding()
-> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let utf16: Vec<_> = "\u{feff}db:\r\n  password: é\r\n  mode: Fast\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(folder.path().join("a.YML"), utf16)?;
    std::fs::write(
        folder.path().join("b.json"),
        "\u{feff}{\"db\": {\"port\": \"2\", \"mode\": {\"Retry\": 3}}}",
    )?;
    let sources = Sources::new().text("defaults", Syntax::Toml, "db = { port = 1, name = 'main' }");
    let sources = sources
        .file(folder.path().join("a.YML"))
        .optional_file(folder.path().join("b.json"))
        .optional_file("absent.toml");
    let db = Registry::builder()
        .config_bean::<Db>("db")
        .config(sources)
        .build()?
        .get::<Db>()
        .await?;
    assert_eq!(
        *db,
        Db {
            name: Some("main".into()),
            port: 2,
            password: Some("é".into()),
            mode: Some(Mode::Retry(3)),
            peer: None
        }
    );
    Ok(())
}

#[tokio::test]
async fn a_parameter_takes_one_value_and_beans_drive_components() -> Result<(), Error> {
    #[component(driven_by = Db)]
    fn url(
        db: Arc<Db>,
        #[inject(setting = "host")] host: String,
        #[inject(setting = "tls")] tls: Option<bool>,
    ) -> String {
        format!("{host}:{} {tls:?}", db.port)
    }
    let registry = toml("host = 'h'\ndbs = { a.port = 1, b.port = 2 }")
        .config_beans::<Db>("dbs")
        .register(url::component())
        .build()?;
    let urls = registry
        .construct::<BTreeMap<String, Arc<String>>>()
        .await?;
    assert_eq!(format!("{urls:?}"), r#"{"a": "h:1 None", "b": "h:2 None"}"#);
    assert_eq!(
        *registry
            .select("dbs.b.port")
            .construct::<Setting<u8>>()
            .await?,
        2
    );
    let bad = Component::mapped(|_: Setting<u8>| String::new()).arg(0, "host");
    assert_eq!(
        registry
            .replace("features::config::url", bad)
            .unwrap_err()
            .kind(),
        ErrorKind::Invalid
    );
    Ok(())
}

#[test]
fn a_bad_value_names_source_key_and_expectation_and_never_a_value() {
    let cases = [
        "db = { port = 'hunter2' }",
        "db = { port = 80.5, password = 'hunter2' }",
        "db = { port = true }",
        "db = { port = 70000 }",
        "db = { password = 'hunter2' }",
        "db = { port = 1, pasword = 'hunter2' }",
        "db = { port = 1, mode = 'hunter2' }",
        "db = { port = 1, peer = 'hunter2\"' }",
        "db = 'hunter2'",
        "dbs = { port = 1 }",
        "db = { password = 'hunter2', port = }",
    ];
    let user = || Component::mapped(|_: Arc<Db>| ());
    let mut reports = cases
        .map(|text| {
            toml(text)
                .config_bean::<Db>("db")
                .register(user())
                .build()
                .unwrap_err()
        })
        .to_vec();
    let setting = || Component::mapped(|_: Setting<u16>| ()).name("server");
    let others = [
        toml("dbs = [{ port = 1 }, { port = 2 }]").config_beans::<Db>("dbs"),
        toml("dbs = 'hunter2'").config_beans::<Db>("dbs"),
        toml("port = 'hunter2'").register(setting().arg(0, "port")),
        toml("").register(setting()),
        Registry::builder().config(
            Sources::new()
                .text("key.yaml", Syntax::Yaml, "hunter2")
                .file("absent.toml")
                .file("app.ini"),
        ),
        Registry::builder().config_bean::<Db>("db"),
    ];
    reports.extend(others.map(|builder| builder.build().unwrap_err()));
    let text = reports
        .iter()
        .map(|error| format!("{error:?}"))
        .collect::<Vec<_>>()
        .join("\n---\n");
    assert!(!text.contains("hunter2"), "{text}");
    insta::assert_snapshot!(text);
}

#[test]
fn a_path_that_is_nearly_a_key_gets_a_warning() {
    let (logged, _guard) = crate::support::capture_tracing();
    let text = "app.databases.main.port = 1";
    toml(text)
        .config_beans::<Db>("app.queues")
        .optional_config_bean::<Db>("cache")
        .build()
        .unwrap();
    assert!(!logged().contains("WARN"), "{}", logged());
    toml(text)
        .config_beans::<Db>("app.databses")
        .build()
        .unwrap();
    assert!(
        logged().contains("WARN")
            && logged().contains(r#"there is "databases", but no "databses""#),
        "{}",
        logged()
    );
}

#[tokio::test]
async fn a_bean_that_is_replaced_need_not_be_set_or_valid() {
    let stub = || {
        Component::value(Db {
            name: None,
            port: 9,
            password: None,
            mode: None,
            peer: None,
        })
    };
    for builder in [toml(""), toml("server.port = 'x'"), Registry::builder()] {
        let builder = builder
            .config_bean::<Db>("server")
            .replace(Selector::of::<Db>(), stub());
        assert_eq!(
            builder
                .build()
                .unwrap()
                .select("server")
                .get::<Db>()
                .await
                .unwrap()
                .port,
            9
        );
    }
    let builder = toml("dbs = { a.port = 1, b.port = 'x' }")
        .config_beans::<Db>("dbs")
        .replace("features::config::Db[dbs.b]", stub());
    assert_eq!(builder.build().unwrap().all::<Db>().await.unwrap().len(), 2);
}

#[test]
fn a_root_leaves_out_the_beans_that_it_does_not_need() {
    #[derive(Deserialize)]
    struct Mail {
        _host: String,
    }
    let app = |text: &str| {
        let migrate = Component::action(|_: Arc<Db>| async {}).name("migrate");
        toml(text)
            .config_bean::<Db>("db")
            .config_bean::<Mail>("mail")
            .config_beans::<Mail>("relays")
            .register(migrate)
    };
    for text in ["db.port = 1", "db.port = 1\nmail = 2\nrelays.a = 3"] {
        app(text).root("migrate").build().unwrap();
        assert!(
            app(text)
                .build()
                .unwrap_err()
                .to_string()
                .contains("`mail`")
        );
    }
    assert!(
        app("db.port = 'x'")
            .root("migrate")
            .build()
            .unwrap_err()
            .to_string()
            .contains("`db.port`")
    );
}

#[test]
fn whoever_lacks_a_bean_hears_of_the_empty_path_and_the_nearest_key() {
    let beans = || toml("databases.main.port = 1").config_beans::<Db>("databses");
    let pool = || Component::mapped(|_: Arc<Db>| 1_u8);
    let direct = [
        beans().register(pool()),
        beans().register(pool().arg(0, "main")),
    ];
    let driven = beans()
        .register(pool().driven_by::<Db>())
        .register(Component::mapped(|_: Arc<u8>| ()));
    for builder in direct.into_iter().chain([driven]) {
        let report = builder.build().map(drop).map_err(|error| error.to_string());
        refused(
            report,
            &[
                "nothing provides",
                "`databses` is not set",
                r#"there is "databases""#,
            ],
        );
    }
}

#[tokio::test]
async fn a_test_lays_values_over_a_finished_builder() {
    let app = || toml("dbs = [{ name = 'a', port = 1 }]").config_beans::<Db>("dbs");
    let changed = app()
        .config_override("dbs[0].port", 2)
        .config_override("dbs[1].port", 3);
    assert_eq!(
        ports(changed).await,
        [("a".into(), 2), ("@default".into(), 3)]
    );
    let report = |builder: Builder| builder.build().map(drop).map_err(|error| error.to_string());
    refused(
        report(app().config_override("dbs[0].port", "hunter2")),
        &["`dbs[0].port`", "config_override", "mod.rs:"],
    );
    refused(
        report(app().config_override("dbs[5].port", 1)),
        &["nothing can be set"],
    );
    refused(
        report(Registry::builder().config_override("a", 1)),
        &["call `config(..)` first"],
    );
}

#[test]
fn a_key_that_no_field_takes_is_a_warning_or_if_strict_an_error() {
    #[derive(Deserialize)]
    struct Tls {
        #[serde(default, rename = "require_tls", alias = "tls")]
        _required: bool,
    }
    let build = |sources: Sources| {
        Registry::builder()
            .config(sources)
            .config_bean::<Tls>("db")
            .build()
            .map(drop)
    };
    let (logged, _guard) = crate::support::capture_tracing();
    build(layers(Syntax::Yaml, &["db: {name: a, tls: true}"]).strict()).unwrap();
    assert!(!logged().contains("WARN"), "{}", logged());
    let slip = layers(Syntax::Yaml, &["db:\n  require-tls: hunter2"]);
    build(slip.clone()).unwrap();
    let warning = "`db.require-tls` in first:2: unknown key; did you mean `require_tls`?";
    assert!(
        logged().contains(warning) && !logged().contains("hunter2"),
        "{}",
        logged()
    );
    refused(
        build(slip.strict()).map_err(|error| error.to_string()),
        &["first:2", "did you mean `require_tls`?"],
    );
}
