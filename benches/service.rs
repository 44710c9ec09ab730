//! A whole service against the same by hand: each request writes a row to a real PostgreSQL, with metrics on and a
//! worker busy. `initdb` and `postgres` must be on the path.

mod median;
#[path = "../tests/postgres/server.rs"]
mod server;

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{Router, extract::State, routing::get, serve::ListenerExt};
use futures_util::{Stream, StreamExt, stream};
use init_async::{
    BoxError, Component, Jobs, Lookup, Registry,
    axum::{Inject, Server},
};
use init_sqlx::Tx;
use median::median;
use sqlx::{Executor, PgPool, Postgres, postgres::PgPoolOptions};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
};

const ROUNDS: usize = 31;
const CONNECTIONS: usize = 8;
const REQUESTS: usize = 250;
const JOBS_AT_ONCE: usize = 2;
const INSERT: &str = "INSERT INTO events (kind) VALUES ($1)";

struct Job;

/// One of the two services.
struct Service {
    address: SocketAddr,
    /// Its worker takes jobs only while this has a permit, which is during the service's own rounds.
    is_working: Arc<Semaphore>,
}

fn jobs(is_working: Arc<Semaphore>) -> impl Stream<Item = Result<Job, Infallible>> + Send {
    stream::unfold(is_working, |is_working| async move {
        drop(is_working.acquire().await);
        Some((Ok(Job), is_working))
    })
}

async fn write_by_hand(pool: &PgPool, kind: &'static str) {
    let began = Instant::now();
    let mut tx = pool.begin().await.unwrap();
    sqlx::query(INSERT)
        .bind(kind)
        .execute(&mut *tx)
        .await
        .unwrap();
    tx.commit().await.unwrap();
    metrics::counter!("writes_total", "kind" => kind).increment(1);
    metrics::histogram!("write_seconds").record(began.elapsed());
}

async fn by_hand(pool: PgPool) -> Result<Service, BoxError> {
    let handler = async |State(pool): State<PgPool>| {
        write_by_hand(&pool, "request").await;
        "written"
    };
    let routes = Router::new()
        .route("/", get(handler))
        .with_state(pool.clone());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, routes.into_make_service()).into_future());

    let is_working = Arc::new(Semaphore::new(0));
    let worker = jobs(is_working.clone()).for_each_concurrent(JOBS_AT_ONCE, move |_| {
        let pool = pool.clone();
        async move { write_by_hand(&pool, "job").await }
    });
    tokio::spawn(worker);
    Ok(Service {
        address,
        is_working,
    })
}

async fn with_init(pool: PgPool) -> Result<(Service, Registry), BoxError> {
    let handler = async |tx: Inject<Tx<Postgres>>| {
        sqlx::query(INSERT)
            .bind("request")
            .execute(&*tx)
            .await
            .unwrap();
        "written"
    };
    let routes = Router::new().route("/", get(handler));
    let serves = move |lookup: Lookup| Server::builder(lookup, routes.clone()).bind("127.0.0.1:0");

    let is_working = Arc::new(Semaphore::new(0));
    let permits = is_working.clone();
    let source = move || std::future::ready(Ok::<_, Infallible>(jobs(permits.clone())));
    let work = |tx: Arc<Tx<Postgres>>| async move {
        sqlx::query(INSERT)
            .bind("job")
            .execute(&*tx)
            .await
            .map(drop)
    };
    let registry = Registry::builder()
        .metrics()
        .value(pool)
        .module(init_sqlx::module::<Postgres>)
        .register(Component::eager(serves))
        .register(Component::consumer(
            source,
            Jobs::at_most(JOBS_AT_ONCE),
            work,
        ))
        .build()?;
    registry.start().await?;
    let address = registry.get::<Server>().await?.local_addr();
    Ok((
        Service {
            address,
            is_working,
        },
        registry,
    ))
}

/// The time of each request on one keep-alive connection.
async fn client(address: SocketAddr) -> Vec<Duration> {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let mut buffer = [0; 512];
    let mut times = Vec::with_capacity(REQUESTS);
    for _ in 0..REQUESTS {
        let began = Instant::now();
        stream
            .write_all(b"GET / HTTP/1.1\r\nhost: bench\r\n\r\n")
            .await
            .unwrap();
        let read = stream.read(&mut buffer).await.unwrap();
        assert!(buffer[..read].ends_with(b"written"));
        times.push(began.elapsed());
    }
    times
}

struct Round {
    /// Requests and jobs together, since the two share the database and the processor.
    rows_per_second: f64,
    requests_per_second: f64,
    p99: Duration,
}

async fn round(service: &Service, pool: &PgPool) -> Result<Round, BoxError> {
    pool.execute("TRUNCATE events").await?;
    service.is_working.add_permits(1);
    let began = Instant::now();
    let clients: JoinSet<_> = (0..CONNECTIONS).map(|_| client(service.address)).collect();
    let mut times = clients.join_all().await.concat();
    let seconds = began.elapsed().as_secs_f64();
    service.is_working.acquire().await?.forget();
    let rows: i64 = sqlx::query_scalar("SELECT count(*) FROM events")
        .fetch_one(pool)
        .await?;
    assert!(rows as usize > times.len(), "the worker was busy");
    times.sort_unstable();
    Ok(Round {
        rows_per_second: rows as f64 / seconds,
        requests_per_second: times.len() as f64 / seconds,
        p99: times[times.len() * 99 / 100],
    })
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder()?;
    let mut database = server::Postgres::start().await?;
    let table = "CREATE TABLE events (id bigserial PRIMARY KEY, kind text NOT NULL)";
    database.admin.execute(table).await?;
    // Otherwise the disk would set the pace for both.
    let options =
        server::options(database.port, "admin", "admin").options([("synchronous_commit", "off")]);
    let pool = PgPoolOptions::new()
        .max_connections((CONNECTIONS + JOBS_AT_ONCE) as u32)
        .connect_with(options)
        .await?;

    let plain = by_hand(pool.clone()).await?;
    let (injected, registry) = with_init(pool.clone()).await?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([round(&plain, &pool).await?, round(&injected, &pool).await?]);
        recorder.run_upkeep();
    }
    registry.shutdown().await?;

    println!("| Measure | By hand | init, as a share of that |\n|---|---|---|");
    let row = |name: &str, of: fn(&Round) -> f64| {
        let baseline = median(rounds.iter().map(|[plain, _]| of(plain)).collect());
        let share = median(
            rounds
                .iter()
                .map(|[plain, init]| of(init) / of(plain))
                .collect(),
        );
        println!("| {name} | {baseline:.0} | {:.1}% |", 100.0 * share);
    };
    row("Requests each second", |round| round.requests_per_second);
    row("Rows each second, with the worker's", |round| {
        round.rows_per_second
    });
    row("The 99th percentile of a request, in µs", |round| {
        round.p99.as_secs_f64() * 1e6
    });
    Ok(())
}
