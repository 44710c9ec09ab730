//! Configuration from the environment, which only a child process can be given safely.

use std::collections::BTreeMap;

use init_async::{config::*, *};

use crate::process::{Process, ignored_test};

#[derive(Debug, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
#[expect(dead_code, reason = "it is only printed")]
struct Db {
    max_size: u8,
    is_open: bool,
}

#[tokio::test]
#[ignore = "it is the child process of the other test"]
async fn subject() -> Result<(), Error> {
    let sources = Sources::new()
        .text(
            "file",
            Syntax::Toml,
            "dbs.EU = { maxSize = 1, isOpen = false }",
        )
        .env("SUBJECT");
    let registry = Registry::builder()
        .config(sources)
        .config_beans::<Db>("dbs")
        .build()?;
    let limit = registry
        .select("http.bodyLimit")
        .construct::<Setting<Option<u8>>>()
        .await?;
    println!(
        "@{:?} {:?}",
        registry
            .construct::<BTreeMap<String, std::sync::Arc<Db>>>()
            .await?,
        limit.0
    );
    Ok(())
}

#[tokio::test]
async fn variables_reach_keys_and_fields_that_have_capitals_and_may_not_clash() {
    let run = |variables: &[(&str, &str)]| {
        Process::spawn(ignored_test("environment::subject").envs(variables.iter().copied()))
    };
    let variables = [
        ("SUBJECT_DBS__EU__MAXSIZE", "9"),
        ("SUBJECT_DBS__US__MAXSIZE", "2"),
        ("SUBJECT_DBS__US__ISOPEN", "TRUE"),
        ("SUBJECT_HTTP__BODYLIMIT", "7"),
    ];
    let expected = r#"{"EU": Db { max_size: 9, is_open: false }, "us": Db { max_size: 2, is_open: true }} Some(7)"#;
    assert_eq!(run(&variables).wait_for("@").await, expected);
    assert!(
        run(&[("SUBJECT_DBS", "1"), ("SUBJECT_DBS__B", "2")])
            .end()
            .await
            .errors
            .contains("sets a key that another variable sets")
    );
}

#[tokio::test]
#[ignore = "it is the child process of the next test"]
async fn plain_subject() -> Result<(), Error> {
    let sources = Sources::new()
        .profiled_file("app.toml", "APP_PROFILE")
        .env("")
        .env("APP")
        .strict();
    #[derive(Debug, serde::Deserialize)]
    #[expect(dead_code, reason = "it is only printed")]
    struct Server {
        port: u16,
        host: String,
        workers: Option<u8>,
    }
    println!(
        "@{:?}",
        Registry::builder()
            .config(sources)
            .config_bean::<Server>("")
            .build()?
            .get::<Server>()
            .await?
    );
    Ok(())
}

#[tokio::test]
async fn the_environment_of_a_pod_chooses_a_profile_and_gives_plain_variables() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("app.toml"), "port = 1\nworkers = 4").unwrap();
    std::fs::write(folder.path().join("app.live.toml"), "port = 2").unwrap();
    let links = [
        ("APP_PORT", "tcp://10.0.0.1:80"),
        ("APP_SERVICE_HOST", "10.0.0.1"),
        ("APP_SERVICE_PORT", "80"),
    ];
    let mut command = ignored_test("environment::plain_subject");
    command.current_dir(&folder).env_clear();
    command.envs(links).envs([
        ("HOST", "h"),
        ("APP_WORKERS", ""),
        ("APP_PROFILE", "live"),
        ("_", "x"),
        ("TERM", "x"),
    ]);
    let expected = r#"Server { port: 2, host: "h", workers: None }"#;
    assert_eq!(Process::spawn(&mut command).wait_for("@").await, expected);
}
