use std::{sync::Arc, time::Duration};

use init_async::{BoxError, Instance, Restart, Supplier, async_trait, component};
use sqlx::SqlitePool;

#[async_trait]
pub(crate) trait Mailer: Send + Sync {
    async fn confirm(&self, order: i64) -> Result<(), BoxError>;
}

#[component(provides = [dyn Mailer])]
pub(crate) struct LogMailer;

#[async_trait]
impl Mailer for LogMailer {
    async fn confirm(&self, order: i64) -> Result<(), BoxError> {
        tracing::info!(order, "mailed");
        Ok(())
    }
}

/// Confirms committed orders. The table is its queue, so a failure may repeat one but loses none.
pub(crate) struct Worker {
    pool: Arc<SqlitePool>,
    mailer: Supplier<dyn Mailer>,
}

#[component(eager, after = "migrate")]
pub(crate) fn worker(pool: Arc<SqlitePool>, mailer: Supplier<dyn Mailer>) -> Instance<Worker> {
    Instance::new(Worker { pool, mailer }).with_restarting_task(
        Restart::at_most(5),
        |worker, stop| async move {
            while stop
                .run_until_cancelled(tokio::time::sleep(Duration::from_millis(200)))
                .await
                .is_some()
            {
                worker.confirm_new().await?;
            }
            // The server has drained by now, and the pool and the mailer are still there.
            worker.confirm_new().await
        },
    )
}

impl Worker {
    async fn confirm_new(&self) -> Result<(), BoxError> {
        let unmailed = sqlx::query_scalar("SELECT id FROM orders WHERE NOT mailed ORDER BY id");
        let new: Vec<i64> = unmailed.fetch_all(&*self.pool).await?;
        let Some(last) = new.last() else {
            return Ok(());
        };
        for id in &new {
            self.mailer.get().await?.confirm(*id).await?;
        }
        // One write for the batch, or the worker would fall behind the server.
        sqlx::query("UPDATE orders SET mailed = 1 WHERE NOT mailed AND id <= ?")
            .bind(last)
            .execute(&*self.pool)
            .await?;
        Ok(())
    }
}
