//! The other examples.

use std::fs;

use tokio::io::AsyncWriteExt;

use crate::process::{Process, example};

#[tokio::test]
async fn the_ticker_ticks_and_stops_in_order_on_ctrl_c() {
    let mut program = Process::spawn(&mut example("ticker"));
    program.wait_for("tick").await;
    program.signal(nix::sys::signal::Signal::SIGINT);
    let ended = program.end().await;
    assert_eq!(ended.code, Some(0));
    assert!(
        ended
            .lines
            .ends_with(&["ticker stopped".into(), "terminal closed".into()]),
        "{:?}",
        ended.lines
    );
}

#[tokio::test]
async fn the_queue_worker_settles_each_job_by_how_its_scope_ended() {
    let mut worker = Process::spawn(&mut example("queue_worker"));
    worker
        .child
        .stdin
        .as_mut()
        .unwrap()
        .write_all(b"6\nseven\n8\n")
        .await
        .unwrap();
    let ended = worker.end().await;
    assert_eq!(
        ended.lines,
        [
            "6 squared is 36",
            r#"acknowledged "6""#,
            r#"rejected "seven""#,
            "8 squared is 64",
            r#"acknowledged "8""#
        ]
    );
    assert_eq!(ended.code, Some(0));
}

#[tokio::test]
async fn databases_and_the_mailer_change_by_files_and_environment_alone() {
    let folder = tempfile::tempdir().unwrap();
    let run = async |variables: &[(&str, &str)]| {
        let mut command = example("databases");
        Process::spawn(
            command
                .arg(".")
                .current_dir(folder.path())
                .envs(variables.iter().copied()),
        )
        .end()
        .await
    };
    fs::write(
        folder.path().join("config.toml"),
        "report.to = 'ops'\n[databases.main]\nurl = 'sqlite://main.db?mode=rwc'",
    )
    .unwrap();
    assert_eq!(
        run(&[]).await.lines[..2],
        ["smtp to ops: visit 1 to main", ""]
    );

    fs::write(
        folder.path().join("dependency_injection.json"),
        include_str!("../../examples/databases/dependency_injection.json"),
    )
    .unwrap();
    let ended = run(&[
        (
            "DATABASES_DATABASES__AUDIT__URL",
            "sqlite://audit.db?mode=rwc",
        ),
        ("DATABASES_REPORT__TO", "007"),
    ])
    .await;
    assert_eq!(
        ended.lines[..2],
        [
            "outbox for 007: visit 1 to audit",
            "outbox for 007: visit 2 to main"
        ]
    );
    assert!(folder.path().join("audit.db").exists());

    let ended = run(&[("DATABASES_DATABASES__MAIN__URI", "secret")]).await;
    let expected = "Error: bad configuration at `databases.main.uri` in the environment variable DATABASES_DATABASES__MAIN__URI: unknown key; did you mean `url`?\n";
    assert_eq!((ended.code, &*ended.errors), (Some(1), expected));
}
