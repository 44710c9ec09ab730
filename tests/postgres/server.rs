//! A PostgreSQL server of the test's own, on loopback. `initdb` and `postgres` must be on the path.

use std::{
    fs,
    net::TcpListener,
    os::unix::fs::{MetadataExt, chown},
    process::Stdio,
    time::Duration,
};

use init_async::BoxError;
use nix::{
    sys::signal::{Signal::SIGQUIT, kill},
    unistd::Pid,
};
use sqlx::{Connection, PgConnection, postgres::PgConnectOptions};
use tempfile::TempDir;
use tokio::process::{Child, Command};

const NOBODY: u32 = 65534;

pub(crate) struct Postgres {
    pub(crate) port: u16,
    pub(crate) admin: PgConnection,
    process: Child,
    command: Command,
    _folder: TempDir,
}

pub(crate) fn options(port: u16, user: &str, password: &str) -> PgConnectOptions {
    PgConnectOptions::new_without_pgpass()
        .host("127.0.0.1")
        .port(port)
        .database("postgres")
        .username(user)
        .password(password)
}

impl Postgres {
    pub(crate) async fn start() -> Result<Self, BoxError> {
        let folder = tempfile::tempdir()?;
        // PostgreSQL refuses to run as root.
        let is_root = folder.path().metadata()?.uid() == 0;
        if is_root {
            chown(folder.path(), Some(NOBODY), Some(NOBODY))?;
        }
        let command = |program: &str, arguments: &str| {
            let mut command = Command::new(program);
            command
                .args(arguments.split(' '))
                .current_dir(folder.path())
                .stdout(Stdio::null());
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        fs::write(folder.path().join("password"), "admin")?;
        let made = command(
            "initdb",
            "-D data -U admin --pwfile password -A scram-sha-256 --no-sync --no-locale",
        )
        .status()
        .await?;
        assert!(made.success());
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let arguments = format!(
            "-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= -c log_min_messages=panic"
        );
        let mut command = command("postgres", &arguments);
        let process = command.kill_on_drop(true).spawn()?;
        let admin = connect_when_ready(port).await?;
        Ok(Self {
            port,
            admin,
            process,
            command,
            _folder: folder,
        })
    }
}

#[allow(dead_code, reason = "not every test restarts its server")]
impl Postgres {
    /// Ends it at once, so that it must recover from its log.
    pub(crate) async fn crash(&mut self) -> Result<(), BoxError> {
        let id = self.process.id().ok_or("it is not running")?;
        kill(Pid::from_raw(id as i32), SIGQUIT)?;
        self.process.wait().await?;
        Ok(())
    }

    pub(crate) async fn start_again(&mut self) -> Result<(), BoxError> {
        self.process = self.command.spawn()?;
        self.admin = connect_when_ready(self.port).await?;
        Ok(())
    }
}

async fn connect_when_ready(port: u16) -> Result<PgConnection, BoxError> {
    let connect = async {
        loop {
            match PgConnection::connect_with(&options(port, "admin", "admin")).await {
                Ok(admin) => return admin,
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    };
    Ok(tokio::time::timeout(Duration::from_secs(60), connect).await?)
}

impl Drop for Postgres {
    /// Unlike a kill, this ends its other processes too.
    fn drop(&mut self) {
        if let Some(id) = self.process.id() {
            let id = Pid::from_raw(id as i32);
            let _ = kill(id, SIGQUIT).and_then(|()| nix::sys::wait::waitpid(id, None));
        }
    }
}
