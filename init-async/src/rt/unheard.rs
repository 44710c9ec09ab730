//! Warnings and errors that no `tracing` subscriber is there to hear.
//!
//! Installing a subscriber of our own would keep the application from installing one later, and would end
//! `tracing`'s forwarding to the `log` crate.

use std::{
    fmt,
    io::{self, Write},
    sync::{Mutex, MutexGuard, PoisonError},
};

use tracing::{dispatcher, subscriber::NoSubscriber};

/// Emits a warning or an error. Fields go in brackets, each followed by a comma, and only a subscriber gets them.
macro_rules! report {
    ($level:ident, [$($fields:tt)*], $($message:tt)+) => {
        $crate::rt::log(|| {
            tracing::$level!($($fields)* $($message)+);
            $crate::rt::unheard(stringify!($level), format_args!($($message)+));
        })
    };
    ($level:ident, $($message:tt)+) => {
        report!($level, [], $($message)+)
    };
}

const MOST_KEPT: usize = 100;

struct Unheard {
    /// How many registries are being run.
    runs: usize,
    /// The lines that wait for one.
    kept: Vec<String>,
}

fn state() -> MutexGuard<'static, Unheard> {
    static STATE: Mutex<Unheard> = Mutex::new(Unheard {
        runs: 0,
        kept: Vec::new(),
    });
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// If there is no subscriber, this goes to standard error, as soon as a registry is run.
pub(crate) fn unheard(level: &str, message: fmt::Arguments<'_>) {
    if !dispatcher::get_default(|it| it.is::<NoSubscriber>()) {
        return;
    }
    let line = format!(
        "{}: {message}\n",
        if level == "warn" { "warning" } else { level }
    );
    let mut state = state();
    if state.runs > 0 {
        drop(state);
        print(line);
    } else if state.kept.len() < MOST_KEPT {
        state.kept.push(line);
    }
}

fn print(line: String) {
    drop(io::stderr().write_all(line.as_bytes()));
}

/// While one lives, what is unheard goes to standard error, beginning with what has been kept.
pub(crate) struct Printing(());

impl Printing {
    pub(crate) fn begin() -> Self {
        let mut state = state();
        state.runs += 1;
        let kept = std::mem::take(&mut state.kept);
        drop(state);
        kept.into_iter().for_each(print);
        Self(())
    }
}

impl Drop for Printing {
    fn drop(&mut self) {
        state().runs -= 1;
    }
}
