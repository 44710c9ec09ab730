//! Connections that handlers opened, and that jobs use after the server has gone, on a real PostgreSQL.

use std::{process::Stdio, sync::Arc, time::Duration};

use actix_web::{App, web::to};
use futures_util::future::{join_all, try_join_all};
use init_actix::{Inject, Server};
use init_async::{BoxError, Component, Instance, Lookup, Registry};
use init_sqlx::Tx;
use nix::{
    sys::signal::{Signal::SIGTERM, kill},
    unistd::Pid,
};
use sqlx::{Executor, PgPool, Postgres, postgres::PgPoolOptions, query, query_scalar};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
    sync::{Barrier, Notify},
};

use crate::{
    postgres::{self, options},
    site::{Test, answer, request, send, soon},
};

const JOBS: usize = 4;
const PORT: &str = "POOLED_TEST_PORT";

/// The pool is lazy, so all its connections are opened by this, on the workers' threads.
async fn fill(pool: Inject<PgPool>, all: Inject<Barrier>, filled: Inject<Notify>) -> &'static str {
    let connection = pool.acquire().await.unwrap();
    if all.wait().await.is_leader() {
        filled.notify_one();
    }
    drop(connection);
    "filled"
}

/// Begins its jobs on those connections, and finishes them only once the server has stopped.
async fn jobs(filled: Arc<Notify>, pool: Arc<PgPool>) -> Instance<()> {
    Instance::new(()).with_task(async move |_, stop| {
        filled.notified().await;
        let mut jobs = try_join_all((0..JOBS).map(|_| pool.begin())).await?;
        println!("\nbegun");
        stop.cancelled().await;
        for job in &mut jobs {
            job.execute("INSERT INTO done VALUES ('job')").await?;
        }
        try_join_all(jobs.into_iter().map(|job| job.commit())).await?;
        Ok::<_, BoxError>(())
    })
}

fn service(port: u16) -> Result<Registry, init_async::Error> {
    async fn write(tx: Inject<Tx<Postgres>>) -> &'static str {
        let insert = query("INSERT INTO done VALUES ('request')");
        insert.execute(&*tx).await.unwrap();
        "written"
    }
    let pool = move || async move {
        let limits = PgPoolOptions::new().max_connections(JOBS as u32 + 1);
        init_sqlx::pool(limits.connect_lazy_with(options(port, "admin", "admin")))
    };
    let server = |lookup: Lookup| {
        let app = || {
            App::new()
                .route("/fill", to(fill))
                .route("/write", to(write))
        };
        Server::builder(lookup, app).workers(2).bind("127.0.0.1:0")
    };
    Registry::builder()
        .value(Barrier::new(JOBS))
        .value(Notify::new())
        .register(Component::singleton(pool))
        .module(init_sqlx::module::<Postgres>)
        .register(Component::eager(jobs))
        .register(Component::eager(server).name("server"))
        .build()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "the next test runs it as a process"]
async fn as_a_process() -> Test {
    let registry = service(std::env::var(PORT)?.parse()?)?;
    let announce = async {
        registry.start().await?;
        println!(
            "\nlistening {}",
            registry.get::<Server>().await?.local_addr()
        );
        Ok(())
    };
    tokio::try_join!(registry.run(), announce)?;
    Ok(())
}

#[tokio::test]
async fn at_sigterm_jobs_commit_on_connections_that_handlers_opened() -> Test {
    let mut postgres = postgres::Postgres::start().await?;
    postgres
        .admin
        .execute("CREATE TABLE done (what text)")
        .await?;
    let mut process = Command::new(std::env::current_exe()?)
        .args(["pooled::as_a_process", "--ignored", "--nocapture"])
        .env(PORT, postgres.port.to_string())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
    let mut after = async |prefix: &str| loop {
        let line = soon(lines.next_line()).await.unwrap().unwrap();
        if let Some(rest) = line.strip_prefix(prefix) {
            return rest.to_owned();
        }
    };
    let address = after("listening ").await.parse()?;
    let fill = async |_| {
        answer(send(address, &request("/fill", "")).await)
            .await
            .status
    };
    assert_eq!(join_all((0..JOBS).map(fill)).await, [200; JOBS]);
    after("begun").await;

    // A request is in the midst of a query as the signal comes.
    postgres.admin.execute("BEGIN; LOCK done").await?;
    let writing = send(address, &request("/write", "")).await;
    let is_blocked = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";
    while !query_scalar(is_blocked)
        .fetch_one(&mut postgres.admin)
        .await?
    {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let silent = send(address, "").await;
    assert_eq!(
        answer(send(address, &request("/", "")).await).await.status,
        404
    );
    kill(Pid::from_raw(process.id().unwrap() as i32), SIGTERM)?;
    answer(silent).await;
    postgres.admin.execute("COMMIT").await?;

    assert_eq!(answer(writing).await.text(), (200, "written"));
    assert!(soon(process.wait()).await?.success());
    let done: Vec<String> = query_scalar("SELECT what FROM done ORDER BY what")
        .fetch_all(&mut postgres.admin)
        .await?;
    assert_eq!(done, ["job", "job", "job", "job", "request"]);
    Ok(())
}

#[tokio::test]
async fn a_connection_that_a_handler_opened_outlives_the_restart_of_its_server() -> Test {
    let mut postgres = postgres::Postgres::start().await?;
    postgres
        .admin
        .execute("CREATE TABLE done (what text)")
        .await?;
    let registry = service(postgres.port)?;
    registry.start().await?;
    let address = registry.get::<Server>().await?.local_addr();
    let fill = async |_| {
        answer(send(address, &request("/fill", "")).await)
            .await
            .status
    };
    assert_eq!(join_all((0..JOBS).map(fill)).await, [200; JOBS]);
    let pool = registry.get::<PgPool>().await?;
    let are_begun = "SELECT count(*) = 4 FROM pg_stat_activity WHERE state = 'idle in transaction'";
    while !query_scalar(are_begun)
        .fetch_one(&mut postgres.admin)
        .await?
    {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    registry.restart("server").await?.finished().await?;
    registry.shutdown().await?;
    assert!(pool.is_closed());
    let count = query_scalar::<_, i64>("SELECT count(*) FROM done");
    assert_eq!(count.fetch_one(&mut postgres.admin).await?, 4);
    Ok(())
}
