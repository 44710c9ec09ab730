//! What the tests of leases do on each database.

#[path = "../../../../tests/features/leases/contract.rs"]
mod contract;

use std::{sync::Arc, time::Duration};

use init_async::{Acquisition, BoxError, Leases, Registry};
use sqlx::Pool;

use super::Db;

pub(crate) type Test = Result<(), BoxError>;

pub(crate) const TERM: Duration = Duration::from_secs(15);

/// The store works for as long as its registry is kept.
pub(crate) async fn store(pool: &Pool<Db>, term: Duration) -> (Registry, Arc<dyn Leases>) {
    let builder = Registry::builder().value(pool.clone());
    let registry = builder
        .register(init_sqlx::leases::<Db>(term))
        .build()
        .unwrap();
    let store = registry.get::<dyn Leases>().await.unwrap();
    (registry, store)
}

pub(crate) async fn check_the_contract(pool: &Pool<Db>) -> Test {
    let mut registries = Vec::new();
    let mut open = async |term| {
        let (registry, store) = store(pool, term).await;
        registries.push(registry);
        store
    };
    contract::check(async |term| [open(term).await, open(term).await, open(term).await]).await?;
    for registry in registries {
        registry.shutdown().await?;
    }
    Ok(())
}

/// The table has the rows `app::expired`, `released` and `held`.
pub(crate) async fn read_the_sample(pool: &Pool<Db>) -> Test {
    let (registry, store) = store(pool, TERM).await;
    let expired = store.acquire("app::expired", "new").await?;
    assert!(
        matches!(expired, Acquisition::Granted { number: 42, note, .. } if note == "0=1700000000.250000000")
    );
    let released = store.acquire("released", "new").await?;
    assert!(matches!(released, Acquisition::Granted { number: 8, .. }));
    let holder = "web-2/7/ff00".into();
    assert_eq!(
        store.acquire("held", "new").await?,
        Acquisition::Refused { holder }
    );
    Ok(registry.shutdown().await?)
}
