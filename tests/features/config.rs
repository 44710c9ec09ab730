use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use init_async::{config::*, *};
use serde::Deserialize;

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
        text.parse().map(Peer).map_err(|_| format!("{text:?} is no address"))
    }
}

fn toml(text: &str) -> Builder {
    Registry::builder().config(Sources::new().text("app.toml", Syntax::Toml, text))
}

async fn ports(builder: Builder) -> Vec<(String, u16)> {
    let all = builder.build().unwrap().construct::<Vec<Named<Db>>>().await.unwrap();
    assert!(all.iter().all(|it| it.metadata.scope() == Scope::Eager));
    all.iter().map(|it| (it.metadata.name().to_string(), it.port)).collect()
}

#[tokio::test]
async fn beans_are_one_optional_or_one_for_each_entry() {
    let text = "one.port = 1\nnamed = { name = 'n', port = 2 }\ntable = { z.port = 3, 'Ä.b'.port = 4 }\nlist = [{ name = 'x', port = 5 }, { port = 6 }]";
    let one = |name: &str, port| vec![(name.to_owned(), port)];
    assert_eq!(ports(toml(text).config_bean::<Db>("one")).await, one("@default", 1));
    assert_eq!(
        ports(toml(text).optional_config_bean::<Db>("named").optional_config_bean::<Db>("absent")).await,
        one("n", 2)
    );
    assert_eq!(ports(toml(text).config_beans::<Db>("table")).await, [one("z", 3), one("Ä.b", 4)].concat());
    assert_eq!(
        ports(toml(text).config_beans::<Db>("list").config_beans::<Db>("absent")).await,
        [one("x", 5), one("@default", 6)].concat()
    );
    assert_eq!(ports(toml(text).config_bean::<Db>("list[1]")).await, one("@default", 6));
}

#[tokio::test]
async fn later_sources_override_key_by_key_whatever_their_syntax_and_encoding() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let utf16: Vec<_> =
        "\u{feff}db:\r\n  password: é\r\n  mode: Fast\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(folder.path().join("a.YML"), utf16)?;
    std::fs::write(folder.path().join("b.json"), "\u{feff}{\"db\": {\"port\": \"2\", \"mode\": {\"Retry\": 3}}}")?;
    let sources = Sources::new().text("defaults", Syntax::Toml, "db = { port = 1, name = 'main' }");
    let sources = sources
        .file(folder.path().join("a.YML"))
        .optional_file(folder.path().join("b.json"))
        .optional_file("absent.toml");
    let db = Registry::builder().config_bean::<Db>("db").config(sources).build()?.get::<Db>().await?;
    assert_eq!(
        *db,
        Db { name: Some("main".into()), port: 2, password: Some("é".into()), mode: Some(Mode::Retry(3)), peer: None }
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
    let urls = registry.construct::<BTreeMap<String, Arc<String>>>().await?;
    assert_eq!(format!("{urls:?}"), r#"{"a": "h:1 None", "b": "h:2 None"}"#);
    assert_eq!(*registry.select("dbs.b.port").construct::<Setting<u8>>().await?, 2);
    let bad = Component::mapped(|_: Setting<u8>| String::new()).arg(0, "host");
    assert_eq!(registry.replace("features::config::url", bad).unwrap_err().kind(), ErrorKind::Invalid);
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
    let mut reports =
        cases.map(|text| toml(text).config_bean::<Db>("db").register(user()).build().unwrap_err()).to_vec();
    let setting = || Component::mapped(|_: Setting<u16>| ()).name("server");
    let others = [
        toml("dbs = [{ port = 1 }, { port = 2 }]").config_beans::<Db>("dbs"),
        toml("dbs = 'hunter2'").config_beans::<Db>("dbs"),
        toml("port = 'hunter2'").register(setting().arg(0, "port")),
        toml("").register(setting()),
        Registry::builder()
            .config(Sources::new().text("key.yaml", Syntax::Yaml, "hunter2").file("absent.toml").file("app.ini")),
        Registry::builder().config_bean::<Db>("db"),
    ];
    reports.extend(others.map(|builder| builder.build().unwrap_err()));
    let text = reports.iter().map(|error| format!("{error:?}")).collect::<Vec<_>>().join("\n---\n");
    assert!(!text.contains("hunter2"), "{text}");
    insta::assert_snapshot!(text);
}

#[test]
fn a_path_that_is_nearly_a_key_gets_a_warning() {
    let (logged, _guard) = crate::support::capture_tracing();
    let text = "app.databases.main.port = 1";
    toml(text).config_beans::<Db>("app.queues").optional_config_bean::<Db>("cache").build().unwrap();
    assert!(!logged().contains("WARN"), "{}", logged());
    toml(text).config_beans::<Db>("app.databses").build().unwrap();
    assert!(
        logged().contains("WARN") && logged().contains(r#"there is "databases", but no "databses""#),
        "{}",
        logged()
    );
}
