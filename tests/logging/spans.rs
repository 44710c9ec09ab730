//! Guarantee 20: code that runs for a caller keeps that caller's span.

use std::sync::Arc;

use init_async::*;
use tracing::{Instrument, Level, info, info_span};

use crate::support::*;

async fn slowly<T: Send + Sync + 'static>(what: &'static str, value: T) -> Instance<T> {
    info!("said: {what} begins");
    sleep(1).await;
    info!("said: {what} is up");
    Instance::new(value).on_dispose(move |_| async move {
        sleep(1).await;
        info!("said: {what} is down");
    })
}

fn waiting_request() -> Result<Registry, Error> {
    Registry::builder()
        .register(Component::request(|| slowly("tx", 0_u8)))
        .register(Component::service(|| slowly("conn", 0_u16)))
        .register(Component::request(|_: Arc<u8>, _: Arc<u16>| {
            slowly("handler", 0_u32)
        }))
        .build()
}

#[tokio::test(start_paused = true)]
async fn g20_providers_and_disposers_log_in_the_span_of_their_request() -> Result<(), Error> {
    for (level, is_closed) in [
        (Level::INFO, true),
        (Level::INFO, false),
        (Level::DEBUG, true),
    ] {
        let (text, _guard) = capture_tracing_at(level);
        let registry = waiting_request()?;
        let serve = async {
            let scope = registry.open_request()?;
            scope.get::<u32>().await?;
            if is_closed {
                scope.close().await
            } else {
                Ok(())
            }
        };
        serve
            .instrument(info_span!("request", trace_id = 7))
            .await?;
        registry.shutdown().await?;
        let text = text();
        let said: Vec<_> = text
            .lines()
            .filter(|line| line.contains("said: "))
            .collect();
        assert_eq!(said.len(), 9, "{text}");
        assert!(
            said.iter()
                .all(|line| line.matches("request{trace_id=7}").count() == 1),
            "{text}"
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn no_line_has_a_field_twice() -> Result<(), Error> {
    let (text, _guard) = capture_tracing_at(Level::DEBUG);
    let log = Log::new();
    let registry = registry([
        log.part("db")
            .needs("conn")
            .builds(6000, End::Well)
            .disposes(7000, End::Error)
            .eager(),
        log.part("conn").builds(1, End::Well).drains(6000).service(),
        log.part("broken").builds(1, End::Panic).singleton(),
    ]);
    registry.start().await?;
    unit(&registry, "broken").await.unwrap_err();
    registry.shutdown().await.unwrap_err();
    let text = text();
    assert!(text.lines().count() >= 9, "{text}");
    assert!(
        text.lines()
            .all(|line| line.matches("component=").count() <= 1
                && line.matches("scope=").count() <= 1),
        "{text}"
    );
    Ok(())
}
