//! Request-scoped components that are made without being asked for.

use std::sync::Arc;

use init_async::{Component, Error, ErrorKind, Instance};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn it_is_made_once_in_each_scope_and_the_closing_waits_for_it() -> Result<(), Error> {
    let log = Log::new();
    let audit = log
        .part("audit")
        .needs("clock")
        .builds(10, End::Well)
        .request()
        .on_open();
    let registry = registry([
        log.part("clock").request(),
        audit,
        log.part("other").request(),
    ]);
    let scope = registry.open_request()?;
    assert_eq!(log.of("begin"), ["clock", "audit"]);
    scope.close().await?;
    assert_eq!(
        (log.of("Succeeded"), log.now()),
        (vec!["audit".into(), "clock".into()], 10)
    );

    let scope = registry.open_request()?;
    assert_eq!(scope.select("audit").get::<Unit>().await?.run, 2);
    drop(scope);
    registry.shutdown().await?;
    assert_eq!((log.of("begin").len(), log.of("Dropped").len()), (4, 2));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn its_failure_fails_the_scope() -> Result<(), Error> {
    for (millis, end, kind) in [
        (0, End::Error, ErrorKind::Provider),
        (10, End::Panic, ErrorKind::Panic),
    ] {
        let log = Log::new();
        let registry = registry([
            log.part("tx").request(),
            log.part("audit").builds(millis, end).request().on_open(),
        ]);
        let scope = registry.open_request()?;
        scope.select("tx").get::<Unit>().await?;
        assert_eq!(scope.close().await.map_err(|error| error.kind()), Err(kind));
        assert_eq!(log.of("Failed"), ["tx"]);
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn it_waits_for_the_values_that_it_needs() -> Result<(), Error> {
    let log = Log::new();
    let audit = Component::request(async |log: Arc<Log>, job: Arc<u8>, user: Arc<char>| {
        log.push(format!("{job} {user}"));
        Instance::new(())
    });
    let givens = builder([])
        .register(Component::given::<u8>())
        .register(Component::given::<char>());
    let registry = givens
        .value(log.clone())
        .register(audit.on_open())
        .build()?;
    let scope = registry.open_request()?.with(1_u8)?;
    assert!(log.all().is_empty());
    scope.renew('a')?;
    scope.renew('b')?;
    scope.close().await?;
    registry.open_request()?.close().await?;
    assert_eq!(log.all(), ["1 a"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_disposes_one_that_is_still_being_made() -> Result<(), Error> {
    let log = Log::new();
    let audit = log
        .part("audit")
        .needs("db")
        .builds(50, End::Well)
        .request()
        .on_open();
    let registry = registry([log.part("db").singleton(), audit]);
    drop(registry.open_request()?);
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["audit", "db"]);
    Ok(())
}

#[test]
fn only_a_request_scoped_provider_can_be_one() {
    let error = builder([Log::new().part("db").singleton().on_open()])
        .build()
        .unwrap_err();
    assert!(
        error.to_string().contains("make it a `request` component"),
        "{error}"
    );
}
