//! Lookups of active singletons, which are answered from a cache.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::FutureExt;
use init_async::*;

struct Numbered<const A: usize, const B: usize>(&'static str);

/// Evaluates `$work` with `$ty` as each of 272 types, which is more than the fastest cache has room for.
macro_rules! each_type {
    (|$ty:ident| $work:expr) => {
        each_type!(@ $ty $work; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    (@ $ty:ident $work:expr; $($a:literal)*) => {
        [$(each_type!(@@ $ty $work; $a; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)),*].concat()
    };
    (@@ $ty:ident $work:expr; $a:literal; $($b:literal)*) => {
        [$({ type $ty = Numbered<$a, $b>; $work }),*]
    };
}

type Get = fn(&Registry) -> Result<(&'static str, Arc<dyn Send + Sync>), Error>;

#[tokio::test]
async fn types_that_share_a_cache_get_their_own_and_see_changes_and_the_shutdown()
-> Result<(), Error> {
    let adds = each_type!(
        |T| (|all| all.register(Component::value::<T>(Numbered("old")))) as fn(Builder) -> Builder
    );
    let registry = adds
        .into_iter()
        .fold(Registry::builder(), |builder, add| add(builder))
        .value(0_u8)
        .build()?;
    let gets = each_type!(|T| (|registry| registry
        .get::<T>()
        .now_or_never()
        .unwrap()
        .map(|it| (it.0, it as _))) as Get);
    let all = || {
        gets.iter()
            .map(|get| get(&registry).map(|it| it.0).map_err(|error| error.kind()))
            .collect::<Vec<_>>()
    };
    assert_eq!([all(), all()], [[Ok("old"); 272]; 2]);

    // It brings in a type that the registry was not built with.
    registry.replace(
        Selector::of::<u8>(),
        Component::value(1_u8).provides::<dyn ToString + Send + Sync>(|it| it),
    )?;
    for _ in 0..2 {
        assert_eq!(all(), [Ok("old"); 272]);
        assert_eq!(
            registry
                .get::<dyn ToString + Send + Sync>()
                .await?
                .to_string(),
            "1"
        );
    }

    // Held, so that the caches still could answer.
    let _held: Vec<_> = gets.iter().map(|get| get(&registry)).collect();
    registry.shutdown().await?;
    assert_eq!(all(), [Err(ErrorKind::ShuttingDown); 272]);
    Ok(())
}

#[tokio::test]
async fn g3_a_lookup_does_nothing_until_it_is_polled_and_can_be_spawned() -> Result<(), Error> {
    trait Port: Send + Sync {}
    impl Port for u16 {}
    static BUILT: AtomicUsize = AtomicUsize::new(0);
    let port = Component::service(|| async {
        BUILT.fetch_add(1, SeqCst);
        tokio::task::yield_now().await;
        Instance::new(80_u16)
    });
    let registry = Registry::builder()
        .register(port.provides::<dyn Port>(|it| it))
        .build()?;
    let (supplier, scope) = (registry.supply::<dyn Port>()?, registry.open_request()?);
    drop((
        registry.get::<dyn Port>(),
        supplier.get(),
        scope.get::<dyn Port>(),
    ));
    assert_eq!(BUILT.load(SeqCst), 0);

    let handle = registry.clone();
    let spawned = tokio::spawn(async move {
        let ports: [Arc<dyn Port>; 3] = [
            handle.get::<dyn Port>().await?,
            supplier.get().await?,
            scope.get().await?,
        ];
        scope.close().await.map(|()| ports.len())
    });
    assert_eq!(spawned.await.unwrap()?, BUILT.load(SeqCst));
    registry.shutdown().await
}
