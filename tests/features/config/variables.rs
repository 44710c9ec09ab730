//! How variables reach keys. They come from `.env` files here; `tests/processes` has the environment itself.

use serde_json::json;

use super::*;

/// YAML with variables over it.
pub(super) fn with<T: DeserializeOwned + Send + 'static>(
    yaml: &str,
    variables: &str,
    path: &str,
) -> Result<T, String> {
    prefixed("APP", yaml, variables, path)
}

fn prefixed<T: DeserializeOwned + Send + 'static>(
    prefix: &str,
    yaml: &str,
    variables: &str,
    path: &str,
) -> Result<T, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, variables).unwrap();
    read(
        layers(Syntax::Yaml, &[yaml]).env_file(file.path(), prefix),
        path,
    )
}

#[test]
fn a_variable_changes_an_entry_of_a_list_or_gives_a_whole_one() {
    let two = "dbs: [{name: a, port: 1}, {name: b, port: 2}]";
    let ports = |variables| {
        with::<Vec<Db>>(two, variables, "dbs")
            .map(|all| all.iter().map(|it| it.port).collect::<Vec<_>>())
    };
    assert_eq!(ports("APP_DBS__0__PORT=9"), Ok(vec![9, 2]));
    assert_eq!(ports("APP_DBS__2__PORT=9"), Ok(vec![1, 2, 9]));
    assert_eq!(ports(r#"APP_DBS='[{"port": 7}]'"#), Ok(vec![7]));
    refused(
        ports("APP_DBS__999999999__PORT=9"),
        &["APP_DBS__999999999__PORT", "from 0 to 2"],
    );
    refused(ports("APP_DBS__A__PORT=9"), &["it is a list"]);
    refused(ports("APP_DBS=hunter2,b"), &["write a list"]);
    let numbered: String = (0..12).map(|n| format!("APP_IDS__{n}={n}\n")).collect();
    assert_eq!(with("", &numbered, "ids"), Ok((0..12).collect::<Vec<u8>>()));
    assert_eq!(with("", "APP_TEXT=[1]", "text"), Ok("[1]".to_owned()));
}

#[test]
fn a_name_matches_keys_and_fields_of_any_spelling_at_any_depth() {
    let replica = with(
        "dbs: {read-replica: {maxSize: 1}}",
        "APP_DBS__READ_REPLICA__MAX_SIZE=2",
        "dbs",
    );
    assert_eq!(replica, Ok(json!({"read-replica": {"maxSize": 2}})));

    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Network {
        http_proxy: Db,
    }
    for name in ["HTTPPROXY", "HTTP_PROXY"] {
        let variable = format!("APP_{name}__PORT=3");
        assert_eq!(
            with::<Network>("", &variable, "").unwrap().http_proxy.port,
            3
        );
        assert_eq!(with("", &variable, "httpProxy.port"), Ok(3));
    }
    refused(
        with::<serde_json::Value>("{a-b: 1, aB: 2}", "APP_A_B=hunter2", ""),
        &["could mean `a-b` or `aB`"],
    );
    assert_eq!(
        with("{a-b: 1, a_b: 2}", "APP_A_B=3", ""),
        Ok(json!({"a-b": 1, "a_b": 3}))
    );
    refused(
        with::<serde_json::Value>("a-b: 1", "APP_A_B=2\nAPP_AB=hunter2", ""),
        &["another variable"],
    );
}

#[test]
fn a_variable_is_a_number_also_where_serde_does_not_say_so() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Mail {
        Smtp {
            port: u16,
            tls: Option<bool>,
            password: Option<String>,
        },
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, u16>,
    }
    let smtp = |tls, password: Option<&str>| {
        Ok(Mail::Smtp {
            port: 587,
            tls,
            password: password.map(String::from),
        })
    };
    let variables = "APP_MAIL__PORT=587\nAPP_MAIL__PASSWORD=0123";
    assert_eq!(
        with("mail: {kind: Smtp, port: 25}", variables, "mail"),
        smtp(None, Some("0123"))
    );
    assert_eq!(
        with(
            "mail: {kind: Smtp}",
            "APP_MAIL__PORT=587\nAPP_MAIL__TLS=true",
            "mail"
        ),
        smtp(Some(true), None)
    );
    assert_eq!(with::<Flat>("", "APP_A__B=1", "a").unwrap().rest["b"], 1);
    refused(
        with::<Mail>(
            "mail: {kind: Smtp, port: 25}",
            "APP_MAIL__PORT=hunter2",
            "mail",
        ),
        &["expected u16"],
    );
}

#[test]
fn an_empty_variable_is_none_unless_text_is_wanted() {
    assert_eq!(with::<Option<u32>>("a: 1", "APP_A=", "a"), Ok(None));
    assert_eq!(
        with::<Option<String>>("a: x", "APP_A=", "a"),
        Ok(Some(String::new()))
    );
    let db: Db = with(
        "db: {port: 1, mode: Fast}",
        "APP_DB__MODE=\nAPP_DB__PEER=",
        "db",
    )
    .unwrap();
    assert_eq!((db.mode, db.peer), (None, None));
    refused(with::<u32>("a: 1", "APP_A=", "a"), &["APP_A"]);
}

#[test]
fn variables_with_no_prefix_are_read_and_those_of_other_programs_do_no_harm() {
    let variables = "PORT=1\nMAIL=/var/mail\nMAIL__HOST=h\nPROXY=a\nproxy=hunter2";
    assert_eq!(prefixed("", "", variables, "port"), Ok(1));
    assert_eq!(
        prefixed("", "mail: {port: 2}", variables, "mail"),
        Ok(json!({"host": "h", "port": 2}))
    );
    refused(
        prefixed::<String>("", "", variables, "proxy"),
        &["another variable"],
    );
}

#[test]
fn the_links_of_kubernetes_services_are_passed_over() {
    let links = |service: &str| {
        let links = "SERVICE_HOST=10.0.0.1 SERVICE_PORT=80 SERVICE_PORT_HTTP=80 PORT_80_TCP=tcp://10.0.0.1:80 \
                     PORT_80_TCP_PROTO=tcp PORT_80_TCP_PORT=80 PORT_80_TCP_ADDR=10.0.0.1";
        links
            .split(' ')
            .map(|link| format!("{service}_{link}\n"))
            .collect::<String>()
    };
    let both = format!(
        "{}{}APP_PORT=tcp://10.0.0.1:80\nAPP_DB_PORT=tcp://10.0.0.1:80",
        links("APP"),
        links("APP_DB")
    );
    assert_eq!(
        with("{port: 1, db_port: 2}", &both, ""),
        Ok(json!({"port": 1, "db_port": 2}))
    );
    assert_eq!(
        with("port: 1", &format!("{}APP_PORT=3", links("APP")), ""),
        Ok(json!({"port": 3}))
    );
    assert_eq!(with("", "APP_SERVICE_HOST=h", "service_host"), Ok('h'));
    assert_eq!(
        with("", "APP_PORT=tcp://a", "port"),
        Ok("tcp://a".to_owned())
    );
}

#[test]
fn a_bad_variable_fails_only_whoever_reads_its_key() {
    let yaml = "{port: 1, ids: [1], a-b: 1, aB: 2}";
    let cases = [
        ("APP_KEY=pa$hunter2", "key", "is not set"),
        (
            "APP_DB=hunter2\nAPP_DB__PORT=1",
            "db.port",
            "another variable",
        ),
        ("APP_IDS__7=hunter2", "ids[0]", "from 0 to 1"),
        ("APP_A_B=hunter2", "aB", "could mean"),
    ];
    for (variables, path, cause) in cases {
        assert_eq!(with(yaml, variables, "port"), Ok(1));
        refused(with::<Option<u8>>(yaml, variables, path), &[cause, "APP_"]);
    }
}

#[test]
fn a_later_source_mends_a_bad_variable_only_with_a_whole_value() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "APP_DB=$hunter2\nAPP_ONE__NAME=$hunter2").unwrap();
    let under = |later| {
        layers(
            Syntax::Yaml,
            &["db: {port: 1, password: x}\none: {port: 1}"],
        )
        .env_file(file.path(), "APP")
        .text("later", Syntax::Yaml, later)
    };
    assert_eq!(read(under("db: 2"), "db"), Ok(2));
    refused(read::<Db>(under("db: {port: 2}"), "db"), &["APP_DB"]);

    #[derive(Deserialize)]
    struct Nameless {}
    let builder = || Registry::builder().config(under(""));
    for beans in [
        builder().config_beans::<Db>("db"),
        builder().config_bean::<Nameless>("one"),
    ] {
        let report = beans.build().map(drop).map_err(|error| error.to_string());
        refused(report, &["is not set", "single quotes"]);
    }
}
