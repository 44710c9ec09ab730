//! Guarantees 13 and 14, and the registry's state.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use futures_util::FutureExt;
use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_state_moves_forward_and_late_callers_are_served() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log
        .part("a")
        .builds(10, End::Well)
        .disposes(10, End::Well)
        .eager()]);
    let mut states = vec![registry.state()];
    assert!(
        registry.started().now_or_never().is_none() && registry.start().now_or_never().is_none()
    );
    states.push(registry.state());
    registry.started().await?;
    states.push(registry.state());
    assert!(
        registry.stopped().now_or_never().is_none() && registry.shutdown().now_or_never().is_none()
    );
    states.push(registry.state());
    registry.stopped().await?;
    states.push(registry.state());
    assert_eq!(
        states,
        [
            State::Built,
            State::Starting,
            State::Running,
            State::Stopping,
            State::Stopped
        ]
    );
    tokio::try_join!(registry.started(), registry.stopped())?;
    assert_eq!(
        registry.start().await.unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    assert_eq!(log.at("down a"), 20);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g13_every_caller_gets_the_outcome_of_the_one_shutdown() {
    let log = Log::new();
    let registry = registry([log.part("a").disposes(10, End::Error).eager()]);
    registry.start().await.unwrap();
    let (a, b, c) = tokio::join!(registry.shutdown(), registry.shutdown(), registry.stopped());
    assert_eq!(
        [a, b, c, registry.shutdown().await].map(|it| it.unwrap_err().kind()),
        [ErrorKind::Dispose; 4]
    );
    assert_eq!(log.of("closing"), ["a"]);
}

#[test]
fn g13_a_request_made_before_there_is_a_runtime_is_kept() {
    let log = Log::new();
    let registry = registry([log.part("a").eager()]);
    registry.shutdown_handle().request();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        assert_eq!(
            registry.start().await.unwrap_err().kind(),
            ErrorKind::ShuttingDown
        );
        registry.run().await.unwrap();
    });
    assert!(log.all().is_empty());
}

#[tokio::test(start_paused = true)]
async fn g13_a_request_during_the_start_is_an_orderly_stop() -> Result<(), Error> {
    let log = Log::new();
    let asks =
        Component::action(
            |_: Arc<Unit>, shutdown: ShutdownHandle| async move { shutdown.request() },
        );
    let registry = builder([
        log.part("db").singleton(),
        log.part("server").eager().after("asks"),
    ]);
    registry
        .register(asks.name("asks").arg(0, "db"))
        .build()?
        .run()
        .await?;
    assert_eq!(
        (log.of("begin"), log.of("Succeeded")),
        (vec!["db".to_owned()], vec!["db".to_owned()])
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g13_awaiting_shutdown_from_inside_never_deadlocks() {
    for place in ["provider", "task", "disposer"] {
        let (log, cell) = (Log::new(), Arc::new(OnceLock::<Registry>::new()));
        let inner = cell.clone();
        let component = Component::eager(move || {
            let registry = inner.get().unwrap().clone();
            let ask = move |here| {
                let registry = registry.clone();
                async move {
                    if here == place {
                        sleep(1).then(|()| registry.shutdown()).await
                    } else {
                        Ok(())
                    }
                }
            };
            async move {
                ask("provider").await?;
                let (task, disposer) = (ask("task"), ask("disposer"));
                Ok::<_, Error>(
                    Instance::new(())
                        .with_task(|_, _| task)
                        .on_dispose(|_| disposer),
                )
            }
        });
        let registry =
            cell.get_or_init(|| Registry::builder().register(component).build().unwrap());
        assert_eq!(registry.start().await.is_ok(), place != "provider");
        if place == "disposer" {
            registry.shutdown_handle().request();
        }
        registry.stopped().await.unwrap();
        assert_eq!(log.now(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g13_dropping_the_last_handle_warns_and_disposes() -> Result<(), Error> {
    let (text, _guard) = capture_tracing();
    let log = Log::new();
    let registry = registry([log.part("a").lazy("a").with_lookup().drains(5).eager()]);
    registry.start().await?;
    let (copy, handle) = (registry.clone(), registry.shutdown_handle());
    drop(registry);
    assert!(!handle.is_requested());
    std::thread::spawn(|| drop(copy)).join().unwrap();
    handle.requested().await;
    sleep(6).await;
    assert_eq!((log.at("Dropped a"), log.at("drop a")), (5, 5));

    drop(crate::support::registry([log.part("unused").eager()]));
    let used = crate::support::registry([log.part("b").eager()]);
    used.start().await?;
    drop(used);
    assert_eq!(
        text()
            .matches("the registry was dropped without `shutdown()`")
            .count(),
        1
    );
    Ok(())
}

#[test]
fn a_registry_that_outlives_its_runtime_still_drops_its_instances_in_order() {
    let log = Log::new();
    let registry = registry([
        log.part("b").lazy("a").singleton(),
        log.part("a").needs("b").drains(0).eager(),
    ]);
    tokio::runtime::Runtime::new()
        .unwrap()
        .block_on(registry.start())
        .unwrap();
    drop(registry);
    assert_eq!(log.of("drop"), ["a", "b"]);
}

#[tokio::test(start_paused = true)]
async fn g14_a_task_that_fails_or_panics_shuts_down_and_run_returns_that() {
    for (panics, kind) in [(false, ErrorKind::Task), (true, ErrorKind::Panic)] {
        let log = Log::new();
        let worker = Component::eager(move |_: Arc<Unit>| async move {
            Instance::new(())
                .with_task(|_, _| async {})
                .with_task(move |_, stop| async move {
                    sleep(100).await;
                    stop.cancel();
                    assert!(!panics);
                    Err::<(), _>("lost the queue")
                })
        });
        let registry = builder([log.part("db").singleton()])
            .register(worker.name("worker"))
            .build()
            .unwrap();
        let error = registry.run().await.unwrap_err();
        assert_eq!(
            (error.kind(), path(&error), error.related().len()),
            (kind, vec!["worker"], 0)
        );
        assert_eq!(log.at("Failed db"), 100);
    }
}

fn restarting(log: &Log, restart: Restart, run_for: fn(u32) -> u64) -> Registry {
    let log = log.clone();
    let worker = Component::eager(move || {
        let log = log.clone();
        async move {
            Instance::new(AtomicU32::new(0)).with_restarting_task(restart, move |runs, _| {
                let run = runs.fetch_add(1, SeqCst);
                log.push(format!("run {}", log.now()));
                sleep(run_for(run)).map(move |()| {
                    if run == 1 {
                        panic!("second")
                    } else {
                        Err::<(), _>("again")
                    }
                })
            })
        }
    });
    Registry::builder().register(worker).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_restarting_task_backs_off_and_gives_up_at_its_limit() {
    let log = Log::new();
    let error = restarting(&log, Restart::at_most(4).backoff(ms(100), ms(300)), |_| 0)
        .run()
        .await
        .unwrap_err();
    assert_eq!(log.of("run"), ["0", "100", "300", "600", "900"]);
    assert_eq!(error.kind(), ErrorKind::Task);
}

#[tokio::test(start_paused = true)]
async fn a_long_run_resets_the_count_and_a_shutdown_ends_the_pause() -> Result<(), Error> {
    let log = Log::new();
    let registry = restarting(
        &log,
        Restart::at_most(1),
        |run| if run == 0 { 0 } else { 60_000 },
    );
    registry.start().await?;
    sleep(120_250).await;
    registry.shutdown().await?;
    assert_eq!(
        (log.of("run"), log.now()),
        (vec!["0".into(), "100".into(), "60200".into()], 120_250)
    );
    Ok(())
}
