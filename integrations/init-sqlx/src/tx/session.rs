//! The connection behind a `Tx`, and whether its transaction still stands.
//!
//! sqlx does not notice when a database gives a transaction up. PostgreSQL then answers `COMMIT` with a rollback and no
//! error. SQLite and MySQL leave the transaction, and commit each later statement on its own. So after a statement that
//! did not end well, the database is asked before anything else runs.

use futures_util::{TryStreamExt, stream::BoxStream};
use sqlx::{ConnectOptions, Database, Error, Executor, Pool, SqlStr, Transaction};

use super::results::Writer;

/// PostgreSQL's code for a statement in a transaction that has failed.
const IN_FAILED_TRANSACTION: &str = "25P02";

pub(super) struct Session<DB: Database> {
    pool: Pool<DB>,
    begin: Option<SqlStr>,
    /// `None` until the first statement.
    transaction: Option<Transaction<'static, DB>>,
    standing: Standing,
}

/// Each text says what happened to the first statement that did not end well.
enum Standing {
    Sound,
    InDoubt(String),
    Lost(String),
}

impl<DB: Database> Session<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub(super) fn new(pool: Pool<DB>, begin: Option<SqlStr>) -> Self {
        Self {
            pool,
            begin,
            transaction: None,
            standing: Standing::Sound,
        }
    }

    pub(super) async fn run<T>(
        &mut self,
        statement: impl for<'c> FnOnce(&'c mut DB::Connection) -> BoxStream<'c, Result<T, Error>>,
        writer: Writer<T>,
    ) {
        if !writer.has_reader() {
            return;
        }
        let mut items = match self.connection().await {
            // The caller may have given up while the pool had no connection.
            Ok(_) if !writer.has_reader() => return,
            Ok(connection) => statement(connection),
            Err(error) => return writer.end(Err(error)),
        };
        let (result, doubt) = loop {
            match items.try_next().await {
                Ok(None) => break (Ok(()), None),
                Ok(Some(item)) => {
                    if !writer.send(item).await {
                        break (Ok(()), Some("a query that was not read to its end".into()));
                    }
                }
                Err(error) => {
                    let doubt = format!("a query that failed: {error}");
                    break (Err(error), Some(doubt));
                }
            }
        };
        drop(items);
        if let (Standing::Sound, Some(doubt)) = (&self.standing, doubt) {
            self.standing = Standing::InDoubt(doubt);
        }
        writer.end(result);
    }

    /// The connection, inside the transaction.
    async fn connection(&mut self) -> Result<&mut DB::Connection, Error> {
        self.resolve_doubt().await;
        if let Standing::Lost(cause) = &self.standing {
            return Err(aborted(cause));
        }
        let transaction = match (self.transaction.take(), &self.begin) {
            (Some(transaction), _) => transaction,
            (None, Some(begin)) => self.pool.begin_with(begin.clone()).await?,
            (None, None) => self.pool.begin().await?,
        };
        Ok(self.transaction.insert(transaction))
    }

    /// Only a failed transaction of PostgreSQL stays in doubt. It refuses statements by itself, except for the
    /// `ROLLBACK TO` that mends it.
    async fn resolve_doubt(&mut self) {
        let (Standing::InDoubt(cause), Some(transaction)) = (&self.standing, &mut self.transaction)
        else {
            return;
        };
        let connection = &mut **transaction;
        let stands = if is_sqlite(&self.pool) {
            // SQLite refuses this inside a transaction. It would accept a savepoint outside one.
            matches!(connection.execute("BEGIN").await, Err(Error::Database(_)))
        } else {
            // Outside a transaction, MySQL forgets a savepoint at once.
            let probe = "SAVEPOINT init_sqlx; RELEASE SAVEPOINT init_sqlx";
            match connection.execute(probe).await {
                Err(Error::Database(error))
                    if error.code().as_deref() == Some(IN_FAILED_TRANSACTION) =>
                {
                    return;
                }
                answer => answer.is_ok(),
            }
        };
        self.standing = if stands {
            Standing::Sound
        } else {
            self.transaction = None;
            Standing::Lost(cause.clone())
        };
    }

    pub(super) async fn commit(mut self) -> Result<(), Error> {
        self.resolve_doubt().await;
        match (self.standing, self.transaction) {
            (Standing::InDoubt(cause) | Standing::Lost(cause), _) => Err(aborted(&cause)),
            (Standing::Sound, Some(transaction)) => transaction.commit().await,
            (Standing::Sound, None) => Ok(()),
        }
    }

    pub(super) async fn roll_back(self) -> Result<(), Error> {
        match (self.standing, self.transaction) {
            (Standing::Sound, Some(transaction)) => transaction.rollback().await,
            // The connection may be broken, or still busy with rows that nobody reads. sqlx rolls back a
            // transaction that is dropped, without the scope having to wait.
            _ => Ok(()),
        }
    }
}

fn is_sqlite<DB: Database>(pool: &Pool<DB>) -> bool {
    match DB::NAME {
        "Any" => pool.connect_options().to_url_lossy().scheme() == "sqlite",
        name => name == "SQLite",
    }
}

fn aborted(cause: &str) -> Error {
    Error::InvalidArgument(format!(
        "the database has aborted this transaction, after {cause}"
    ))
}
