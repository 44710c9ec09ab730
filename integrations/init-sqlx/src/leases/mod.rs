//! Leases as rows that expire by the database's clock.

mod dialect;

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use dialect::Dialect;
use init_async::{Acquisition, BoxError, Component, Instance, Leases, async_trait};
use sqlx::{
    AssertSqlSafe, ColumnIndex, Database, Decode, Executor, Pool, Row, Type, pool::PoolConnection,
};

/// The store of leases for work that runs [on one replica](Component::on_one_replica), in PostgreSQL or, for the
/// processes of one machine, in SQLite. With another database it fails to activate.
///
/// It takes a `Pool<DB>`, which `.arg(0, tag)` chooses among several. With that pool's options it opens up to two
/// connections of its own, so that busy jobs cannot hold up a renewal. It works through PgBouncer in transaction mode.
///
/// The leases are the rows of the table `init_leases`, which is made if it is absent. Each lasts for `term` unless it is
/// renewed; 15 s suits most services.
///
/// ```
/// # use std::time::Duration;
/// # use init_async::Registry;
/// # use sqlx::Sqlite;
/// let builder = Registry::builder()
///     .module(init_sqlx::module::<Sqlite>)
///     .register(init_sqlx::leases::<Sqlite>(Duration::from_secs(15)));
/// ```
#[track_caller]
pub fn leases<DB: Database>(term: Duration) -> Component<dyn Leases>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> i64: Decode<'r, DB> + Type<DB>,
    for<'r> String: Decode<'r, DB> + Type<DB>,
    usize: ColumnIndex<DB::Row>,
{
    Component::singleton(move |pool: Arc<Pool<DB>>| async move {
        let Some(dialect) = Dialect::of::<DB>() else {
            return Err(format!(
                "leases can be kept in PostgreSQL or SQLite, not in {}",
                DB::NAME
            ));
        };
        let limits = pool.options().clone().min_connections(0).max_connections(2);
        let own = limits.connect_lazy_with((*pool.connect_options()).clone());
        let store: Arc<dyn Leases> = Arc::new(Table {
            model: pool,
            pool: own.clone(),
            dialect,
            term,
        });
        Ok(Instance::from_arc(store).on_dispose(|_| async move { own.close().await }))
    })
}

struct Table<DB: Database> {
    /// The program's pool, whose address and login the store follows.
    model: Arc<Pool<DB>>,
    pool: Pool<DB>,
    dialect: Dialect,
    term: Duration,
}

/// Drops a connection that was not answered. The pool would wait for the answer, which a broken network never brings.
struct Unanswered<DB: Database>(Option<PoolConnection<DB>>);

impl<DB: Database> Drop for Unanswered<DB> {
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}

impl<DB: Database> Table<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    async fn run(&self, statement: &str) -> sqlx::Result<Option<DB::Row>> {
        self.pool
            .set_connect_options((*self.model.connect_options()).clone());
        let mut unanswered = Unanswered(None);
        let connection = unanswered.0.insert(self.pool.acquire().await?);
        // The statement is committed only once it has been read to its end.
        let rows = (&mut **connection)
            .fetch_all(AssertSqlSafe(statement))
            .await;
        drop(unanswered.0.take());
        Ok(rows?.pop())
    }

    /// The table is made only when it is missed, so a role that may not make tables can use one that exists.
    async fn run_on_table(&self, statement: &str) -> sqlx::Result<Option<DB::Row>> {
        match self.run(statement).await {
            Err(error) if self.dialect.is_table_absent(&error) => {}
            answer => return answer,
        }
        // This fails if another replica makes the table at the same moment, which is as good.
        let unmade = self.run(&self.dialect.create_table()).await.err();
        self.run(statement)
            .await
            .map_err(|error| unmade.unwrap_or(error))
    }
}

#[async_trait]
impl<DB: Database> Leases for Table<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> i64: Decode<'r, DB> + Type<DB>,
    for<'r> String: Decode<'r, DB> + Type<DB>,
    usize: ColumnIndex<DB::Row>,
{
    fn term(&self) -> Duration {
        self.term
    }

    async fn acquire(&self, name: &str, holder: &str) -> Result<Acquisition, BoxError> {
        let statement = self.dialect.acquire(name, holder, self.term);
        if let Some(row) = self.run_on_table(&statement).await? {
            let millis: i64 = row.try_get(2)?;
            return Ok(Acquisition::Granted {
                number: row.try_get(0)?,
                note: row.try_get(1)?,
                now: UNIX_EPOCH + Duration::from_millis(millis.try_into()?),
            });
        }
        let row = self.run(&self.dialect.holder(name)).await?;
        let holder = row
            .map(|row| row.try_get(0))
            .transpose()?
            .unwrap_or_default();
        Ok(Acquisition::Refused { holder })
    }

    async fn renew(&self, name: &str, holder: &str, note: Option<&str>) -> Result<bool, BoxError> {
        let statement = self.dialect.renew(name, holder, self.term, note);
        Ok(self.run_on_table(&statement).await?.is_some())
    }

    async fn release(&self, name: &str, holder: &str) -> Result<(), BoxError> {
        self.run_on_table(&self.dialect.release(name, holder))
            .await?;
        Ok(())
    }
}
