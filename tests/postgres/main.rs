//! Rotating a database password and a TLS certificate through a mounted folder, under steady writes.

#![cfg(unix)]
#![allow(
    deprecated,
    reason = "of the crypto providers, ring needs no more than a C compiler"
)]

mod lasting;
mod server;

use std::{
    collections::BTreeSet,
    fs,
    net::SocketAddr,
    os::unix::fs::symlink,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use ::axum::{Router, body::Body, http::Request, routing::post};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use init_async::{
    axum::{Inject, Server},
    config::Sources,
    *,
};
use rcgen::{CertifiedKey, KeyPair};
use server::{Postgres, options};
use sqlx::{AssertSqlSafe, PgPool, Transaction, postgres::PgPoolOptions};
use tokio::{net::TcpStream, task::JoinSet};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::ring::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

const CONNECTIONS: u32 = 4;

#[derive(serde::Deserialize)]
struct Database {
    port: u16,
    password: String,
}

#[derive(serde::Deserialize)]
struct Tls {
    certificate: String,
    key: String,
}

/// It opens all its connections at once, since a role has one password, and the old one is void before the reload.
#[component(dispose = PgPool::close)]
async fn pool(database: Arc<Database>) -> sqlx::Result<PgPool> {
    let options =
        options(database.port, "app", &database.password).application_name(&database.password);
    PgPoolOptions::new()
        .min_connections(CONNECTIONS)
        .max_connections(CONNECTIONS)
        .connect_with(options)
        .await
}

struct Tx(tokio::sync::Mutex<Option<Transaction<'static, sqlx::Postgres>>>);

#[component(request)]
async fn transaction(pool: Arc<PgPool>) -> sqlx::Result<Instance<Tx>> {
    Ok(
        Instance::new(Tx(Some(pool.begin().await?).into())).on_outcome(async |tx, outcome| {
            let tx = tx.0.lock().await.take().unwrap();
            if outcome == Outcome::Succeeded {
                tx.commit().await
            } else {
                tx.rollback().await
            }
        }),
    )
}

async fn insert(Inject(tx): Inject<Tx>) -> String {
    let (insert, mut tx) = (
        sqlx::query_scalar("INSERT INTO rows DEFAULT VALUES RETURNING id"),
        tx.0.lock().await,
    );
    insert
        .fetch_one(&mut **tx.as_mut().unwrap())
        .await
        .map(|id: i32| id.to_string())
        .unwrap()
}

#[component(eager)]
async fn https(tls: Arc<Tls>, lookup: Lookup) -> Result<Instance<Server>, BoxError> {
    serve(&tls, lookup, Router::new().route("/", post(insert))).await
}

async fn serve(tls: &Tls, lookup: Lookup, routes: Router) -> Result<Instance<Server>, BoxError> {
    let certificate = CertificateDer::from_pem_slice(tls.certificate.as_bytes())?;
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate],
            PrivateKeyDer::from_pem_slice(tls.key.as_bytes())?,
        )?;
    Ok(Server::builder(lookup, routes)
        .tls(config)
        .bind("127.0.0.1:0")
        .await?)
}

/// Swaps the folder's content as Kubernetes does.
fn mount(folder: &Path, password: &str, tls: &CertifiedKey<KeyPair>) -> Result<(), BoxError> {
    let version = tempfile::Builder::new()
        .prefix("..")
        .tempdir_in(folder)?
        .keep();
    let files = [
        ("db.password", password),
        ("tls.certificate", &tls.cert.pem()),
        ("tls.key", &tls.signing_key.serialize_pem()),
    ];
    files
        .iter()
        .try_for_each(|(name, text)| fs::write(version.join(name), text))?;
    symlink(version, folder.join("..new"))?;
    fs::rename(folder.join("..new"), folder.join("..data"))?;
    let mut unlinked = files.iter().filter(|(name, _)| !folder.join(name).exists());
    Ok(unlinked.try_for_each(|(name, _)| symlink(format!("..data/{name}"), folder.join(name)))?)
}

fn trusting(keys: &[CertifiedKey<KeyPair>]) -> Result<TlsConnector, BoxError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(keys.iter().map(|key| key.cert.der().clone()));
    let client = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    Ok(TlsConnector::from(Arc::new(
        client.with_root_certificates(roots).with_no_client_auth(),
    )))
}

