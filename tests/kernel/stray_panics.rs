//! Panics in the user code that is easy to forget: a `Display`, a `Drop`, a `tracing` subscriber.

use std::{
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use init_async::*;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::support::*;

#[derive(Debug)]
struct Unprintable;

impl fmt::Display for Unprintable {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        panic!("planted")
    }
}

impl std::error::Error for Unprintable {}

struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("planted")
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_that_cannot_be_logged_or_a_payload_that_cannot_be_dropped_is_still_reported() -> Result<(), Error> {
    async fn throw(_: Arc<u32>) {
        std::panic::panic_any(Bomb)
    }
    let (log, _tracing) = (Log::new(), capture_tracing());
    let registry = builder([log.part("tx").request()])
        .register(Component::request(|| async { Err::<Instance<u8>, _>(Unprintable) }))
        .register(Component::request(|_: Arc<Unit>| async {
            Instance::new(0_u16).on_dispose(|_| async { Err(Unprintable) })
        }))
        .register(Component::request(|_: Arc<u16>| async { Instance::new(0_u32).on_dispose(throw) }))
        .build()?;
    let scope = registry.open_request()?;
    assert_eq!(scope.get::<u8>().await.unwrap_err().kind(), ErrorKind::Provider);
    scope.get::<u32>().await?;
    let error = scope.close().await.unwrap_err();
    assert_eq!((error.kind(), error.related()[0].kind()), (ErrorKind::Panic, ErrorKind::Dispose));
    assert_eq!(log.at("Failed tx"), 0);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn undelivered_instances_whose_drops_panic_do_not_abort_the_process() -> Result<(), Error> {
    async fn later<T>(make: fn() -> T) -> T {
        sleep(10).await;
        make()
    }
    let registry = Registry::builder()
        .register(Component::service(|| later(|| Err::<Instance<u8>, _>("planted"))))
        .register(Component::service(|| later(|| Instance::new(Bomb))))
        .register(Component::mapped(|_: Arc<u8>, _: Arc<Bomb>, _: Arc<Bomb>| ()))
        .build()?;
    assert_eq!(registry.get::<()>().await.unwrap_err().kind(), ErrorKind::Provider);
    registry.shutdown().await
}

/// A log that panics at a line with this in it.
struct Allergic(&'static str);

impl io::Write for Allergic {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        assert!(!String::from_utf8_lossy(line).contains(self.0), "planted");
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_a_subscriber_unwound_leaves_nothing_to_the_next() -> Result<(), Error> {
    let _tracing = capture_tracing();
    for (line, closes) in [("activate{component=\"tx", true), ("dispose{", true), ("dispose{", false)] {
        let log = Log::new();
        let parts = ["tx", "other"].map(|name| log.part(name).needs("session").request());
        let registry = builder(parts).register(log.part("session").request()).build()?;
        let subscriber = tracing_subscriber::fmt().with_ansi(false).with_max_level(tracing::Level::DEBUG);
        // A panic at an event is caught, but not one at the end of a span.
        let subscriber = subscriber.with_span_events(FmtSpan::CLOSE);
        let allergic = tracing::subscriber::set_default(subscriber.with_writer(move || Allergic(line)).finish());
        let scope = registry.open_request()?;
        let request = tokio::spawn(async move {
            scope.all::<Unit>().await?;
            if closes { scope.close().await } else { Ok(()) }
        });
        assert_eq!(request.await.is_err(), closes);
        sleep(60_000).await;
        drop(allergic);

        let (before, began) = (log.all().len(), log.now());
        let next = registry.open_request()?;
        next.select("session").get::<Unit>().await?;
        next.close().await?;
        let expected = ["begin", "up", "closing", "Succeeded", "down", "drop"].map(|verb| format!("{verb} session"));
        assert_eq!((&log.all()[before..], log.now()), (&expected[..], began));
        drop(registry.shutdown().await);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_log_that_panics_at_every_line_changes_nothing() -> Result<(), Error> {
    let (log, _tracing) = (Log::new(), capture_tracing());
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_writer(|| Allergic(""));
    let _allergic = tracing::subscriber::set_default(subscriber.finish());
    let parts = [
        log.part("db").builds(6000, End::Well).eager(),
        log.part("cache").eager(),
        log.part("tx").needs("db").request(),
    ];
    let registry = builder(parts).drain_delay(std::time::Duration::from_secs(1)).build()?;
    unit(&registry, "cache").await?;
    registry.start().await?;
    let left_open = registry.open_request()?;
    left_open.select("tx").get::<Unit>().await?;
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["tx", "cache", "db"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_task_whose_error_cannot_be_logged_is_restarted() -> Result<(), Error> {
    let _tracing = capture_tracing();
    let task =
        |runs: Arc<AtomicU8>, _| async move { if runs.fetch_add(1, SeqCst) == 0 { Err(Unprintable) } else { Ok(()) } };
    let runs = move || async move { Instance::new(AtomicU8::new(0)).with_restarting_task(Restart::at_most(3), task) };
    let registry = Registry::builder().register(Component::eager(runs)).build()?;
    registry.start().await?;
    sleep(1000).await;
    assert_eq!(registry.get::<AtomicU8>().await?.load(SeqCst), 2);
    registry.shutdown().await
}
