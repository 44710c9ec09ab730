//! Transactions and pools on a real PostgreSQL.

#![cfg(unix)]

#[path = "../sqlite/contract.rs"]
mod contract;
#[path = "../../../../tests/postgres/server.rs"]
mod server;

use std::{fs, path::Path, pin::pin, time::Duration};

use contract::{Test, insert, soon};
use futures_util::{FutureExt, StreamExt};
use init_async::{BoxError, Builder, Outcome, Registry, config::Sources};
use init_sqlx::PoolConfig;
use sqlx::{Executor, PgPool, Postgres as Db, query_scalar};
use tempfile::TempDir;

struct Fixture {
    registry: Registry,
    postgres: server::Postgres,
    secrets: TempDir,
}

fn configured(port: u16, secrets: &Path) -> Builder {
    Registry::builder()
        .config(Sources::new().folder(secrets))
        .config_override("db.url", format!("postgres://127.0.0.1:{port}/postgres"))
        .config_override("db.username", "app")
        .config_override("db.max_connections", 1)
        .config_bean::<PoolConfig<Db>>("db")
        .module(init_sqlx::module::<Db>)
}

impl Fixture {
    async fn new() -> Result<Self, BoxError> {
        let mut postgres = server::Postgres::start().await?;
        let set_up = "CREATE ROLE app SUPERUSER LOGIN PASSWORD 'first';
            CREATE TABLE items (id int PRIMARY KEY)";
        postgres.admin.execute(set_up).await?;
        let secrets = tempfile::tempdir()?;
        fs::write(secrets.path().join("db.password"), "first")?;
        let registry = configured(postgres.port, secrets.path()).build()?;
        registry.start().await?;
        Ok(Self {
            registry,
            postgres,
            secrets,
        })
    }

