//! Real processes, and real signals.

#![cfg(unix)]

mod environment;
mod examples;
mod orders;
mod process;
mod signals;
