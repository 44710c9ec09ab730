//! Real processes, and real signals.

#![cfg(unix)]

mod examples;
mod orders;
mod process;
mod signals;
