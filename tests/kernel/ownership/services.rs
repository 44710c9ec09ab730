//! Guarantee 16.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g16_a_service_is_disposed_after_its_owner_even_if_that_let_go_of_it() -> Result<(), Error>
{
    let log = Log::new();
    let owner = Component::eager(|_: Arc<Unit>, _: Arc<Unit>| async {
        Instance::new(()).on_dispose(|_| sleep(10))
    });
    let registry = builder([
        log.part("conn").needs("db").service().primary(),
        log.part("db").singleton(),
    ])
    .register(owner)
    .build()?;
    registry.start().await?;
    sleep(60_000).await;
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["conn", "conn", "db"]);
    assert_eq!(log.at("down db"), 60_010);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g16_services_are_disposed_when_their_owners_provider_fails() {
    for (millis, end) in [(0, End::Error), (5, End::Panic), (FOREVER, End::Well)] {
        for scope in [Part::singleton, Part::service] {
            let log = Log::new();
            let registry = registry([
                scope(log.part("owner").needs("outer").builds(millis, end)),
                log.part("outer")
                    .needs("inner")
                    .disposes(5, End::Well)
                    .service(),
                log.part("inner").service(),
            ]);
            unit(&registry, "owner").await.unwrap_err();
            assert_eq!(log.of("Failed"), ["outer", "inner"]);
            assert_eq!(log.of("down"), ["outer", "inner"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g16_a_service_that_arrives_after_its_owner_failed_is_disposed_before_its_dependencies() {
    let log = Log::new();
    let registry = registry([
        log.part("owner").needs("late").needs("bad").eager(),
        log.part("late")
            .needs("db")
            .builds(50, End::Well)
            .disposes(50, End::Well)
            .service(),
        log.part("bad").builds(5, End::Error).service(),
        log.part("db").singleton(),
    ]);
    registry.start().await.unwrap_err();
    assert_eq!((log.at("down late"), log.at("closing db")), (100, 100));
}

#[tokio::test(start_paused = true)]
async fn g16_an_unowned_service_is_disposed_after_its_last_arc_or_at_shutdown() -> Result<(), Error>
{
    let log = Log::new();
    let plain = Component::mapped(|_: Arc<Unit>| 1_u8)
        .arg(0, "inner")
        .provides::<dyn Send + Sync>(|it| it);
    let registry = builder([
        log.part("inner").needs("db").service(),
        log.part("db").singleton(),
    ])
    .register(plain)
    .build()?;
    let (early, _late) = (
        registry.get::<dyn Send + Sync>().await?,
        registry.supply::<u8>()?.get().await?,
    );
    sleep(60_000).await;
    assert!(log.of("down").is_empty());
    drop(early);
    sleep(1001).await;
    assert_eq!(log.of("Dropped"), ["inner"]);
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["inner", "inner", "db"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g16_shutdown_waits_for_a_disposal_that_the_sweep_began() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("conn")
            .needs("db")
            .disposes(5000, End::Well)
            .service(),
        log.part("db").singleton(),
    ]);
    unit(&registry, "conn").await?;
    sleep(1000).await;
    assert_eq!(log.of("closing"), ["conn"]);
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["conn", "db"]);
    Ok(())
}

#[tokio::test]
async fn g16_a_loop_of_lookups_keeps_few_instances_alive() -> Result<(), Error> {
    static LIVE: AtomicUsize = AtomicUsize::new(0);
    for disposer_waits in [false, true] {
        let counted = Component::service(move || async move {
            LIVE.fetch_add(1, SeqCst);
            Instance::<[u8]>::from_arc(Arc::new([1])).on_dispose(move |_| async move {
                if disposer_waits {
                    tokio::task::yield_now().await;
                }
                LIVE.fetch_sub(1, SeqCst);
            })
        });
        let registry = Registry::builder().register(counted).build()?;
        for _ in 0..20_000 {
            registry.get::<[u8]>().await?;
            assert!(LIVE.load(SeqCst) < 1000);
        }
        registry.shutdown().await?;
        assert_eq!(LIVE.load(SeqCst), 0);
    }
    Ok(())
}
