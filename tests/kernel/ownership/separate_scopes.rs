//! Nothing carries over from a closed request scope to a later one.

use std::{fmt, sync::Arc};

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_scope_starts_afresh_however_the_one_before_it_ended() -> Result<(), Error> {
    let log = Log::new();
    let parts = [
        log.part("tx").request(),
        log.part("bad").disposes(0, End::Error).request(),
        log.part("stuck").builds(FOREVER, End::Well).request(),
    ];
    let registry = builder(parts)
        .register(Component::given::<usize>())
        .build()?;
    for (round, ending) in ["failed", "bad", "stuck", "finished", "dropped"]
        .into_iter()
        .enumerate()
    {
        let scope = registry.open_request()?.with(usize::MAX)?;
        scope.select("tx").get::<Unit>().await?;
        match ending {
            "failed" => scope.close_as(Outcome::Failed).await?,
            "finished" => scope.finish::<usize>().await?,
            "dropped" => {}
            name => {
                drop(tokio::time::timeout(ms(1), scope.select(name).get::<Unit>()).await);
                scope.close().await.unwrap_err();
            }
        }
        drop(scope);
        sleep(1).await;

        let (scope, before) = (registry.open_request()?.with(round)?, log.all().len());
        assert_eq!(*scope.get::<usize>().await?, round);
        scope.select("tx").get::<Unit>().await?;
        scope.close().await?;
        assert_eq!(
            log.all()[before..],
            [
                "begin tx",
                "up tx",
                "closing tx",
                "Succeeded tx",
                "down tx",
                "drop tx"
            ]
        );
    }
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_supplier_of_a_closed_scope_never_reaches_a_later_one() -> Result<(), Error> {
    let registry = Registry::builder()
        .register(Component::given::<u8>())
        .build()?;
    let first = registry.open_request()?;
    let stale = first.supply::<u8>()?;
    first.close().await?;
    drop(first);
    for _ in 0..4 {
        let later = registry.open_request()?.with(2_u8)?;
        assert_eq!(
            stale.get().await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
        later.close().await?;
    }
    registry.shutdown().await
}

#[derive(Debug)]
struct Holding(#[expect(dead_code, reason = "held for its count")] Arc<()>);

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("holding")
    }
}

impl std::error::Error for Holding {}

#[tokio::test(start_paused = true)]
async fn a_disposers_error_lives_as_long_as_a_handle_to_its_scope() -> Result<(), Error> {
    let failing =
        |held: Arc<()>| async { Instance::new(0_u8).on_dispose(|_| async { Err(Holding(held)) }) };
    let registry = Registry::builder()
        .value(())
        .register(Component::request(failing))
        .build()?;
    let held = registry.get::<()>().await?;
    let unheld = Arc::strong_count(&held);

    let scope = registry.open_request()?;
    scope.get::<u8>().await?;
    scope.clone().close().await.unwrap_err();
    assert_eq!(scope.close().await.unwrap_err().kind(), ErrorKind::Dispose);
    drop(scope);
    assert_eq!(Arc::strong_count(&held), unheld);

    registry.open_request()?.get::<u8>().await?;
    sleep(1).await;
    assert_eq!(Arc::strong_count(&held), unheld);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn closed_scopes_do_not_keep_their_registry_alive() -> Result<(), Error> {
    for shuts_down in [true, false] {
        let held = Arc::new(());
        let captured = held.clone();
        let provider = move || std::future::ready(Instance::new(Arc::strong_count(&captured)));
        let registry = Registry::builder()
            .register(Component::request(provider))
            .build()?;
        registry.open_request()?.close().await?;
        if shuts_down {
            registry.shutdown().await?;
        }
        drop(registry);
        sleep(1).await;
        assert_eq!(Arc::strong_count(&held), 1);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_still_waits_for_the_scopes_that_outlast_a_burst() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("tx").needs("db").request(),
        log.part("db").singleton(),
    ]);
    let mut scopes = (0..2000)
        .map(|_| registry.open_request())
        .collect::<Result<Vec<_>, _>>()?;
    let lasting = [scopes.remove(1999), scopes.remove(0)];
    drop(scopes);
    let requests = async {
        for scope in lasting {
            sleep(100).await;
            scope.select("tx").get::<Unit>().await?;
            scope.close().await?;
        }
        Ok(())
    };
    tokio::try_join!(registry.shutdown(), requests)?;
    assert_eq!(log.of("down"), ["tx", "tx", "db"]);
    Ok(())
}
