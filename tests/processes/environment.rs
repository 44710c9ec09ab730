//! Configuration from the environment, which only a child process can be given safely.

use std::collections::BTreeMap;

use init_async::{config::*, *};
use tokio::process::Command;

use crate::process::Process;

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
    let sources = Sources::new().text("file", Syntax::Toml, "dbs.EU = { maxSize = 1, isOpen = false }").env("SUBJECT");
    let registry = Registry::builder().config(sources).config_beans::<Db>("dbs").build()?;
    let limit = registry.select("http.bodyLimit").construct::<Setting<Option<u8>>>().await?;
    println!("@{:?} {:?}", registry.construct::<BTreeMap<String, std::sync::Arc<Db>>>().await?, limit.0);
    Ok(())
}

#[tokio::test]
async fn variables_reach_keys_and_fields_that_have_capitals_and_may_not_clash() {
    let run = |variables: &[(&str, &str)]| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        Process::spawn(
            command
                .args(["--exact", "environment::subject", "--ignored", "--nocapture"])
                .envs(variables.iter().copied()),
        )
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
        run(&[("SUBJECT_A", "1"), ("SUBJECT_A__B", "2")])
            .end()
            .await
            .errors
            .contains("sets a key that another variable sets")
    );
}
