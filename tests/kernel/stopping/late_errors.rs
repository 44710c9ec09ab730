//! Guarantee 13: a real error reaches the outcome, even if a stop had been asked for before it.

use std::error::Error as _;

use anyhow::Context;
use init_async::*;

use crate::support::*;

/// Starts it, asks for a stop after 5 ms, and gives the outcome.
async fn stop_during_the_start(registry: Registry) -> Result<(), Error> {
    let stop = async {
        sleep(5).await;
        registry.shutdown().await
    };
    tokio::join!(registry.start(), stop).1
}

#[tokio::test(start_paused = true)]
async fn g13_a_provider_that_fails_after_the_stop_request_is_in_the_outcome() {
    for (end, kind) in [
        (End::Error, ErrorKind::Provider),
        (End::Panic, ErrorKind::Panic),
    ] {
        let log = Log::new();
        let migrate = || log.part("migrate").builds(10, end);
        let server = || log.part("server").needs("migrate").eager();
        for registry in [
            registry([migrate().eager()]),
            registry([migrate().singleton(), server()]),
            registry([migrate().service(), server()]),
        ] {
            let error = stop_during_the_start(registry).await.unwrap_err();
            assert_eq!(
                (error.kind(), error.component().map(Tag::as_str)),
                (kind, Some("migrate"))
            );
            assert_eq!(error.related().len(), 0, "{error:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g13_so_is_a_lazy_one_that_the_shutdown_waited_for() {
    let registry = registry([Log::new().part("cache").builds(10, End::Error).singleton()]);
    let (_, outcome) = tokio::join!(
        unit(&registry, "cache"),
        stop_during_the_start(registry.clone())
    );
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Provider);
}

#[tokio::test(start_paused = true)]
async fn g13_a_provider_that_only_passes_the_stop_on_is_an_orderly_stop() -> Result<(), Error> {
    async fn refused(lookup: Lookup) -> Result<(), Error> {
        sleep(10).await;
        lookup.open_request()?.get::<u8>().await?;
        lookup.get::<()>().await.map(drop)
    }
    let wrapped = |lookup| async { refused(lookup).await.context("while warming up") };
    for action in [Component::action(refused), Component::action(wrapped)] {
        // It is in the action's layer, and so closed while that runs.
        let peer = Component::singleton(|_: Lookup| async { Instance::new(0_u8) });
        stop_during_the_start(
            Registry::builder()
                .register(action)
                .register(peer)
                .build()?,
        )
        .await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g13_a_handle_can_ask_for_a_stop_with_an_error() -> Result<(), Error> {
    for (is_stopping, told) in [(false, "Failed"), (true, "Succeeded")] {
        let log = Log::new();
        let registry = registry([log.part("db").disposes(5, End::Well).eager()]);
        registry.start().await?;
        if is_stopping {
            registry.shutdown_handle().request();
        }
        registry.shutdown_handle().fail("the lease was lost");
        let error = registry.stopped().await.unwrap_err();
        assert_eq!(
            (error.kind(), error.source().unwrap().to_string()),
            (ErrorKind::Requested, "the lease was lost".into())
        );
        assert_eq!(log.of(told), ["db"]);
    }
    Ok(())
}
