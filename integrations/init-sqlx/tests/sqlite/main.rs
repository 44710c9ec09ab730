//! Transactions and pools on SQLite.

mod contract;

use std::sync::Arc;

use contract::{Test, insert, soon};
use futures_util::StreamExt;
use init_async::{
    BoxError, Builder, Component, Registry,
    config::{Sources, Syntax},
};
use init_sqlx::{PoolConfig, Tx};
use sqlx::{Executor, Sqlite as Db, SqlitePool};

struct Fixture {
    registry: Registry,
}

const SCHEMA: &str = "CREATE TABLE items (id INTEGER PRIMARY KEY)";

fn configured(text: &str) -> Builder {
    Registry::builder()
        .config(Sources::new().text("test", Syntax::Toml, text))
        .module(init_sqlx::module::<Db>)
}

impl Fixture {
    async fn new() -> Result<Self, BoxError> {
        let registry = configured("db = { url = 'sqlite::memory:', max_connections = 1 }")
            .config_bean::<PoolConfig<Db>>("db")
            .build()?;
        registry.get::<SqlitePool>().await?.execute(SCHEMA).await?;
        Ok(Self { registry })
    }
}

#[tokio::test]
async fn an_error_that_leaves_the_transaction_standing_can_be_ignored() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    insert(&tx, 1).await.unwrap_err();
    insert(&tx, 2).await?;
    insert(&tx, 2).await.unwrap_err();
    scope.close().await?;
    assert_eq!(db.stored().await?, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn once_sqlite_has_rolled_back_no_query_runs_outside_the_transaction() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    let conflict = "INSERT OR ROLLBACK INTO items VALUES (1)";
    tx.execute(conflict).await.unwrap_err();
    let errors = [
        format!("{:?}", insert(&tx, 2).await),
        format!("{:?}", scope.close().await),
    ];
    for error in errors {
        assert!(
            error.contains("has aborted") && error.contains("UNIQUE"),
            "{error}"
        );
    }
    assert_eq!(db.stored().await?, [0; 0]);

    let (scope, tx) = db.open().await?;
    insert(&tx, 3).await?;
    scope.close().await?;
    assert_eq!(db.stored().await?, [3]);
    Ok(())
}

#[tokio::test]
async fn an_endless_result_is_read_only_as_far_as_it_is_wanted() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    let endless =
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n";
    assert_eq!(tx.fetch(endless).take(500).count().await, 500);
    soon(insert(&tx, 1)).await?;
    Ok(scope.close().await?)
}

#[tokio::test]
async fn a_transaction_can_begin_with_a_statement_of_its_own() -> Test {
    let begin = "BEGIN IMMEDIATE; CREATE TABLE begun (id)";
    let pool = SqlitePool::connect("sqlite::memory:").await?;
    let tx = move |pool: Arc<SqlitePool>| async move { Tx::instance_with(&pool, begin) };
    let registry = Registry::builder()
        .value(pool)
        .register(Component::request(tx))
        .build()?;
    let scope = registry.open_request()?;
    let tx = scope.get::<Tx<Db>>().await?;
    assert!(tx.fetch_all("SELECT * FROM begun").await?.is_empty());
    Ok(scope.close().await?)
}

#[tokio::test]
async fn several_databases_go_by_the_names_of_their_beans() -> Test {
    let text = "dbs.main.url = 'sqlite::memory:'\ndbs.audit.url = 'sqlite::memory:'";
    let registry = configured(text)
        .config_beans::<PoolConfig<Db>>("dbs")
        .build()?;
    let scope = registry.open_request()?;
    let tx = scope.select("audit").get::<Tx<Db>>().await?;
    tx.execute(SCHEMA).await?;
    scope.close().await?;
    for (name, has_table) in [("audit", true), ("main", false)] {
        let pool = registry.select(name).get::<SqlitePool>().await?;
        assert_eq!(pool.execute("SELECT * FROM items").await.is_ok(), has_table);
    }
    Ok(registry.shutdown().await?)
}

#[tokio::test]
async fn a_pool_of_ones_own_gets_a_transaction_a_health_check_and_a_closing() -> Test {
    let pool = async || {
        SqlitePool::connect("sqlite::memory:")
            .await
            .map(init_sqlx::pool)
    };
    let registry = configured("").register(Component::eager(pool)).build()?;
    registry.start().await?;
    let scope = registry.open_request()?;
    scope.get::<Tx<Db>>().await?.execute(SCHEMA).await?;
    scope.close().await?;
    let health = registry.health().await;
    assert!(health.is_ready() && health.checks.len() == 1, "{health}");
    let pool = registry.get::<SqlitePool>().await?;
    registry.shutdown().await?;
    assert!(pool.is_closed());
    Ok(())
}

#[tokio::test]
async fn bad_settings_fail_the_start_with_their_cause_and_no_secret() {
    let memory = "url = 'sqlite::memory:'";
    let cases = [
        ("url = 'postgres://a:secret@b/c'".into(), "`sqlite://`"),
        (format!("{memory}, password = 'secret'"), "with a host"),
        ("url = 'secret', username = 'a'".into(), "not a URL"),
        (format!("{memory}, min_connections = 11"), "is above"),
        (format!("{memory}, max_connections = 0"), "max_connections"),
        ("password = 'secret'".into(), "url"),
    ];
    for (settings, cause) in cases {
        let builder = configured(&format!("db = {{ {settings} }}"));
        let started = async {
            let registry = builder.config_bean::<PoolConfig<Db>>("db").build()?;
            registry.start().await
        };
        let error = format!("{:?}", started.await.unwrap_err());
        assert!(
            error.contains(cause) && !error.contains("secret"),
            "{error}"
        );
    }
}
