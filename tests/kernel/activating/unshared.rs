//! Lookups, by type alone, of `service` and request-scoped components.

use std::{fmt::Display, sync::Arc};

use init_async::*;

use crate::support::*;

const SCOPES: [fn(Part) -> Component<Unit>; 2] = [Part::service, Part::request];

#[tokio::test(start_paused = true)]
async fn it_may_wait_or_fail() -> Result<(), Error> {
    let builds = [
        (0, End::Well),
        (5, End::Well),
        (0, End::Error),
        (5, End::Error),
        (0, End::Panic),
    ];
    for (scoped, (millis, end)) in SCOPES
        .into_iter()
        .flat_map(|scoped| builds.map(|build| (scoped, build)))
    {
        let log = Log::new();
        let scope = registry([scoped(log.part("it").builds(millis, end))]).open_request()?;
        let got = scope
            .get::<Unit>()
            .await
            .map(|it| it.name.clone())
            .map_err(|error| path(&error).concat());
        assert_eq!(
            got,
            if end == End::Well {
                Ok("it".into())
            } else {
                Err("it".into())
            }
        );
        scope.close().await?;
        assert_eq!(
            [log.of("begin").len(), log.of("down").len()],
            [1, usize::from(end == End::Well)]
        );
    }
    Ok(())
}

#[tokio::test]
async fn it_may_be_a_contract_or_nothing() -> Result<(), Error> {
    let registry = Registry::builder()
        .register(
            Component::service(|| async { Instance::new(1_u8) })
                .provides::<dyn Display + Send + Sync>(|it| it),
        )
        .register(Component::request(|| async {
            Instance::<str>::from_arc("two".into())
        }))
        .register(Component::request(|| async { None::<Instance<u16>> }))
        .build()?;
    let scope = registry.open_request()?;
    for _ in 0..2 {
        assert_eq!(
            scope.get::<dyn Display + Send + Sync>().await?.to_string(),
            "1"
        );
        assert_eq!(&*scope.get::<str>().await?, "two");
        assert_eq!(scope.first::<u16>().await?, None);
        assert_eq!(
            scope.get::<u16>().await.unwrap_err().kind(),
            ErrorKind::Missing
        );
    }
    assert_eq!(
        registry.get::<str>().await.unwrap_err().kind(),
        ErrorKind::NoScope
    );
    scope.close().await
}

#[tokio::test(start_paused = true)]
async fn g16_an_owner_with_no_disposer_is_dropped_before_what_it_owns_is_disposed()
-> Result<(), Error> {
    struct Owner(
        Log,
        #[expect(dead_code, reason = "held for its drop")] Arc<Unit>,
    );

    impl Drop for Owner {
        fn drop(&mut self) {
            self.0.push("drop owner");
        }
    }

    for is_service in [true, false] {
        let log = Log::new();
        let own = log.clone();
        let owner = move |unit| std::future::ready(Instance::new(Owner(own.clone(), unit)));
        let owner = if is_service {
            Component::service(owner)
        } else {
            Component::request(owner)
        };
        let registry = builder([log.part("conn").service()])
            .register(owner)
            .build()?;
        let scope = registry.open_request()?;
        scope.get::<Owner>().await?;
        assert_eq!(log.all(), ["begin conn", "up conn"]);
        scope.close().await?;
        assert_eq!(
            log.all()[2..],
            [
                "drop owner",
                "closing conn",
                "Succeeded conn",
                "down conn",
                "drop conn"
            ]
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g11_nothing_is_built_in_a_closed_scope_or_registry() -> Result<(), Error> {
    for scoped in SCOPES {
        let log = Log::new();
        let registry = registry([scoped(log.part("it"))]);
        let scope = registry.open_request()?;
        let inside = scope.select(Selector::new());
        scope.close().await?;
        assert_eq!(
            inside.get::<Unit>().await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
        registry.shutdown().await?;
        assert_eq!(
            inside.get::<Unit>().await.unwrap_err().kind(),
            ErrorKind::ShuttingDown
        );
        assert_eq!(log.all(), [""; 0]);
    }
    Ok(())
}

#[tokio::test]
async fn g7_a_service_that_looks_itself_up_is_a_cycle() -> Result<(), Error> {
    let itself =
        |lookup: Lookup| async move { lookup.get::<u8>().await.map(|it| Instance::new(*it)) };
    let registry = Registry::builder()
        .register(Component::service(itself))
        .build()?;
    assert_eq!(
        registry.get::<u8>().await.unwrap_err().kind(),
        ErrorKind::Cycle
    );
    Ok(())
}

#[tokio::test]
async fn a_change_is_seen() -> Result<(), Error> {
    let made = |value: u8| Component::service(move || async move { Instance::new(value) });
    let registry = Registry::builder().register(made(1)).build()?;
    assert_eq!(*registry.get::<u8>().await?, 1);
    registry.replace(Selector::of::<u8>(), made(2))?;
    assert_eq!(*registry.get::<u8>().await?, 2);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g11_an_activation_that_outlasts_the_shutdown_begins_no_further_input() -> Result<(), Error>
{
    let (log, gate) = (Log::new(), Arc::new(std::sync::Barrier::new(2)));
    let held = gate.clone();
    let blocks = move || {
        std::future::ready(Instance::new([
            held.wait().is_leader(),
            held.wait().is_leader(),
        ]))
    };
    let registry = builder([log.part("late").service()])
        .register(Component::service(blocks))
        .register(Component::service(
            |_: Arc<[bool; 2]>, _: Arc<Unit>| async { Instance::new(0_u8) },
        ))
        .build()?;
    let (asker, runtime) = (registry.clone(), tokio::runtime::Handle::current());
    let lookup = std::thread::spawn(move || runtime.block_on(asker.get::<u8>()));
    gate.wait();
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    gate.wait();
    let found = tokio::task::spawn_blocking(|| lookup.join().unwrap())
        .await
        .unwrap();
    assert_eq!(found.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!(log.all(), [""; 0]);
    Ok(())
}
