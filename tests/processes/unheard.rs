//! What `run()` says on standard error when there is no subscriber, and `run_once()`. Each test runs this test
//! binary again, as the program in `subject`.

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;
use nix::sys::signal::Signal::SIGTERM;

use crate::process::{Ended, Process, ignored_test};

#[component]
fn worker() -> Instance<()> {
    Instance::new(()).with_task(|_, stop| stop.cancelled_owned())
}

fn subject_that(does: &str) -> Process {
    Process::spawn(ignored_test("unheard::subject").env("SUBJECT", does))
}

#[tokio::test]
#[ignore = "it is the child process of the other tests"]
async fn subject() -> Result<(), Error> {
    let Ok(does) = std::env::var("SUBJECT") else {
        return Ok(());
    };
    let db = async || Instance::new(0_u8).on_dispose(async |_| println!("@disposed"));
    let (builder, db) = (
        Registry::builder(),
        Component::singleton(db).name("database"),
    );
    let doubtful = Component::eager(async |_: Option<Arc<u8>>| {
        let mut failure = Some("the line is down");
        Instance::new(()).with_restarting_task(Restart::at_most(1), move |_, stop| {
            println!(
                "@{}",
                if failure.is_some() {
                    "failing"
                } else {
                    "running"
                }
            );
            let failure = failure.take();
            async move {
                failure.map_or(Ok(()), Err)?;
                stop.cancelled().await;
                Ok::<_, &str>(())
            }
        })
    });
    let is_slow = does == "migrate slowly";
    let migrate = Component::action(move |_: Arc<u8>, shutdown: ShutdownHandle| async move {
        println!("@migrating");
        if is_slow {
            shutdown.requested().await;
        }
    });
    let registry = match &*does {
        "forget to discover" => builder.build()?,
        "forget eager" => builder.discover(module_path!()).build()?,
        "warn" | "warn a subscriber" => {
            let _ = (does != "warn")
                .then(|| tracing_subscriber::fmt().with_writer(std::io::sink).init());
            return builder
                .register(db)
                .register(doubtful.name("feed").arg(0, "databse"))
                .build()?
                .run()
                .await;
        }
        "fail to start" => {
            let pool = async || Err::<Instance<u8>, _>("the line is down");
            return builder
                .register(Component::eager(pool))
                .build()?
                .run()
                .await;
        }
        "fail in a task" => {
            let feed = async || Instance::new(()).with_task(async |_, _| Err("the line is down"));
            return builder
                .register(Component::eager(feed))
                .build()?
                .run()
                .await;
        }
        "install a subscriber" => {
            let install = async || tracing_subscriber::fmt().with_ansi(false).try_init();
            let pool = db.critical();
            let builder = builder.register(Component::action(install).outermost());
            return builder.register(pool).build()?.run_once().await;
        }
        "run a schedule once" => {
            let hourly = Schedule::every(std::time::Duration::from_secs(3600));
            let report = Component::scheduled(hourly, async || {}).name("report");
            return builder.register(report).build()?.run_once().await;
        }
        _ => {
            let seed = Component::action(async || println!("@seeding")).after("migrate");
            return builder
                .register(db)
                .register(migrate.name("migrate"))
                .register(seed)
                .build()?
                .run_once()
                .await;
        }
    };
    let announce = async {
        registry.started().await.unwrap();
        // By the time that this is polled again, `run()` has seen the start too.
        tokio::task::yield_now().await;
        println!("@running");
    };
    tokio::join!(registry.run(), announce).0
}

async fn errors_of(does: &str) -> String {
    let mut subject = subject_that(does);
    subject.wait_for("@running").await;
    subject.signal(SIGTERM);
    let ended = subject.end().await;
    assert_eq!(ended.code, Some(0), "{}", ended.errors);
    ended.errors
}

fn marks(ended: &Ended) -> Vec<&str> {
    ended
        .lines
        .iter()
        .filter_map(|line| Some(line.split_once('@')?.1))
        .collect()
}

#[tokio::test]
async fn no_discover() {
    assert_snapshot!(errors_of("forget to discover").await);
}

#[tokio::test]
async fn a_worker_that_is_not_eager() {
    assert_snapshot!(errors_of("forget eager").await);
}

#[tokio::test]
async fn no_subscriber() {
    assert_snapshot!(errors_of("warn").await);
    assert_eq!(errors_of("warn a subscriber").await, "");
}

#[tokio::test]
async fn g15_run_once_runs_the_actions_and_disposes() {
    let ended = subject_that("migrate").end().await;
    assert_eq!(
        (ended.code, marks(&ended), &*ended.errors),
        (Some(0), vec!["migrating", "seeding", "disposed"], "")
    );
}

#[tokio::test]
async fn g15_run_once_fails_if_a_signal_cuts_it_short() {
    let mut subject = subject_that("migrate slowly");
    subject.wait_for("@migrating").await;
    subject.signal(SIGTERM);
    let ended = subject.end().await;
    assert_eq!(
        (ended.code, marks(&ended)),
        (Some(101), vec!["disposed"]),
        "{}",
        ended.errors
    );
}

#[tokio::test]
async fn an_error_that_run_returns_is_printed_once() {
    for does in ["fail to start", "fail in a task"] {
        let errors = subject_that(does).end().await.errors;
        assert_eq!(errors.matches("the line is down").count(), 1, "{errors}");
    }
}

#[tokio::test]
async fn a_schedule_under_run_once() {
    assert_snapshot!(subject_that("run a schedule once").end().await.errors);
}

#[tokio::test]
async fn g50_a_subscriber_that_an_outermost_component_installs_gets_what_the_build_logged() {
    let ended = subject_that("install a subscriber").end().await;
    let is_warning = |line: &&String| line.contains("WARN init_async: `database` is critical");
    assert_eq!(
        ended.lines.iter().filter(is_warning).count(),
        1,
        "{:?}",
        ended.lines
    );
    assert_eq!(ended.errors, "");
}
