use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use init_async::*;

use crate::support::*;

fn checked(name: &'static str, millis: u64, end: End) -> Component<()> {
    let check = move |_| async move {
        sleep(millis).await;
        assert!(end != End::Panic);
        if end == End::Well {
            Ok(())
        } else {
            Err("password rejected")
        }
    };
    Component::eager(move || async move { Instance::new(()).with_health_check(check) }).name(name)
}

#[tokio::test(start_paused = true)]
async fn checks_run_concurrently_within_a_timeout_and_activate_nothing() -> Result<(), Error> {
    let log = Log::new();
    let registry = Registry::builder()
        .register(checked("fine", 500, End::Well))
        .register(checked("errs", 500, End::Error))
        .register(checked("panics", 0, End::Panic))
        .register(checked("hangs", FOREVER, End::Well))
        .register(
            checked("lazy", 0, End::Error).map_descriptor(|it| it.with_scope(Scope::Singleton)),
        )
        .build()?;
    assert!(registry.health().await.checks.is_empty());
    registry.start().await?;
    let health = registry.health().await;
    let kinds: Vec<_> = health
        .checks
        .iter()
        .map(|it| it.result.as_ref().err().map(Error::kind))
        .collect();
    assert_eq!(
        kinds,
        [
            None,
            Some(ErrorKind::Unhealthy),
            Some(ErrorKind::Panic),
            Some(ErrorKind::Timeout)
        ]
    );
    assert_eq!((log.now(), health.is_ready()), (800, false));
    assert_eq!(
        health.to_string(),
        "running\nfine: ok\nerrs: failing\npanics: failing\nhangs: failing\n"
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_drain_delay_keeps_working_while_unready_and_counts_toward_the_deadline()
-> Result<(), Error> {
    let log = Log::new();
    let limited = |delay| {
        builder([log.part("a").disposes(FOREVER, End::Well).eager()])
            .drain_delay(ms(delay))
            .shutdown_timeout(ms(8000))
            .build()
    };
    assert_eq!(limited(8000).unwrap_err().kind(), ErrorKind::Invalid);
    limited(5000)?.shutdown().await?;
    assert_eq!(log.now(), 0, "one that never started has nothing to drain");

    let registry = limited(5000)?;
    assert!(!registry.health().await.is_ready());
    registry.start().await?;
    assert!(registry.health().await.is_ready());
    registry.shutdown_handle().request();
    assert!(!registry.health().await.is_ready());
    sleep(4999).await;
    registry.open_request()?.get::<Unit>().await?;
    registry.stopped().await.unwrap_err();
    assert_eq!((log.at("closing a"), log.now()), (5000, 8000));
    Ok(())
}

#[tokio::test]
async fn a_large_set_of_futures_is_not_polled_again_and_again_once_the_budget_is_spent()
-> Result<(), Error> {
    static POLLS: AtomicUsize = AtomicUsize::new(0);
    let check = |_| {
        let mut work = Box::pin(tokio::task::coop::consume_budget());
        std::future::poll_fn(move |cx| {
            POLLS.fetch_add(1, SeqCst);
            work.as_mut().poll(cx)
        })
    };
    let many = Component::eager(move || async move {
        (0..5000).fold(Instance::new(()), |it, _| it.with_health_check(check))
    });
    let registry = Registry::builder()
        .register(many)
        .health_timeout(None)
        .build()?;
    registry.start().await?;
    assert!(registry.health().await.is_ready());
    assert_eq!(POLLS.load(SeqCst), 5000);
    Ok(())
}
