use std::{
    io,
    path::Path,
    process::{Command, Stdio},
};

use crate::async_trait;

/// How a process ended, and what it wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProcessOutput {
    /// Its exit code, or `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: Vec<u8>,
}

impl ProcessOutput {
    /// Makes one, for a stand-in to return.
    pub fn new(code: Option<i32>, stdout: impl Into<Vec<u8>>, stderr: impl Into<Vec<u8>>) -> Self {
        Self {
            code,
            stdout: stdout.into(),
            stderr: stderr.into(),
        }
    }
}

/// Runs other programs.
///
/// ```
/// # use std::{process::Command, sync::Arc};
/// # use init_async::builtins::ProcessRunner;
/// async fn is_clean(runner: Arc<dyn ProcessRunner>) -> std::io::Result<bool> {
///     let mut status = Command::new("git");
///     status.args(["status", "--porcelain"]);
///     let output = runner.run(status).await?;
///     Ok(output.code == Some(0) && output.stdout.is_empty())
/// }
/// ```
#[async_trait]
pub trait ProcessRunner: Send + Sync {
    /// Runs `command` to its end, with no input and its output captured. No shell is involved, so each
    /// argument arrives as given. Dropping the future kills the child, though not the child's own children.
    ///
    /// # Errors
    ///
    /// Fails, naming the program or its missing working directory, if it cannot be started. A non-zero exit code is not an error.
    async fn run(&self, command: Command) -> io::Result<ProcessOutput>;
}

pub(super) struct Spawning;

#[async_trait]
impl ProcessRunner for Spawning {
    async fn run(&self, command: Command) -> io::Result<ProcessOutput> {
        let program = command.get_program().to_owned();
        let folder = command.get_current_dir().map(Path::to_owned);
        // The system gives one error for the program and for the folder.
        let explain = |error: io::Error| {
            let message = match folder.filter(|folder| !folder.join(".").is_dir()) {
                Some(folder) => {
                    format!(
                        "cannot enter {folder:?} to run {program:?}: {error}; create the folder, or mend `current_dir`"
                    )
                }
                None => format!("cannot run {program:?}: {error}"),
            };
            io::Error::new(error.kind(), message)
        };
        let output = tokio::process::Command::from(command)
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .output()
            .await;
        let output = output.map_err(explain)?;
        Ok(ProcessOutput::new(
            output.status.code(),
            output.stdout,
            output.stderr,
        ))
    }
}
