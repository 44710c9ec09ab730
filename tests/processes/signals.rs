//! Guarantee 15. Each test runs this test binary again, as the program in `subject`.

use std::time::Duration;

use init_async::*;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};
use tokio::io::AsyncWriteExt;

use crate::process::{Process, ignored_test};

fn subject_that(does: &str) -> Process {
    let mut command = ignored_test("signals::subject");
    command.env("SUBJECT", does);
    if does.starts_with("fill") {
        Process::spawn_with_errors_unread(&mut command)
    } else {
        Process::spawn(&mut command)
    }
}

/// Blocks the thread, which is the runtime's only one, until the test writes a line.
fn block_after(line: &str) {
    println!("{line}");
    std::io::stdin().read_line(&mut String::new()).unwrap();
}

#[tokio::test]
#[ignore = "it is the child process of the other tests"]
async fn subject() -> Result<(), Error> {
    let Ok(does) = std::env::var("SUBJECT") else {
        return Ok(());
    };
    let does: &str = does.leak();
    let db = Component::eager(move |shutdown: ShutdownHandle| async move {
        if does == "start slowly" {
            println!("@starting");
            shutdown.requested().await;
        }
        if does == "stop at once" {
            let (report, blocked) = tokio::sync::oneshot::channel();
            tokio::task::spawn_blocking(move || report.send(()).map(|()| block_after("@left")));
            blocked.await.unwrap();
            shutdown.request();
        }
        Instance::new(()).on_dispose(move |_| async move {
            match does {
                "stop slowly" => block_after("@stopping"),
                "leave a thread" | "leave a thread for good" => {
                    drop(tokio::task::spawn_blocking(|| block_after("@left")));
                }
                "fill standard error" | "fill standard error past the deadline" => {
                    println!("@stopping");
                    eprint!("{}", " ".repeat(1 << 22));
                }
                _ => {}
            }
            println!("@disposed");
        })
    });
    let announce = Component::action(|| async { println!("@running") }).after("db");
    let has_deadline = [
        "leave a thread",
        "stop at once",
        "drop run, with a deadline",
        "fill standard error past the deadline",
    ]
    .contains(&does);
    let deadline = has_deadline.then_some(Duration::from_millis(300));
    let stuck = Component::request(|shutdown: ShutdownHandle| async move {
        shutdown.requested().await;
        block_after("@stopping");
        Instance::new(0_u8)
    });
    let builder = Registry::builder()
        .register(db.name("db"))
        .register(announce)
        .register(stuck.name("stuck"));
    let registry = builder.exit_deadline(deadline).build()?;
    if does == "leave a scope" {
        // Its activation and its scope are both still there when the second signal comes.
        let scope = registry.open_request()?;
        tokio::spawn(async move { scope.get::<u8>().await });
    }
    if does == "fail a migration" {
        let migrate = Component::action(|shutdown: ShutdownHandle| async move {
            println!("@migrating");
            shutdown.requested().await;
            Err("the column exists")
        });
        return Registry::builder().register(migrate).build()?.run().await;
    }
    if let Some(file) = does.strip_prefix("reload ") {
        let greeter = Component::eager(async |config::Setting(text): config::Setting<String>| {
            println!("@{text}");
            Instance::new(())
        });
        let builder = Registry::builder()
            .config(config::Sources::new().file(file))
            .register(greeter.arg(0, "text"));
        return builder.reload_on_sighup().build()?.run().await;
    }
    if does.starts_with("drop run") {
        tokio::select! {
            outcome = registry.run() => return outcome,
            started = registry.started() => started?,
        }
        println!("@dropped");
        registry.stopped().await?;
        if does != "drop run" {
            block_after("@stopped");
        }
        return Ok(());
    }
    if does == "never run" {
        registry.start().await?;
        registry.stopped().await
    } else {
        registry.run().await
    }
}

#[tokio::test]
async fn g15_a_signal_during_the_start_is_an_orderly_stop() {
    let mut subject = subject_that("start slowly");
    subject.wait_for("@starting").await;
    subject.signal(SIGTERM);
    let ended = subject.end().await;
    assert_eq!(
        (ended.code, &ended.lines[0]),
        (Some(0), &"@disposed".to_owned()),
        "{}",
        ended.errors
    );
}

#[tokio::test]
async fn g15_each_sighup_reloads_only_where_that_was_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("app.toml");
    std::fs::write(&file, "text = 'one'").unwrap();
    let mut subject = subject_that(&format!("reload {}", file.display()));
    subject.wait_for("@one").await;
    for text in ["two", "three"] {
        std::fs::write(&file, format!("text = '{text}'")).unwrap();
        subject.signal(SIGHUP);
        subject.wait_for(&format!("@{text}")).await;
    }
    subject.signal(SIGTERM);
    assert_eq!(subject.end().await.code, Some(0));

    let mut subject = subject_that("run");
    subject.wait_for("@running").await;
    subject.signal(SIGHUP);
    assert_eq!(subject.end().await.code, None);
}

