//! A `tracing` subscriber that panics.

use std::io;

use init_async::*;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::support::*;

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
    let _tracing = capture_tracing_at(tracing::Level::DEBUG);
    for (line, closes) in [
        ("activate{component=\"tx", true),
        ("dispose{", true),
        ("dispose{", false),
    ] {
        let log = Log::new();
        let parts = ["tx", "other"].map(|name| log.part(name).needs("session").request());
        let registry = builder(parts)
            .register(log.part("session").request())
            .build()?;
        let subscriber = tracing_subscriber::fmt()
            .with_ansi(false)
            .with_max_level(tracing::Level::DEBUG);
        // A panic at an event is caught, but not one at the end of a span.
        let subscriber = subscriber.with_span_events(FmtSpan::CLOSE);
        let allergic = tracing::subscriber::set_default(
            subscriber.with_writer(move || Allergic(line)).finish(),
        );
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
        let expected = ["begin", "up", "closing", "Succeeded", "down", "drop"]
            .map(|verb| format!("{verb} session"));
        assert_eq!((&log.all()[before..], log.now()), (&expected[..], began));
        drop(registry.shutdown().await);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_log_that_panics_at_every_line_changes_nothing() -> Result<(), Error> {
    let (log, _tracing) = (Log::new(), capture_tracing_at(tracing::Level::DEBUG));
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(|| Allergic(""));
    let _allergic = tracing::subscriber::set_default(subscriber.finish());
    let parts = [
        log.part("db").builds(6000, End::Well).eager(),
        log.part("cache").eager(),
        log.part("tx").needs("db").request(),
    ];
    let registry = builder(parts)
        .drain_delay(std::time::Duration::from_secs(1))
        .build()?;
    unit(&registry, "cache").await?;
    registry.start().await?;
    let left_open = registry.open_request()?;
    left_open.select("tx").get::<Unit>().await?;
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["tx", "cache", "db"]);
    Ok(())
}
