//! One process of the example `replicas`.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::ExitStatus,
};

use init_async::BoxError;
use nix::{
    sys::{
        signal::{Signal, kill},
        wait::{WaitPidFlag, waitpid},
    },
    unistd::Pid,
};
use tokio::process::{Child, Command};

/// Builds the example for PostgreSQL. It is copied into `folder`, since a build for SQLite takes the same place.
pub(crate) async fn build(folder: &Path) -> Result<(), BoxError> {
    let test = std::env::current_exe()?;
    let profile = test.ancestors().nth(2).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "build",
        "--quiet",
        "--features",
        "postgres",
        "--example",
        "replicas",
    ]);
    cargo.args(profile.ends_with("release").then_some("--release"));
    // Build scripts watch some of the variables that cargo sets for a test, and would all run again.
    for (name, _) in std::env::vars() {
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    assert!(
        cargo
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .status()
            .await?
            .success()
    );
    fs::copy(profile.join("examples/replicas"), folder.join("replicas"))?;
    Ok(())
}

pub(crate) struct Replica {
    process: Child,
    /// A file and not a pipe, so that all which a frozen process has said can be read.
    output: PathBuf,
}

impl Replica {
    pub(crate) fn start(folder: &Path, port: u16, serial: usize) -> Result<Self, BoxError> {
        let output = folder.join(format!("{serial}.out"));
        let url = format!("postgres://admin:admin@127.0.0.1:{port}/postgres");
        let file = File::create(&output)?;
        let process = Command::new(folder.join("replicas"))
            .env_clear()
            .env("REPLICAS_DB__URL", url)
            .env("NO_COLOR", "1")
            .stderr(file.try_clone()?)
            .stdout(file)
            .kill_on_drop(true)
            .spawn()?;
        Ok(Self { process, output })
    }

    pub(crate) fn id(&self) -> Option<u32> {
        self.process.id()
    }

    pub(crate) fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    /// The time and the holding's number of each scheduled run that it has begun.
    pub(crate) fn runs(&self) -> Vec<(i64, i64)> {
        let run = |line: &str| {
            let (time, number) = line.strip_prefix("planning ")?.split_once(" as holder ")?;
            Some((time.parse().ok()?, number.parse().ok()?))
        };
        self.output().lines().filter_map(run).collect()
    }

    /// The time of a run that has begun, and has not come to its write.
    pub(crate) fn unwritten_run(&self) -> Option<i64> {
        let (time, _) = self.runs().pop()?;
        (!self.output().contains(&format!("writing {time}"))).then_some(time)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().unwrap() as i32)
    }

    pub(crate) fn freeze(&self) {
        kill(self.pid(), Signal::SIGSTOP).unwrap();
        waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    pub(crate) fn thaw(&self) {
        kill(self.pid(), Signal::SIGCONT).unwrap();
    }

    pub(crate) async fn end(&mut self, signal: Signal) -> ExitStatus {
        assert_eq!(self.process.try_wait().unwrap(), None, "{}", self.output());
        kill(self.pid(), signal).unwrap();
        self.process.wait().await.unwrap()
    }
}
