//! Guarantees 6, 7 and 16, where a provider fails while it owns `service` instances.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g16_a_scope_outlasts_the_services_of_an_owner_that_failed_in_it() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("owner").needs("late").needs("bad").request(),
        log.part("late")
            .needs("tx")
            .builds(50, End::Well)
            .disposes(50, End::Well)
            .service(),
        log.part("bad").builds(5, End::Error).service(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    scope.select("owner").get::<Unit>().await.unwrap_err();
    scope.close().await?;
    assert_eq!((log.at("down late"), log.at("closing tx")), (100, 100));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g16_a_scope_outlasts_the_services_of_an_owner_that_it_gave_up_on() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("owner")
            .needs("conn")
            .builds(FOREVER, End::Well)
            .request(),
        log.part("conn")
            .needs("tx")
            .disposes(500, End::Well)
            .service(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    tokio::time::timeout(ms(1), scope.select("owner").get::<Unit>())
        .await
        .unwrap_err();
    assert_eq!(scope.close().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(log.of("down"), ["conn", "tx"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g7_a_hook_that_awaits_its_failed_owner_does_not_hold_up_the_failure() {
    struct Owner;
    struct Helper;

    for in_task in [false, true] {
        let log = Log::new();
        let hook_log = log.clone();
        let helper = Component::service(move |owner: Supplier<Owner>| {
            let log = hook_log.clone();
            let ask = async move {
                log.push(format!(
                    "{:?}",
                    owner.get().await.map(drop).unwrap_err().kind()
                ))
            };
            let instance = Instance::new(Helper);
            async move {
                if in_task {
                    instance.with_task(|_, _| ask)
                } else {
                    instance.on_dispose(|_| ask)
                }
            }
        });
        let owner = Component::singleton(|_: Arc<Helper>| async {
            sleep(5).await;
            Err::<Instance<Owner>, _>("broke")
        });
        let registry = Registry::builder()
            .register(helper)
            .register(owner)
            .build()
            .unwrap();
        let error = registry.get::<Owner>().await.map(drop).unwrap_err();
        assert_eq!(
            (error.kind(), error.related().len()),
            (ErrorKind::Provider, 0)
        );
        assert_eq!((log.at("Cycle"), log.now()), (5, 5));
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_panic_in_the_drop_of_an_unused_dependency_leaves_the_owner_retryable() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }

    for millis in [0, 5] {
        let log = Log::new();
        let registry = builder([log.part("bad").builds(millis, End::Error).service()])
            .register(Component::mapped(|| Bomb))
            .register(Component::singleton(|_: Arc<Bomb>, _: Arc<Unit>| async {
                Instance::new(1_u8)
            }))
            .build()
            .unwrap();
        for _ in 0..2 {
            assert_eq!(
                registry.get::<u8>().await.unwrap_err().kind(),
                ErrorKind::Provider
            );
        }
        assert_eq!(log.of("begin"), ["bad", "bad"]);
    }
}

#[tokio::test(start_paused = true)]
async fn g16_a_factorys_instance_outlasts_its_wrapper_when_another_wrapper_fails() {
    let log = Log::new();
    let (factory_log, wrapper_log) = (log.clone(), log.clone());
    let logged = |log: &Log, value: u64, what: &'static str| {
        let log = log.clone();
        Instance::new(value)
            .on_dispose(move |value| async move { log.push(format!("{what} {value}")) })
    };
    let factory = Component::service(move || {
        let shards: Instances<_> = [1, 50]
            .map(|n| (n.to_string(), logged(&factory_log, n, "shard")))
            .into_iter()
            .collect();
        async { shards }
    });
    let wrapper = Component::decorator(move |shard: Arc<u64>| {
        let log = wrapper_log.clone();
        async move {
            sleep(*shard).await;
            if *shard == 1 {
                Err("broke")
            } else {
                Ok(logged(&log, *shard, "wrapper"))
            }
        }
    });
    let registry = Registry::builder()
        .register(factory)
        .register(wrapper)
        .build()
        .unwrap();
    assert_eq!(
        registry.all::<u64>().await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    assert_eq!(log.all(), ["wrapper 50", "shard 1", "shard 50"]);
}
