//! Guarantee 16, where one instance is handed on by several components.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

trait Named: Send + Sync {}
impl Named for Unit {}

/// Looks up 10,000 instances and drops all but the first.
async fn only_the_held_one_stays<T: ?Sized + Send + Sync + 'static>(
    log: &Log,
    builder: Builder,
) -> Result<(), Error> {
    let registry = builder.register(log.part("conn").service()).build()?;
    let held = registry.get::<T>().await?;
    for _ in 1..10_000 {
        registry.get::<T>().await?;
    }
    sleep(1100).await;
    assert_eq!(log.of("down").len(), 9_999);
    drop(held);
    sleep(1100).await;
    assert_eq!(log.of("down").len(), 10_000);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g16_services_behind_decorators_that_return_their_input_are_disposed() -> Result<(), Error>
{
    let same = |name| {
        Component::decorator(|unit: Arc<Unit>| async { Instance::from_arc(unit) }).name(name)
    };
    only_the_held_one_stays::<Unit>(&Log::new(), Registry::builder().register(same("a"))).await?;
    only_the_held_one_stays::<Unit>(
        &Log::new(),
        Registry::builder().register(same("a")).register(same("b")),
    )
    .await
}

#[tokio::test(start_paused = true)]
async fn g16_so_are_those_that_a_service_hands_on_as_a_trait_object() -> Result<(), Error> {
    let adapter =
        Component::service(|unit: Arc<Unit>| async { Instance::from_arc(unit as Arc<dyn Named>) });
    only_the_held_one_stays::<dyn Named>(&Log::new(), Registry::builder().register(adapter)).await
}
