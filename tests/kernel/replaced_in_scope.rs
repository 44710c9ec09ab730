//! A request-scoped component that is replaced while a scope has an instance of it.

use std::{fmt::Display, sync::Arc};

use init_async::*;

#[tokio::test(start_paused = true)]
async fn a_scope_keeps_its_instance_under_a_contract_when_the_type_behind_it_changes() -> Result<(), Error> {
    let old = Component::request(|| async { Instance::new("old") }).provides::<dyn Display + Send + Sync>(|it| it);
    let new = Component::request(|| async { Instance::new(2_u8) }).provides::<dyn Display + Send + Sync>(|it| it);
    let user = Component::mapped(|it: Arc<dyn Display + Send + Sync>| it.to_string());
    let registry = Registry::builder().register(old.name("tx")).register(user).build()?;
    let before = registry.open_request()?;
    let first = before.get::<dyn Display + Send + Sync>().await?;
    registry.replace("tx", new)?;

    assert!(Arc::ptr_eq(&first, &before.get().await?));
    assert_eq!(*before.get::<String>().await?, "old");
    assert_eq!(*registry.open_request()?.get::<String>().await?, "2");
    before.close().await?;
    registry.shutdown().await
}