/// The id of each row that was acknowledged, with the certificate that its connection had.
type Acknowledged = Arc<Mutex<Vec<(i32, CertificateDer<'static>)>>>;

/// Keeps a connection for up to 20 requests, or until a response says to use another. It retries nothing.
async fn write(
    address: SocketAddr,
    tls: TlsConnector,
    rows: Acknowledged,
    done: CancellationToken,
) -> Result<(), BoxError> {
    while !done.is_cancelled() {
        let stream = tls
            .connect("localhost".try_into()?, TcpStream::connect(address).await?)
            .await?;
        let certificate = stream.get_ref().1.peer_certificates().unwrap()[0].clone();
        let (mut client, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        for _ in 0..20 {
            client.ready().await?;
            let response = client
                .send_request(
                    Request::post("/")
                        .header("host", "test")
                        .body(Body::empty())?,
                )
                .await?;
            let (head, body) = response.into_parts();
            assert_eq!(head.status, 200);
            let id =
                str::from_utf8(&::axum::body::to_bytes(Body::new(body), 100).await?)?.parse()?;
            rows.lock().unwrap().push((id, certificate.clone()));
            if head.headers.contains_key("connection") {
                break;
            }
        }
    }
    Ok(())
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait)
        .await
        .expect(what);
}

impl Postgres {
    async fn run(&mut self, statement: String) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(statement))
            .execute(&mut self.admin)
            .await
            .map(drop)
    }

    /// The password that each of the service's connections was opened with.
    async fn connections(&mut self) -> Vec<String> {
        let names = sqlx::query_scalar(
            "SELECT application_name FROM pg_stat_activity WHERE usename = 'app'",
        );
        names.fetch_all(&mut self.admin).await.unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_password_and_the_certificate_are_rotated_and_no_request_fails() -> Result<(), BoxError>
{
    let (mut postgres, secrets) = (Postgres::start().await?, tempfile::tempdir()?);
    postgres
        .run(
            "CREATE ROLE app SUPERUSER LOGIN PASSWORD 'first'; CREATE TABLE rows (id serial)"
                .into(),
        )
        .await?;
    let keys = [(); 3].map(|()| rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    mount(secrets.path(), "first", &keys[0])?;
    let registry = Registry::builder()
        .config(Sources::new().folder(secrets.path()))
        .config_override("db.port", postgres.port)
        .config_bean::<Database>("db")
        .config_bean::<Tls>("tls")
        .watch(Duration::from_millis(20))
        .discover(module_path!())
        .build()?;
    registry.start().await?;

    let tls = trusting(&keys)?;
    let (address, rows, done) = (
        registry.get::<Server>().await?.local_addr(),
        Acknowledged::default(),
        CancellationToken::new(),
    );
    let writers: JoinSet<_> = (0..8)
        .map(|_| write(address, tls.clone(), rows.clone(), done.clone()))
        .collect();
    let serves = async |postgres: &mut Postgres, password: &str, key: &CertifiedKey<KeyPair>| {
        let before = rows.lock().unwrap().len();
        let written = || {
            rows.lock().unwrap()[before..]
                .iter()
                .filter(|(_, used)| used == key.cert.der())
                .count()
        };
        until("writes under the certificate", async || written() >= 100).await;
        until("only the new pool", async || {
            postgres.connections().await == [password; CONNECTIONS as usize]
        })
        .await;
    };
    serves(&mut postgres, "first", &keys[0]).await;

    for (password, key) in [("second", &keys[1]), ("third", &keys[2])] {
        postgres
            .run(format!("ALTER ROLE app PASSWORD '{password}'"))
            .await?;
        mount(secrets.path(), password, key)?;
        serves(&mut postgres, password, key).await;
    }
    mount(secrets.path(), "wrong", &keys[0])?;
    until("the trouble", async || {
        !registry.health().await.troubles.is_empty()
    })
    .await;
    assert!(
        format!("{:?}", registry.health().await.troubles)
            .contains("password authentication failed")
    );
    serves(&mut postgres, "third", &keys[2]).await;

    done.cancel();
    writers
        .join_all()
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    assert_eq!(registry.components().generation, 3);
    registry.shutdown().await?;
    until("no connection", async || {
        postgres.connections().await.is_empty()
    })
    .await;
    let stored: Vec<i32> = sqlx::query_scalar("SELECT id FROM rows")
        .fetch_all(&mut postgres.admin)
        .await?;
    assert_eq!(
        BTreeSet::from_iter(stored),
        rows.lock().unwrap().iter().map(|(id, _)| *id).collect()
    );
    Ok(())
}
