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

struct Line {
    /// The name of the macro of `tracing` that it was logged with.
    level: &'static str,
    message: String,
}

impl Line {
    fn print(self) {
        let Self { level, message } = self;
        let level = if level == "warn" { "warning" } else { level };
        drop(io::stderr().write_all(format!("{level}: {message}\n").as_bytes()));
    }

    fn log(self) {
        let Self { level, message } = self;
        super::log(|| match level {
            "error" => tracing::error!(target: "init_async", "{message}"),
            "warn" => tracing::warn!(target: "init_async", "{message}"),
            _ => tracing::info!(target: "init_async", "{message}"),
        });
    }
}

struct Unheard {
    /// How many registries are being run.
    runs: usize,
    /// The lines that wait for one.
    kept: Vec<Line>,
}

fn state() -> MutexGuard<'static, Unheard> {
    static STATE: Mutex<Unheard> = Mutex::new(Unheard {
        runs: 0,
        kept: Vec::new(),
    });
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn has_subscriber() -> bool {
    !dispatcher::get_default(|it| it.is::<NoSubscriber>())
}

/// If there is no subscriber, this goes to standard error, as soon as a registry is run.
pub(crate) fn unheard(level: &'static str, message: fmt::Arguments<'_>) {
    if has_subscriber() {
        return;
    }
    let line = Line {
        level,
        message: message.to_string(),
    };
    let mut state = state();
    if state.runs > 0 {
        drop(state);
        line.print();
    } else if state.kept.len() < MOST_KEPT {
        state.kept.push(line);
    }
}

/// Gives what has been kept to the subscriber that an outermost component may have installed, or else prints it.
pub(crate) fn pass_on_unheard() {
    if has_subscriber() {
        take_kept().into_iter().for_each(Line::log);
    } else if state().runs > 0 {
        print_kept();
    }
}

fn take_kept() -> Vec<Line> {
    std::mem::take(&mut state().kept)
}

fn print_kept() {
    take_kept().into_iter().for_each(Line::print);
}

/// While one lives, what is unheard goes to standard error, beginning with what has been kept.
pub(crate) struct Printing(());

impl Printing {
    /// With `may_get_subscriber`, what has been kept waits for [`pass_on_unheard`], or for the end of the run.
    pub(crate) fn begin(may_get_subscriber: bool) -> Self {
        state().runs += 1;
        if !may_get_subscriber {
            print_kept();
        }
        Self(())
    }
}

impl Drop for Printing {
    fn drop(&mut self) {
        print_kept();
        state().runs -= 1;
    }
}
