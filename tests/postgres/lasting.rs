//! Twenty rotations with the default limits, under all that lasts at once.
//!
//! A role has one password, so each password has a role of its own, of the same name. It is revoked, and its
//! sessions are ended, as soon as its change reports that the old instances are gone.

use ::axum::{
    extract::WebSocketUpgrade,
    response::{IntoResponse, Response},
    routing::{any, get},
};
use futures_util::{SinkExt, StreamExt, stream};
use tokio::{sync::Notify, time::Instant};
use tokio_postgres::{Client, NoTls};
use tokio_tungstenite::tungstenite::Message;

use super::*;

const ROTATIONS: usize = 20;

/// Longer than the dispose, drain, shutdown and head timeouts.
const LONG: Duration = Duration::from_secs(31);

/// Long enough that a busy machine misses no time.
const PERIOD: Duration = Duration::from_secs(3);

type Tx = init_sqlx::Tx<sqlx::Postgres>;

async fn pool(database: Arc<Database>) -> sqlx::Result<Instance<PgPool>> {
    let options = options(database.port, &database.password, &database.password);
    Ok(init_sqlx::pool(
        PgPoolOptions::new()
            .max_connections(10)
            .connect_with(options)
            .await?,
    ))
}

async fn client(database: Arc<Database>) -> Result<Instance<Client>, tokio_postgres::Error> {
    let mut config = tokio_postgres::Config::new();
    config
        .host("127.0.0.1")
        .port(database.port)
        .dbname("postgres");
    let (client, connection) = config
        .user(&database.password)
        .password(&database.password)
        .connect(NoTls)
        .await?;
    Ok(Instance::new(client).with_backing_task(|_, _| connection))
}

/// When the schedule's runs began.
#[derive(Default)]
struct Runs(Mutex<Vec<Instant>>);

/// Its provider needs the client's task, and each run takes longer than the time between two rotations.
async fn ticker(
    client: Arc<Client>,
    runs: Arc<Runs>,
) -> Result<Instance<()>, tokio_postgres::Error> {
    client.batch_execute("SELECT 1").await?;
    Ok(Instance::new(()).every(PERIOD, move |_| {
        runs.0.lock().unwrap().push(Instant::now());
        let client = client.clone();
        async move {
            client
                .batch_execute("SELECT pg_sleep(1.6); INSERT INTO runs DEFAULT VALUES")
                .await
        }
    }))
}

async fn insert_in(tx: &Tx) -> String {
    let insert = sqlx::query_scalar("INSERT INTO rows DEFAULT VALUES RETURNING id");
    insert
        .fetch_one(tx)
        .await
        .map(|id: i32| id.to_string())
        .unwrap()
}

async fn slow_insert(Inject(tx): Inject<Tx>, Inject(begun): Inject<Notify>) -> String {
    let id = insert_in(&tx).await;
    begun.notify_one();
    tokio::time::sleep(LONG).await;
    sqlx::query("SELECT 1").execute(&*tx).await.unwrap();
    id
}

async fn download() -> impl IntoResponse {
    let chunk = async |_| tokio::time::sleep(Duration::from_secs(1)).await;
    Body::from_stream(
        stream::iter(0..LONG.as_secs())
            .then(chunk)
            .map(|()| Ok::<_, BoxError>("x")),
    )
}

/// Answers each message with the role of its client, and never drains.
async fn socket(Inject(client): Inject<Client>, upgrade: WebSocketUpgrade) -> Response {
    upgrade.on_upgrade(async move |mut socket| {
        while socket
            .recv()
            .await
            .is_some_and(|message| message.is_ok_and(|it| it.to_text().is_ok_and(|it| it == "who")))
        {
            let role: String = client
                .query_one("SELECT current_user::text", &[])
                .await
                .unwrap()
                .get(0);
            socket.send(role.into()).await.unwrap();
        }
    })
}

async fn server(tls: Arc<Tls>, lookup: Lookup) -> Result<Instance<Server>, BoxError> {
    let routes = Router::new()
        .route(
            "/",
            post(async |Inject(tx): Inject<Tx>| insert_in(&tx).await),
        )
        .route("/slow", get(slow_insert))
        .route("/download", get(download))
        .route("/socket", any(socket));
    serve(&tls, lookup, routes).await
}

