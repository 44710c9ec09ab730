//! The store of leases on a real PostgreSQL, and through a real PgBouncer, which must be on the path.

#![cfg(unix)]

#[path = "../../../../tests/features/leases/election.rs"]
mod election;
#[path = "../../../../tests/postgres/server.rs"]
mod server;
mod shared;

use std::{
    fs,
    net::TcpListener,
    os::unix::fs::{MetadataExt, PermissionsExt},
    time::Duration,
};

use init_async::{Acquisition, BoxError, Registry};
use server::Postgres;
use shared::{TERM, Test, store};
use sqlx::{Executor, PgPool, Postgres as Db};
use tempfile::TempDir;
use tokio::{
    net::TcpStream,
    process::{Child, Command},
    time::{sleep, timeout},
};

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

fn pool(port: u16, user: &str) -> PgPool {
    PgPool::connect_lazy_with(server::options(port, user, user))
}

#[tokio::test]
async fn g47_postgres_keeps_the_contract() -> Test {
    let postgres = Postgres::start().await?;
    shared::check_the_contract(&pool(postgres.port, "admin")).await
}

#[tokio::test]
async fn g48_the_table_as_it_was_first_stored_is_read_by_a_role_that_may_not_make_it() -> Test {
    let mut postgres = Postgres::start().await?;
    let role = "CREATE ROLE app LOGIN PASSWORD 'app'; REVOKE CREATE ON SCHEMA public FROM PUBLIC";
    postgres.admin.execute(role).await?;
    let pool = pool(postgres.port, "app");
    let (_registry, store) = store(&pool, TERM).await;
    let refused = store.acquire("held", "new").await.unwrap_err().to_string();
    assert!(refused.contains("permission denied"), "{refused}");

    let sample = "
        CREATE TABLE init_leases (name text PRIMARY KEY, holder text, number bigint NOT NULL, expires timestamptz NOT NULL, note text NOT NULL);
        GRANT SELECT, INSERT, UPDATE ON init_leases TO app;
        INSERT INTO init_leases VALUES
            ('app::expired', 'web-1/7/00ff', 41, '2023-11-14 22:13:20+00', '0=1700000000.250000000'),
            ('released', NULL, 7, '3000-01-01 00:00:00+00', ''),
            ('held', 'web-2/7/ff00', 3, '3000-01-01 00:00:00+00', '')";
    postgres.admin.execute(sample).await?;
    shared::read_the_sample(&pool).await
}

#[tokio::test]
async fn requests_that_are_never_answered_use_up_no_connections() -> Test {
    let mut postgres = Postgres::start().await?;
    let (_registry, store) = store(&pool(postgres.port, "admin"), TERM).await;
    store.acquire("stuck", "a").await?;
    postgres
        .admin
        .execute("BEGIN; SELECT FROM init_leases FOR UPDATE")
        .await?;
    for waiting in 1..=3_i64 {
        let has_arrived = async {
            let count = "SELECT count(*) FROM pg_locks WHERE NOT granted";
            while sqlx::query_scalar::<_, i64>(count)
                .fetch_one(&mut postgres.admin)
                .await?
                < waiting
            {
                sleep(Duration::from_millis(10)).await;
            }
            Ok::<_, BoxError>(())
        };
        tokio::select! {
            answer = store.renew("stuck", "a", None) => panic!("{answer:?}"),
            arrived = timeout(PATIENCE, has_arrived) => arrived??,
        }
    }
    let answer = store.acquire("other", "a").await?;
    assert!(matches!(answer, Acquisition::Granted { .. }));
    Ok(())
}

/// In transaction mode, and taking its connections in turn, so that nothing of a session lasts.
struct PgBouncer {
    port: u16,
    _process: Child,
    _folder: TempDir,
}

impl PgBouncer {
    async fn start(postgres: u16) -> Result<Self, BoxError> {
        let folder = tempfile::tempdir()?;
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755))?;
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={postgres}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = plain\nauth_file = users\nignore_startup_parameters = extra_float_digits\n\
             pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        );
        fs::write(folder.path().join("settings"), settings)?;
        fs::write(folder.path().join("users"), "\"admin\" \"admin\"\n")?;
        let mut command = Command::new("pgbouncer");
        command.args(["--quiet", "settings"]).current_dir(&folder);
        // PgBouncer refuses to run as root.
        if folder.path().metadata()?.uid() == 0 {
            command.args(["--user", "nobody"]);
        }
        let process = command.kill_on_drop(true).spawn()?;
        let listens = async {
            while TcpStream::connect(("127.0.0.1", port)).await.is_err() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(PATIENCE, listens).await?;
        Ok(Self {
            port,
            _process: process,
            _folder: folder,
        })
    }
}

#[tokio::test]
async fn g47_the_contract_and_an_election_pass_through_pgbouncer() -> Test {
    let postgres = Postgres::start().await?;
    let bouncer = PgBouncer::start(postgres.port).await?;
    let pool = pool(bouncer.port, "admin");
    shared::check_the_contract(&pool).await?;
    let replica = |term| {
        Registry::builder()
            .value(pool.clone())
            .register(init_sqlx::leases::<Db>(term))
    };
    election::check(replica).await
}
