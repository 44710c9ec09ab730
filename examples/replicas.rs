//! A service that runs as several replicas. All of them take jobs from a table, and one of them plans new jobs.
//!
//! Run `cargo run --example replicas` in two or three terminals, and stop the one that plans. They share `replicas.db`.
//! With `--features postgres`, they share the PostgreSQL database that `REPLICAS_DB__URL` names.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use futures_util::{Stream, stream};
use init_async::{
    BoxError, Component, Holding, Jobs, Registry, Restart, Schedule, ScheduledTime,
    config::{Sources, Syntax},
};
use init_sqlx::{PoolConfig, Tx};
#[cfg(feature = "postgres")]
use sqlx::Postgres as Db;
#[cfg(not(feature = "postgres"))]
use sqlx::Sqlite as Db;
use sqlx::{Executor, Pool, query, query_scalar};
use tokio::time::sleep;

/// Short, so that there is something to see. 15 s suits most services.
const TERM: Duration = Duration::from_secs(3);

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS planner (id bigint PRIMARY KEY, holding bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS plans (time bigint NOT NULL, holding bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS jobs (id bigint PRIMARY KEY, taken_until bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS results (job bigint NOT NULL, process bigint NOT NULL);
    INSERT INTO planner VALUES (1, 0) ON CONFLICT DO NOTHING";

/// Hides a job from the other replicas for a while. If this one dies, the job comes back.
const TAKE: &str = if cfg!(feature = "postgres") {
    "UPDATE jobs SET taken_until = $1 + 5000
     WHERE id = (SELECT id FROM jobs WHERE taken_until < $1 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING id"
} else {
    "UPDATE jobs SET taken_until = $1 + 5000
     WHERE id = (SELECT id FROM jobs WHERE taken_until < $1 ORDER BY id LIMIT 1) RETURNING id"
};

struct Job(i64);

fn millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |it| it.as_millis() as i64)
}

async fn migrate(pool: Arc<Pool<Db>>) -> sqlx::Result<()> {
    pool.execute(TABLES).await.map(drop)
}

async fn jobs(pool: Arc<Pool<Db>>) -> sqlx::Result<impl Stream<Item = sqlx::Result<Job>>> {
    Ok(stream::try_unfold(pool, |pool| async move {
        loop {
            let take = query_scalar(TAKE).bind(millis(SystemTime::now()));
            match take.fetch_optional(&*pool).await? {
                Some(id) => return Ok(Some((Job(id), pool))),
                None => sleep(Duration::from_millis(200)).await,
            }
        }
    }))
}

/// The job is deleted in the transaction that has its result, so it counts once even if two replicas have taken it.
async fn work(job: Arc<Job>, tx: Arc<Tx<Db>>) -> sqlx::Result<()> {
    sleep(Duration::from_millis(300)).await;
    let delete = query("DELETE FROM jobs WHERE id = $1").bind(job.0);
    if delete.execute(&*tx).await?.rows_affected() == 1 {
        let insert = query("INSERT INTO results VALUES ($1, $2)").bind(job.0);
        insert
            .bind(i64::from(std::process::id()))
            .execute(&*tx)
            .await?;
        println!("worked on job {}", job.0);
    }
    Ok(())
}

async fn plan(time: Arc<ScheduledTime>, pool: Arc<Pool<Db>>) -> Result<(), BoxError> {
    let time = millis(time.planned);
    let holding = Holding::current()?.number();
    println!("planning {time} as holder {holding}");
    // This task stands for a write that is on its way, which losing the lease cannot call back.
    let write = tokio::spawn(async move {
        sleep(Duration::from_millis(500)).await;
        println!("writing {time}");
        write_plan(&pool, time, holding).await
    });
    Ok(write.await??)
}

/// Once a later holder has written, the number of an earlier one is refused.
async fn write_plan(pool: &Pool<Db>, time: i64, holding: i64) -> sqlx::Result<()> {
    let mut tx = pool.begin().await?;
    let fence = query("UPDATE planner SET holding = $1 WHERE holding <= $1").bind(holding);
    if fence.execute(&mut *tx).await?.rows_affected() == 0 {
        println!("refused {time}, since holder {holding} has been succeeded");
        return Ok(());
    }
    let insert = query("INSERT INTO plans VALUES ($1, $2)")
        .bind(time)
        .bind(holding);
    insert.execute(&mut *tx).await?;
    let insert = query("INSERT INTO jobs VALUES ($1, 0), ($1 + 1, 0), ($1 + 2, 0)").bind(time);
    insert.execute(&mut *tx).await?;
    tx.commit().await?;
    println!("planned {time}");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), init_async::Error> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let defaults = "db.url = 'sqlite://replicas.db?mode=rwc'";
    let patiently = Restart::at_most(100).backoff(Duration::from_millis(100), TERM);
    let consumer = Component::consumer(jobs, Jobs::at_most(4), work);
    let planner = Component::scheduled(Schedule::every(Duration::from_secs(1)), plan);
    Registry::builder()
        .config(
            Sources::new()
                .text("defaults", Syntax::Toml, defaults)
                .env("REPLICAS"),
        )
        .config_bean::<PoolConfig<Db>>("db")
        .module(init_sqlx::module::<Db>)
        .register(init_sqlx::leases::<Db>(TERM))
        // Replicas that make the tables at the same moment may get in each other's way.
        .register(Component::action(migrate).name("migrate").retry(patiently))
        .register(consumer.after("migrate").retry(patiently))
        .register(planner.name("planner").after("migrate").on_one_replica())
        .warm_up()
        .build()?
        .run()
        .await
}
