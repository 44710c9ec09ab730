//! The transaction of a scope.
//!
//! A lock around the connection would be held by whoever is reading a result, and so hang a query that is made before
//! that reader goes on. Instead each statement runs on a task of its own, which waits for the task of the statement
//! before it, takes the [`Session`] from that, and returns the session in turn. So a statement ends whether or not its
//! caller polls it, and statements run in the order in which they were first polled.

mod executor;
mod results;
mod session;

use std::{
    fmt,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::{
    future::{Either, select},
    stream::BoxStream,
};
use init_async::{CancellationToken, Instance, Outcome};
use results::Pace;
use session::Session;
use sqlx::{Database, Error, Executor, Pool, SqlSafeStr, SqlStr};
use tokio::task::JoinHandle;
use tracing::Instrument;

/// The transaction of a request or job. It commits if its scope [succeeds](Outcome::Succeeded), and otherwise rolls back.
///
/// `&Tx` is an [`Executor`], so handlers and repositories share it with no lock. It takes a connection from the pool
/// at its first query, and a scope that makes none costs the database nothing.
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::component;
/// # use init_sqlx::Tx;
/// # use sqlx::Sqlite;
/// #[component(request)]
/// struct Orders(Arc<Tx<Sqlite>>);
///
/// impl Orders {
///     async fn add(&self, item: &str) -> sqlx::Result<()> {
///         sqlx::query("INSERT INTO orders (item) VALUES (?)").bind(item).execute(&*self.0).await?;
///         Ok(())
///     }
/// }
/// # fn main() {}
/// ```
///
/// # Guarantees
///
/// - Queries that overlap run one after the other, and none waits for another's caller. If you make a query while you
///   are reading a stream of rows, the rest of that stream is first read into memory.
/// - A query after the end of the transaction fails, and says so.
/// - If the database has aborted the transaction, the closing of the scope fails, even if the query's error was ignored.
///   No later query runs outside the transaction. PostgreSQL aborts at any error; to go on after one, execute
///   `SAVEPOINT` before it and `ROLLBACK TO` after it.
///
/// # Cancel safety
///
/// A query that is dropped before its turn does not run. One that has begun may take effect, and later queries and the
/// commit wait for it. A rollback does not wait.
pub struct Tx<DB: Database> {
    /// `None` once the transaction has ended.
    last: Mutex<Option<Turn<DB>>>,
    /// Drops the statements that are running or waiting, and the session with them.
    abandon: CancellationToken,
}

/// Where the next statement gets the session from.
enum Turn<DB: Database> {
    First(Session<DB>),
    After(JoinHandle<Option<Session<DB>>>, Pace),
}

impl<DB: Database> Turn<DB> {
    /// `None` if an earlier statement was abandoned, or panicked.
    async fn wait(self) -> Option<Session<DB>> {
        match self {
            Self::First(session) => Some(session),
            Self::After(task, pace) => {
                pace.stop_waiting_for_the_reader();
                task.await.ok().flatten()
            }
        }
    }
}

impl<DB: Database> Tx<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// A transaction on `pool`, for a request-scoped provider of your own. The [`module`](crate::module) has one.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Instance, component};
    /// # use init_sqlx::Tx;
    /// # use sqlx::{Sqlite, SqlitePool};
    /// #[component(request)]
    /// fn transaction(pool: Arc<SqlitePool>) -> Instance<Tx<Sqlite>> {
    ///     Tx::instance(&pool)
    /// }
    /// # fn main() {}
    /// ```
    pub fn instance(pool: &Pool<DB>) -> Instance<Self> {
        Self::of(Session::new(pool.clone(), None))
    }

    /// Like [`instance`](Self::instance), but it begins with `statement`, such as SQLite's `BEGIN IMMEDIATE` or
    /// PostgreSQL's `BEGIN ISOLATION LEVEL SERIALIZABLE`.
    pub fn instance_with(pool: &Pool<DB>, statement: impl SqlSafeStr) -> Instance<Self> {
        let statement: SqlStr = statement.into_sql_str();
        Self::of(Session::new(pool.clone(), Some(statement)))
    }

    fn of(session: Session<DB>) -> Instance<Self> {
        let tx = Self {
            last: Mutex::new(Some(Turn::First(session))),
            abandon: CancellationToken::new(),
        };
        Instance::new(tx).on_outcome(Self::end)
    }

    fn last(&self) -> MutexGuard<'_, Option<Turn<DB>>> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `statement` after those before it, and gives what it yields.
    fn enqueue<T, F>(&self, statement: F) -> BoxStream<'static, Result<T, Error>>
    where
        T: Send + 'static,
        F: for<'c> FnOnce(&'c mut DB::Connection) -> BoxStream<'c, Result<T, Error>>
            + Send
            + 'static,
    {
        let (writer, pace, reader) = results::channel();
        let mut last = self.last();
        // Otherwise the writer is dropped, which tells the reader that the transaction has ended.
        if let Some(turn) = last.take() {
            let run = async move {
                let mut session = turn.wait().await?;
                session.run(statement, writer).await;
                Some(session)
            };
            let abandon = self.abandon.clone();
            let task = async move {
                // The token comes first, so that an abandoned statement takes no further step.
                match select(pin!(abandon.cancelled()), pin!(run)).await {
                    Either::Left(_) => None,
                    Either::Right((session, _)) => session,
                }
            };
            let task = tokio::spawn(task.in_current_span());
            *last = Some(Turn::After(task, pace));
        }
        reader
    }

    async fn end(self: Arc<Self>, outcome: Outcome) -> Result<(), Error> {
        let Some(turn) = self.last().take() else {
            return Ok(());
        };
        if outcome != Outcome::Succeeded {
            self.abandon.cancel();
            return match turn.wait().await {
                Some(session) => session.roll_back().await,
                // sqlx rolls back a transaction that is dropped.
                None => Ok(()),
            };
        }
        // If the disposer is given up on, so is the statement that it waits for.
        let _abandon = self.abandon.clone().drop_guard();
        turn.wait().await.ok_or_else(results::ended)?.commit().await
    }
}

impl<DB: Database> fmt::Debug for Tx<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tx<{}>", DB::NAME)
    }
}