/// Gives the body, once the head has come.
async fn fetch(
    address: SocketAddr,
    tls: TlsConnector,
    path: &'static str,
    begun: Arc<Notify>,
) -> Result<String, BoxError> {
    let stream = tls
        .connect("localhost".try_into()?, TcpStream::connect(address).await?)
        .await?;
    let (mut client, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = client
        .send_request(
            Request::get(path)
                .header("host", "test")
                .body(Body::empty())?,
        )
        .await?;
    begun.notify_one();
    assert_eq!(response.status(), 200);
    Ok(String::from_utf8(
        ::axum::body::to_bytes(Body::new(response.into_body()), 100)
            .await?
            .into(),
    )?)
}

impl Postgres {
    /// The roles that have a session, besides the administrator.
    async fn roles(&mut self) -> Vec<String> {
        let roles = "SELECT DISTINCT usename::text FROM pg_stat_activity WHERE usename LIKE 'role%' ORDER BY 1";
        sqlx::query_scalar(roles)
            .fetch_all(&mut self.admin)
            .await
            .unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn twenty_rotations_harm_nothing_that_lasts() -> Result<(), BoxError> {
    let mut postgres = Postgres::start().await?;
    let secrets = tempfile::tempdir()?;
    let role = |number: usize| format!("role{number}");
    postgres
        .run("CREATE TABLE rows (id serial); CREATE TABLE runs (id serial)".into())
        .await?;
    for role in (0..=ROTATIONS).map(role) {
        postgres
            .run(format!(
                "CREATE ROLE {role} SUPERUSER LOGIN PASSWORD '{role}'"
            ))
            .await?;
    }
    let keys = [(); ROTATIONS + 1]
        .map(|()| rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    mount(secrets.path(), &role(0), &keys[0])?;
    let registry = Registry::builder()
        .config(Sources::new().folder(secrets.path()))
        .config_override("db.port", postgres.port)
        .config_bean::<Database>("db")
        .config_bean::<Tls>("tls")
        .value(Runs::default())
        .value(Notify::new())
        .register(Component::eager(pool))
        .register(Component::request(async |pool: Arc<PgPool>| {
            Tx::instance(&pool)
        }))
        .register(Component::singleton(client))
        .register(Component::eager(ticker))
        .register(Component::eager(server))
        .build()?;
    registry.start().await?;
    let started = Instant::now();

    let tls = trusting(&keys)?;
    let address = registry.get::<Server>().await?.local_addr();
    let rows = Acknowledged::default();
    let done = CancellationToken::new();
    let writers: JoinSet<_> = (0..2)
        .map(|_| write(address, tls.clone(), rows.clone(), done.clone()))
        .collect();
    let begun = registry.get::<Notify>().await?;
    let download = tokio::spawn(fetch(address, tls.clone(), "/download", begun.clone()));
    begun.notified().await;
    let transaction = tokio::spawn(fetch(address, tls.clone(), "/slow", begun.clone()));
    begun.notified().await;
    let stream = tls
        .connect("localhost".try_into()?, TcpStream::connect(address).await?)
        .await?;
    let (mut socket, _) = tokio_tungstenite::client_async("wss://localhost/socket", stream).await?;

    let mut retiring = JoinSet::new();
    let revoke = async |postgres: &mut Postgres, role: String| {
        let end_sessions = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{role}'"
        );
        until("the old connections to close", async || {
            !postgres.roles().await.contains(&role)
        })
        .await;
        postgres
            .run(format!(
                "ALTER ROLE {role} NOLOGIN PASSWORD NULL; {end_sessions}"
            ))
            .await
    };
    for (number, key) in keys.iter().enumerate().skip(1) {
        mount(secrets.path(), &role(number), key)?;
        let report = registry.reload().await?;
        retiring.spawn(async move { report.finished().await.map(|()| role(number - 1)) });
        until("a write under the certificate", async || {
            rows.lock()
                .unwrap()
                .iter()
                .any(|(_, used)| used == key.cert.der())
        })
        .await;
        socket.send(Message::text("who")).await?;
        assert_eq!(socket.next().await.unwrap()?.to_text()?, "role0");
        tokio::time::sleep(LONG / 25).await;
        while let Some(unused) = retiring.try_join_next() {
            revoke(&mut postgres, unused??).await?;
        }
    }
    // Only the first password, which the lasting work uses, has had to wait.
    while retiring.len() > 1 {
        let unused = retiring.join_next().await.unwrap()??;
        assert_ne!(unused, "role0");
        revoke(&mut postgres, unused).await?;
    }
    assert_eq!(download.await??.len() as u64, LONG.as_secs());
    let slow_row: i32 = transaction.await??.parse()?;
    socket.close(None).await?;
    revoke(&mut postgres, retiring.join_next().await.unwrap()??).await?;
    assert_eq!(postgres.roles().await, [role(ROTATIONS)]);
    assert!(registry.health().await.is_ready());

    done.cancel();
    writers
        .join_all()
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    let runs = registry.get::<Runs>().await?;
    registry.shutdown().await?;
    until("no connection", async || postgres.roles().await.is_empty()).await;
    let stored: Vec<i32> = sqlx::query_scalar("SELECT id FROM rows")
        .fetch_all(&mut postgres.admin)
        .await?;
    let acknowledged = rows
        .lock()
        .unwrap()
        .iter()
        .map(|(id, _)| *id)
        .chain([slow_row])
        .collect();
    assert_eq!(BTreeSet::from_iter(stored), acknowledged);

    let finished: i64 = sqlx::query_scalar("SELECT count(*) FROM runs")
        .fetch_one(&mut postgres.admin)
        .await?;
    let times: Vec<_> = runs
        .0
        .lock()
        .unwrap()
        .iter()
        .map(|at| (*at - started).div_duration_f64(PERIOD).round() as i64)
        .collect();
    assert!(finished >= 10, "{finished}");
    assert_eq!(times, (1..=finished).collect::<Vec<_>>());
    Ok(())
}
