//! What a `Tx` does on every database. The parent module supplies `Db`, and `Fixture::new` with a table `items (id)`.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, TryStreamExt, future::try_join_all};
use init_async::{BoxError, Outcome, RequestScope};
use init_sqlx::Tx;
use sqlx::{Executor, Pool, Row, SqlSafeStr, Statement, query, query_scalar};

use super::{Db, Fixture};

pub(crate) type Test = Result<(), BoxError>;

const THOUSAND: &str = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000) SELECT i FROM n";

impl Fixture {
    pub(crate) async fn open(&self) -> Result<(RequestScope, Arc<Tx<Db>>), BoxError> {
        let scope = self.registry.open_request()?;
        let tx = scope.get().await?;
        Ok((scope, tx))
    }

    pub(crate) async fn stored(&self) -> Result<Vec<i32>, BoxError> {
        let pool = self.registry.get::<Pool<Db>>().await?;
        let select = query_scalar("SELECT id FROM items ORDER BY id");
        Ok(select.fetch_all(&*pool).await?)
    }
}

pub(crate) async fn insert(tx: &Tx<Db>, id: i32) -> sqlx::Result<()> {
    let insert = query("INSERT INTO items (id) VALUES ($1)").bind(id);
    insert.execute(tx).await.map(drop)
}

/// Fails the test instead of hanging it.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    let limited = tokio::time::timeout(Duration::from_secs(60), future);
    limited.await.expect("it hangs")
}

#[tokio::test]
async fn only_a_scope_that_succeeds_commits() -> Test {
    let db = Fixture::new().await?;
    for (id, outcome) in [
        (1, Outcome::Failed),
        (2, Outcome::Succeeded),
        (3, Outcome::Dropped),
    ] {
        let (scope, tx) = db.open().await?;
        insert(&tx, id).await?;
        scope.close_as(outcome).await?;
    }
    assert_eq!(db.stored().await?, [2]);
    Ok(db.registry.shutdown().await?)
}

#[tokio::test]
async fn no_connection_is_taken_before_the_first_query_is_polled() -> Test {
    let db = Fixture::new().await?;
    let pool = db.registry.get::<Pool<Db>>().await?;
    let only_connection = pool.acquire().await?;
    let (scope, tx) = db.open().await?;
    drop(tx.execute("INSERT INTO items VALUES (1)"));
    scope.close().await?;
    drop(only_connection);
    assert_eq!(db.stored().await?, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn a_query_amid_a_stream_of_rows_runs_and_the_stream_loses_none() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    let mut rows = query_scalar(THOUSAND).fetch(&*tx);
    while let Some(id) = rows.try_next().await? {
        soon(insert(&tx, id)).await?;
    }
    scope.close().await?;
    assert_eq!(db.stored().await?, Vec::from_iter(1..=1000));
    Ok(())
}

#[tokio::test]
async fn a_query_that_is_no_longer_polled_holds_up_neither_the_next_nor_the_commit() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    let mut paused = pin!(insert(&tx, 1));
    assert!(paused.as_mut().now_or_never().is_none());
    soon(insert(&tx, 2)).await?;
    let mut rows = query_scalar::<_, i32>(THOUSAND).fetch(&*tx);
    rows.try_next().await?;
    scope.close().await?;
    assert_eq!(db.stored().await?, [1, 2]);
    assert_eq!(rows.try_collect::<Vec<_>>().await?.len(), 999);
    Ok(paused.await?)
}

#[tokio::test]
async fn a_stream_that_a_rollback_cuts_ends_in_an_error() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    let mut rows = query_scalar::<_, i32>(THOUSAND).fetch(&*tx);
    rows.try_next().await?;
    scope.close_as(Outcome::Failed).await?;
    let error = rows.try_collect::<Vec<_>>().await.map(drop).unwrap_err();
    assert!(error.to_string().contains("has ended"), "{error}");
    assert_eq!(db.stored().await?, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn a_stream_that_is_dropped_early_leaves_the_transaction_sound() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    assert_eq!(tx.fetch(THOUSAND).take(2).count().await, 2);
    insert(&tx, 2).await?;
    scope.close().await?;
    assert_eq!(db.stored().await?, [1, 2]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_that_overlap_run_in_the_order_of_their_first_poll() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    let next = "INSERT INTO items SELECT COALESCE(MAX(id), 0) + 1 FROM items RETURNING id";
    let all = async move {
        try_join_all((0..20).map(|_| query_scalar::<_, i32>(next).fetch_one(&*tx))).await
    };
    assert_eq!(tokio::spawn(all).await??, Vec::from_iter(1..=20));
    Ok(scope.close().await?)
}

#[tokio::test]
async fn a_query_that_is_dropped_before_its_turn_does_not_run() -> Test {
    let db = Fixture::new().await?;
    let pool = db.registry.get::<Pool<Db>>().await?;
    let only_connection = pool.acquire().await?;
    let (scope, tx) = db.open().await?;
    let mut waiting = Box::pin(insert(&tx, 1));
    assert!(waiting.as_mut().now_or_never().is_none());
    tokio::task::yield_now().await;
    drop((waiting, only_connection));
    insert(&tx, 2).await?;
    scope.close().await?;
    assert_eq!(db.stored().await?, [2]);
    Ok(())
}

#[tokio::test]
async fn a_query_after_the_end_says_so() -> Test {
    let db = Fixture::new().await?;
    let (closed, after_closing) = db.open().await?;
    closed.close().await?;
    let (finished, after_finishing) = db.open().await?;
    insert(&after_finishing, 1).await?;
    finished.finish::<Tx<Db>>().await?;
    for tx in [after_closing, after_finishing] {
        let errors = [
            insert(&tx, 2).await.err(),
            tx.fetch_one("SELECT 1").await.err(),
        ];
        for error in errors.map(Option::unwrap) {
            assert!(error.to_string().contains("has ended"), "{error}");
        }
    }
    assert_eq!(db.stored().await?, [1]);
    Ok(())
}

#[tokio::test]
async fn a_savepoint_lets_the_transaction_go_on_after_an_error() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 1).await?;
    tx.execute("SAVEPOINT attempt").await?;
    insert(&tx, 2).await?;
    let error = insert(&tx, 1).await.unwrap_err();
    assert!(error.as_database_error().unwrap().is_unique_violation());
    tx.execute("ROLLBACK TO attempt").await?;
    insert(&tx, 3).await?;
    scope.close().await?;
    assert_eq!(db.stored().await?, [1, 3]);
    Ok(())
}

#[tokio::test]
async fn statements_can_be_prepared_and_a_missing_row_is_no_failure() -> Test {
    let db = Fixture::new().await?;
    let (scope, tx) = db.open().await?;
    insert(&tx, 7).await?;
    let sql = "SELECT id FROM items WHERE id = $1";
    let select = tx.prepare(sql.into_sql_str()).await?;
    let row = select.query().bind(7).fetch_one(&*tx).await?;
    assert_eq!(row.get::<i32, _>(0), 7);
    let missing = select.query().bind(8).fetch_one(&*tx).await;
    assert!(matches!(missing, Err(sqlx::Error::RowNotFound)));
    scope.close().await?;
    assert_eq!(db.stored().await?, [7]);
    Ok(())
}
