//! The store of leases on SQLite.

mod shared;

use init_async::Acquisition;
use shared::{TERM, Test, store};
use sqlx::{
    Executor, Sqlite as Db, SqlitePool,
    sqlite::{SqliteConnectOptions, SqlitePoolOptions},
};
use tempfile::TempDir;

fn pool(folder: &TempDir) -> SqlitePool {
    let file = SqliteConnectOptions::new().filename(folder.path().join("leases.db"));
    SqlitePoolOptions::new()
        .max_connections(1)
        .connect_lazy_with(file.create_if_missing(true))
}

#[tokio::test]
async fn g47_sqlite_keeps_the_contract() -> Test {
    let folder = tempfile::tempdir()?;
    shared::check_the_contract(&pool(&folder)).await
}

#[tokio::test]
async fn g48_the_table_as_it_was_first_stored_in_sqlite_is_read() -> Test {
    let folder = tempfile::tempdir()?;
    let pool = pool(&folder);
    pool.execute(
        "CREATE TABLE init_leases (name text PRIMARY KEY, holder text, number bigint NOT NULL, expires bigint NOT NULL, note text NOT NULL);
         INSERT INTO init_leases VALUES
             ('app::expired', 'web-1/7/00ff', 41, 1700000000000, '0=1700000000.250000000'),
             ('released', NULL, 7, 32503680000000, ''),
             ('held', 'web-2/7/ff00', 3, 32503680000000, '')",
    )
    .await?;
    shared::read_the_sample(&pool).await
}

#[tokio::test]
async fn a_pool_whose_connections_are_all_in_use_holds_up_no_lease() -> Test {
    let folder = tempfile::tempdir()?;
    let pool = pool(&folder);
    let _in_use = pool.acquire().await?;
    let (_registry, store) = store(&pool, TERM).await;
    let answer = store.acquire("work", "a").await?;
    assert!(matches!(answer, Acquisition::Granted { number: 1, .. }));
    Ok(())
}
