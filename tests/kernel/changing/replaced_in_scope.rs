//! A request-scoped component that is replaced while a scope has an instance of it.

use std::{
    fmt::Display,
    sync::{Arc, OnceLock},
};

use init_async::*;

#[tokio::test(start_paused = true)]
async fn a_scope_keeps_its_instance_under_a_contract_when_the_type_behind_it_changes()
-> Result<(), Error> {
    let old = Component::request(|| async { Instance::new("old") })
        .provides::<dyn Display + Send + Sync>(|it| it);
    let new = Component::request(|| async { Instance::new(2_u8) })
        .provides::<dyn Display + Send + Sync>(|it| it);
    let user = Component::mapped(|it: Arc<dyn Display + Send + Sync>| it.to_string());
    let registry = Registry::builder()
        .register(old.name("tx"))
        .register(user)
        .build()?;
    let before = registry.open_request()?;
    let first = before.get::<dyn Display + Send + Sync>().await?;
    registry.replace("tx", new)?;

    assert!(Arc::ptr_eq(&first, &before.get().await?));
    assert_eq!(*before.get::<String>().await?, "old");
    assert_eq!(*registry.open_request()?.get::<String>().await?, "2");
    before.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn an_activation_keeps_its_wiring_when_an_input_becomes_a_singleton_midway()
-> Result<(), Error> {
    type Text = dyn Display + Send + Sync;
    let changer = |holder: Arc<OnceLock<Registry>>| async move {
        let registry = holder.get().unwrap();
        registry.replace("tx", Component::value(2_u8).provides::<Text>(|it| it))?;
        registry.get::<Text>().await.map(|_| Instance::new(()))
    };
    let registry = Registry::builder()
        .value(OnceLock::<Registry>::new())
        .register(Component::service(changer))
        .register(
            Component::request(|| async { Instance::new("old") })
                .provides::<Text>(|it| it)
                .name("tx"),
        )
        .register(Component::mapped(|_: Arc<()>, it: Arc<Text>| {
            it.to_string()
        }))
        .build()?;
    registry
        .get::<OnceLock<Registry>>()
        .await?
        .set(registry.clone())
        .unwrap();
    let scope = registry.open_request()?;
    assert_eq!(*scope.get::<String>().await?, "old");
    scope.close().await?;
    registry.shutdown().await
}
