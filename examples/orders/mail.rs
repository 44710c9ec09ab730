use std::{sync::Arc, time::Duration};

use init_async::{BoxError, Schedule, Supplier, async_trait, component};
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
///
/// Its disposer sends the last ones, when the server has drained and the pool and the mailer are still there.
#[component(eager, after = "migrate", dispose = Outbox::confirm_new)]
pub(crate) struct Outbox {
    pool: Arc<SqlitePool>,
    mailer: Supplier<dyn Mailer>,
}

#[component(scheduled = Schedule::every(Duration::from_millis(200)))]
pub(crate) async fn send(outbox: Arc<Outbox>) -> Result<(), BoxError> {
    outbox.confirm_new().await
}

impl Outbox {
    async fn confirm_new(&self) -> Result<(), BoxError> {
        let unmailed = sqlx::query_scalar("SELECT id FROM orders WHERE NOT mailed ORDER BY id");
        let new: Vec<i64> = unmailed.fetch_all(&*self.pool).await?;
        let Some(last) = new.last() else {
            return Ok(());
        };
        for id in &new {
            self.mailer.get().await?.confirm(*id).await?;
        }
        // One write for the batch, or the outbox would fall behind the server.
        sqlx::query("UPDATE orders SET mailed = 1 WHERE NOT mailed AND id <= ?")
            .bind(last)
            .execute(&*self.pool)
            .await?;
        Ok(())
    }
}