#[tokio::test]
async fn g15_only_run_touches_signals() {
    let mut subject = subject_that("never run");
    subject.wait_for("@running").await;
    subject.signal(SIGTERM);
    assert_eq!(subject.end().await.code, None);
}

#[tokio::test]
async fn g15_a_second_signal_says_what_is_stopping_and_exits_even_if_the_runtime_is_blocked() {
    let cases = [
        (SIGINT, 130, "stop slowly", "`db`"),
        (
            SIGTERM,
            143,
            "leave a scope",
            "`stuck`, 1 open request scope(s)",
        ),
    ];
    for (signal, code, does, stopping) in cases {
        let mut subject = subject_that(does);
        subject.wait_for("@running").await;
        subject.signal(SIGINT);
        subject.wait_for("@stopping").await;
        // At least the half second within which it would be the same signal.
        tokio::time::sleep(Duration::from_millis(510)).await;
        subject.signal(signal);
        let _open = subject.child.stdin.take();
        let ended = subject.end().await;
        assert_eq!(
            (ended.code, ended.errors),
            (
                Some(code),
                format!("second signal: exiting now; still stopping: {stopping}\n")
            )
        );
    }
}

#[tokio::test]
async fn g15_a_signal_delivered_twice_is_one() {
    let mut subject = subject_that("stop slowly");
    subject.wait_for("@running").await;
    // Two different ones, since the system may merge a pair of the same.
    subject.signal(SIGTERM);
    subject.signal(SIGINT);
    subject.wait_for("@stopping").await;
    subject
        .child
        .stdin
        .as_mut()
        .unwrap()
        .write_all(b"\n")
        .await
        .unwrap();
    assert_eq!(subject.end().await.code, Some(0));
}

#[tokio::test]
async fn g15_the_exit_deadline_ends_a_process_with_a_stuck_thread() {
    let mut subject = subject_that("leave a thread");
    subject.wait_for("@running").await;
    subject.signal(SIGTERM);
    let _open = subject.child.stdin.take();
    let ended = subject.end().await;
    assert!(
        ended.code == Some(1)
            && ended
                .errors
                .contains("still running 300ms after shutdown was asked for"),
        "{}",
        ended.errors
    );
}

#[tokio::test]
async fn g15_the_exit_deadline_holds_however_quick_the_shutdown_is() {
    let ended = (0..30).map(|_| async {
        let mut subject = subject_that("stop at once");
        let _open = subject.child.stdin.take();
        subject.end().await.code
    });
    assert_eq!(futures_util::future::join_all(ended).await, [Some(1); 30]);
}

#[tokio::test]
async fn g15_both_ways_out_work_while_standard_error_is_a_full_pipe() {
    for (does, code) in [
        ("fill standard error", 143),
        ("fill standard error past the deadline", 1),
    ] {
        let mut subject = subject_that(does);
        subject.wait_for("@running").await;
        subject.signal(SIGTERM);
        subject.wait_for("@stopping").await;
        if code == 143 {
            tokio::time::sleep(Duration::from_millis(510)).await;
            subject.signal(SIGTERM);
        }
        assert_eq!(subject.end().await.code, Some(code));
    }
}

#[tokio::test]
async fn g15_a_signal_is_obeyed_after_run_has_returned() {
    let mut subject = subject_that("leave a thread for good");
    subject.wait_for("@running").await;
    subject.signal(SIGTERM);
    subject.wait_for("@left").await;
    tokio::time::sleep(Duration::from_millis(510)).await;
    subject.signal(SIGINT);
    let _open = subject.child.stdin.take();
    assert_eq!(subject.end().await.code, Some(130));
}

#[tokio::test]
async fn g13_a_migration_that_fails_after_a_signal_fails_the_process() {
    let mut subject = subject_that("fail a migration");
    subject.wait_for("@migrating").await;
    subject.signal(SIGTERM);
    let ended = subject.end().await;
    assert!(
        ended.code == Some(101) && ended.errors.contains("the column exists"),
        "{}",
        ended.errors
    );
}

#[tokio::test]
async fn g15_a_signal_stops_the_registry_after_run_was_dropped() {
    let mut subject = subject_that("drop run");
    subject.wait_for("@dropped").await;
    subject.signal(SIGTERM);
    subject.wait_for("@disposed").await;
    assert_eq!(subject.end().await.code, Some(0));
}

#[tokio::test]
async fn g15_both_ways_out_work_after_run_was_dropped() {
    for (does, code) in [
        ("drop run, and stay", 143),
        ("drop run, with a deadline", 1),
    ] {
        let mut subject = subject_that(does);
        subject.wait_for("@dropped").await;
        subject.signal(SIGTERM);
        if code == 143 {
            subject.wait_for("@stopped").await;
            tokio::time::sleep(Duration::from_millis(510)).await;
            subject.signal(SIGTERM);
        }
        let _open = subject.child.stdin.take();
        assert_eq!(subject.end().await.code, Some(code));
    }
}
