use std::sync::Arc;

use init_async::{Instance, Outcome, component};
use sqlx::{
    Sqlite, SqlitePool, Transaction,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions},
};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::Settings;

#[component(dispose = SqlitePool::close)]
pub(crate) async fn pool(settings: Arc<Settings>) -> sqlx::Result<Instance<SqlitePool>> {
    let file = SqliteConnectOptions::new()
        .filename(&settings.db)
        .create_if_missing(true);
    // SQLite has one writer, and a pool of one queues for it fairly.
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .connect_with(file.journal_mode(SqliteJournalMode::Wal))
        .await?;
    Ok(Instance::new(pool).with_health_check(|pool| async move { pool.acquire().await.map(drop) }))
}

#[component(action, name = "migrate")]
pub(crate) async fn migrate(pool: Arc<SqlitePool>) -> sqlx::Result<()> {
    let schema = "CREATE TABLE IF NOT EXISTS orders (
            id INTEGER PRIMARY KEY, item TEXT NOT NULL, quantity INTEGER NOT NULL, mailed INTEGER NOT NULL DEFAULT 0
        );
        CREATE INDEX IF NOT EXISTS unmailed ON orders (id) WHERE NOT mailed";
    sqlx::raw_sql(schema).execute(&*pool).await.map(drop)
}

/// The request's transaction. It commits before a successful response goes out, or else rolls back.
pub(crate) struct Tx(Mutex<Option<Transaction<'static, Sqlite>>>);

impl Tx {
    pub(crate) async fn lock(&self) -> sqlx::Result<MappedMutexGuard<'_, sqlx::SqliteConnection>> {
        MutexGuard::try_map(self.0.lock().await, |tx| tx.as_deref_mut())
            .map_err(|_| sqlx::Error::PoolClosed)
    }
}

#[component(request)]
pub(crate) async fn transaction(pool: Arc<SqlitePool>) -> sqlx::Result<Instance<Tx>> {
    Ok(
        Instance::new(Tx(Mutex::new(Some(pool.begin().await?)))).on_outcome(
            |tx, outcome| async move {
                match tx.0.lock().await.take() {
                    Some(tx) if outcome == Outcome::Succeeded => tx.commit().await,
                    Some(tx) => tx.rollback().await,
                    None => Ok(()),
                }
            },
        ),
    )
}