    async fn until(&mut self, condition: &'static str) -> sqlx::Result<()> {
        let admin = &mut self.postgres.admin;
        soon(async {
            while !query_scalar(condition).fetch_one(&mut *admin).await? {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok(())
        })
        .await
    }
}

const IS_BLOCKED: &str = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";

#[track_caller]
fn assert_fails(result: Result<(), impl std::fmt::Debug>, cause: &str) {
    let error = format!("{:?}", result.unwrap_err());
    assert!(error.contains(cause), "{error}");
}

#[tokio::test]
async fn an_aborted_transaction_is_not_reported_as_committed() -> Test {
    let db = Fixture::new().await?;
    for goes_on in [false, true] {
        let (scope, tx) = db.open().await?;
        insert(&tx, 1).await?;
        insert(&tx, 1).await.unwrap_err();
        if goes_on {
            assert_fails(insert(&tx, 2).await, "25P02");
        }
        assert_fails(scope.close().await, "after a query that failed");
        assert_eq!(db.stored().await?, [0; 0]);
    }
    Ok(())
}

#[tokio::test]
async fn an_error_that_nobody_saw_fails_the_commit_too() -> Test {
    let mut db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    let fails_late = "SELECT 1 / (5000 - i) FROM generate_series(1, 5000) i";
    assert!(tx.fetch(fails_late).next().await.unwrap().is_ok());
    assert_fails(scope.close().await, "has aborted");

    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    db.postgres
        .admin
        .execute("BEGIN; INSERT INTO items VALUES (2)")
        .await?;
    let mut given_up = Box::pin(insert(&tx, 2));
    assert!(given_up.as_mut().now_or_never().is_none());
    db.until(IS_BLOCKED).await?;
    drop(given_up);
    db.postgres.admin.execute("COMMIT").await?;
    assert_fails(scope.close().await, "duplicate key");
    assert_eq!(db.stored().await?, [2]);
    Ok(())
}

#[tokio::test]
async fn a_commit_that_is_refused_or_has_lost_its_connection_fails_the_closing() -> Test {
    let mut db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    let deferred = "CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED);
        INSERT INTO late VALUES (1), (1)";
    tx.execute(deferred).await?;
    assert_fails(scope.close().await, "duplicate key");

    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    let kill =
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE usename = 'app'";
    db.postgres.admin.execute(kill).await?;
    insert(&tx, 2).await.unwrap_err();
    assert_fails(insert(&tx, 3).await, "has aborted");
    assert_fails(scope.close().await, "has aborted");
    assert_eq!(db.stored().await?, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn a_rollback_does_not_wait_for_a_query_that_is_stuck() -> Test {
    let mut db = Fixture::new().await?;
    db.postgres.admin.execute("BEGIN; LOCK items").await?;
    let (scope, tx) = db.open().await?;
    let mut stuck = pin!(insert(&tx, 1));
    assert!(stuck.as_mut().now_or_never().is_none());
    db.until(IS_BLOCKED).await?;
    scope.close_as(Outcome::Failed).await?;
    assert_fails(stuck.await, "has ended");
    db.postgres.admin.execute("COMMIT").await?;
    assert_eq!(db.stored().await?, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn a_commit_that_timed_out_behind_a_query_does_not_happen_later() -> Test {
    let mut db = Fixture::new().await?;
    db.registry = configured(db.postgres.port, db.secrets.path())
        .dispose_timeout(Duration::from_millis(50))
        .build()?;
    db.postgres.admin.execute("BEGIN; LOCK items").await?;
    let (scope, tx) = db.open().await?;
    let mut stuck = pin!(insert(&tx, 1));
    assert!(stuck.as_mut().now_or_never().is_none());
    db.until(IS_BLOCKED).await?;
    scope.close().await.unwrap_err();
    assert_fails(soon(stuck).await, "has ended");
    db.postgres.admin.execute("COMMIT").await?;
    assert_eq!(db.stored().await?, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn a_password_is_rotated_under_an_open_transaction_with_no_code() -> Test {
    let mut db = Fixture::new().await?;
    let old_pool = db.registry.get::<PgPool>().await?;
    let (old_scope, old_tx) = db.open().await?;
    insert(&old_tx, 1).await?;

    let password = db.secrets.path().join("db.password");
    fs::write(&password, "wrong")?;
    let reloaded = db.registry.reload().await.map(drop);
    assert_fails(reloaded, "password authentication failed");
    fs::write(&password, "p@ss:/%41 #?ü")?;
    let rotate = "ALTER ROLE app PASSWORD 'p@ss:/%41 #?ü'";
    db.postgres.admin.execute(rotate).await?;
    db.registry.reload().await?;

    let (scope, tx) = db.open().await?;
    insert(&tx, 2).await?;
    scope.close().await?;
    insert(&old_tx, 3).await?;
    old_scope.close().await?;
    soon(old_pool.close_event()).await;
    assert_eq!(db.stored().await?, [1, 2, 3]);
    db.registry.shutdown().await?;
    let has_none = "SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'app'";
    Ok(db.until(has_none).await?)
}

#[tokio::test]
async fn a_database_that_turns_the_pool_away_fails_the_health_check() -> Test {
    let mut db = Fixture::new().await?;
    assert!(db.registry.health().await.is_ready());
    db.postgres.admin.execute("ALTER ROLE app NOLOGIN").await?;
    let kill =
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE usename = 'app'";
    db.postgres.admin.execute(kill).await?;
    assert!(!db.registry.health().await.is_ready());
    Ok(())
}

#[tokio::test]
async fn a_database_that_does_not_listen_fails_the_start_with_that_cause() -> Test {
    let deaf = tokio::net::TcpSocket::new_v4()?;
    deaf.bind(([127, 0, 0, 1], 0).into())?;
    let secrets = tempfile::tempdir()?;
    let registry = configured(deaf.local_addr()?.port(), secrets.path()).build()?;
    assert_fails(registry.start().await, "refused");
    Ok(())
}
