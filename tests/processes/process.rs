use std::{
    path::{Path, PathBuf},
    process::Stdio,
    sync::Once,
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
    task::JoinHandle,
};

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

/// An example's binary, built fresh, since `cargo test` does not always do so.
pub(crate) fn example(name: &str) -> Command {
    static BUILT: Once = Once::new();
    let profile: PathBuf = std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(2)
        .unwrap()
        .into();
    BUILT.call_once(|| {
        let mut cargo = std::process::Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--examples"])
            .args(profile.ends_with("release").then_some("--release"));
        // Build scripts watch some of the variables that cargo sets for a test, and would all run again.
        for (name, _) in std::env::vars().filter(|(name, _)| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
        assert!(
            cargo
                .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")))
                .status()
                .unwrap()
                .success()
        );
    });
    Command::new(profile.join("examples").join(name))
}

/// This test binary again, to run only the ignored test of this name.
pub(crate) fn ignored_test(name: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", name, "--ignored", "--nocapture"]);
    command
}

pub(crate) struct Process {
    pub(crate) child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    errors: JoinHandle<String>,
}

pub(crate) struct Ended {
    pub(crate) code: Option<i32>,
    pub(crate) lines: Vec<String>,
    pub(crate) errors: String,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut process = Self::spawn_with_errors_unread(command);
        let mut stderr = process.child.stderr.take().unwrap();
        process.errors = tokio::spawn(async move {
            let mut text = String::new();
            stderr.read_to_string(&mut text).await.unwrap();
            text
        });
        process
    }

    pub(crate) fn spawn_with_errors_unread(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self {
            child,
            lines,
            errors: tokio::spawn(async { String::new() }),
        }
    }

    async fn line(&mut self) -> Option<String> {
        tokio::time::timeout(PATIENCE, self.lines.next_line())
            .await
            .unwrap()
            .unwrap()
    }

    /// The rest of the next line that holds `marker`.
    pub(crate) async fn wait_for(&mut self, marker: &str) -> String {
        while let Some(line) = self.line().await {
            if let Some((_, rest)) = line.split_once(marker) {
                return rest.into();
            }
        }
        panic!(
            "it ended before {marker:?}: {}",
            (&mut self.errors).await.unwrap()
        )
    }

    pub(crate) fn signal(&self, signal: nix::sys::signal::Signal) {
        nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.child.id().unwrap() as i32),
            signal,
        )
        .unwrap();
    }

    pub(crate) async fn end(mut self) -> Ended {
        drop(self.child.stdin.take());
        let mut lines = Vec::new();
        while let Some(line) = self.line().await {
            lines.push(line);
        }
        Ended {
            code: self.child.wait().await.unwrap().code(),
            lines,
            errors: self.errors.await.unwrap(),
        }
    }
}
