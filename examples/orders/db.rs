use std::sync::Arc;

use init_async::{Instance, component};
use init_sqlx::Tx;
use sqlx::{
    Sqlite, SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions},
};

use crate::Settings;

#[component]
pub(crate) async fn pool(settings: Arc<Settings>) -> sqlx::Result<Instance<SqlitePool>> {
    let file = SqliteConnectOptions::new()
        .filename(&settings.db)
        .create_if_missing(true);
    // SQLite has one writer, and a pool of one queues for it fairly.
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .connect_with(file.journal_mode(SqliteJournalMode::Wal))
        .await?;
    Ok(init_sqlx::pool(pool))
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
#[component(request)]
pub(crate) fn transaction(pool: Arc<SqlitePool>) -> Instance<Tx<Sqlite>> {
    Tx::instance(&pool)
}
