#![doc = include_str!("../README.md")]

mod leases;
mod pool;
mod tx;

use std::sync::Arc;

use init_async::{Builder, Component};
pub use leases::leases;
pub use pool::{PoolConfig, pool};
use sqlx::{Database, Executor, Pool};
pub use tx::Tx;

/// A [module](Builder::module) with an eager `Pool<DB>` for each [`PoolConfig<DB>`], and a request-scoped
/// [`Tx<DB>`] for each `Pool<DB>`, also one that you provide yourself.
///
/// Both go by the name of their config bean, which is how a tag picks one of several databases.
/// A reload that changes a bean replaces its pool.
pub fn module<DB: Database>(builder: Builder) -> Builder
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    let pool = |config: Arc<PoolConfig<DB>>| async move { config.connect().await };
    let tx = |pool: Arc<Pool<DB>>| async move { Tx::instance(&pool) };
    builder
        .register(Component::eager(pool).driven_by::<PoolConfig<DB>>())
        .register(Component::request(tx).driven_by::<Pool<DB>>())
}
