use std::{
    io::{self, Write},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

/// Output for the person at the terminal.
pub trait Console: Send + Sync {
    /// Writes a line to standard output.
    ///
    /// # Errors
    ///
    /// Fails, where `println!` would panic, if the stream is closed.
    fn print(&self, line: &str) -> io::Result<()>;

    /// Writes a line to standard error.
    ///
    /// # Errors
    ///
    /// As for [`print`](Self::print).
    fn print_error(&self, line: &str) -> io::Result<()>;
}

pub(super) struct Standard;

impl Console for Standard {
    fn print(&self, line: &str) -> io::Result<()> {
        writeln!(io::stdout(), "{line}")
    }

    fn print_error(&self, line: &str) -> io::Result<()> {
        writeln!(io::stderr(), "{line}")
    }
}

/// A console that keeps its lines for a test to read. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct CapturingConsole(Arc<Mutex<Lines>>);

#[derive(Debug, Default)]
struct Lines {
    printed: Vec<String>,
    errors: Vec<String>,
}

impl CapturingConsole {
    /// A console with no lines yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// What was given to [`print`](Console::print).
    pub fn printed(&self) -> Vec<String> {
        self.lines().printed.clone()
    }

    /// What was given to [`print_error`](Console::print_error).
    pub fn errors(&self) -> Vec<String> {
        self.lines().errors.clone()
    }

    fn lines(&self) -> MutexGuard<'_, Lines> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Console for CapturingConsole {
    fn print(&self, line: &str) -> io::Result<()> {
        self.lines().printed.push(line.into());
        Ok(())
    }

    fn print_error(&self, line: &str) -> io::Result<()> {
        self.lines().errors.push(line.into());
        Ok(())
    }
}
