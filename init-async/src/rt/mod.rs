//! Every lock, atomic, thread-local, spawn and timer that the kernel uses, so that a model checker
//! can stand in for them, and the few ways in which it combines futures.

#[cfg_attr(not(init_shuttle), path = "real.rs")]
#[cfg_attr(init_shuttle, path = "model.rs")]
mod platform;
#[macro_use]
mod unheard;
mod unwind;
mod waiting;

use std::sync::PoisonError;

pub(crate) use platform::{
    Nearby, Runtime, blocking, sleep_until,
    sync::{
        MutexGuard,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    thread_local, yield_now,
};
pub(crate) use tokio::time::Instant;
pub(crate) use unheard::{Printing, pass_on_unheard, unheard};
pub(crate) use unwind::{Panic, Quiet, catch_panic, catch_panics, log};
pub(crate) use waiting::{
    concurrently, either, in_order, poll_once, poll_unless, unless, until, within, within_budget,
};

pub(crate) type Boxed<T> = futures_util::future::BoxFuture<'static, T>;

/// A mutex without poisoning. No user code runs under one, so no panic leaves its data half changed.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(platform::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(platform::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
