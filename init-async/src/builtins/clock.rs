use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use jiff::{Timestamp, tz::TimeZone};

/// The time of day. For timers, use Tokio's clock, which tests can pause.
pub trait Clock: Send + Sync {
    /// The time now.
    fn now(&self) -> Timestamp;

    /// The time now, in UTC, in a `strftime` format such as `%Y-%m-%d %H:%M`.
    ///
    /// # Errors
    ///
    /// Fails on a malformed format.
    fn format(&self, format: &str) -> Result<String, jiff::Error> {
        self.format_time(self.now(), format)
    }

    /// The same for any time.
    ///
    /// # Errors
    ///
    /// Fails on a malformed format.
    fn format_time(&self, time: Timestamp, format: &str) -> Result<String, jiff::Error> {
        jiff::fmt::strtime::format(format, &time.to_zoned_datetime(TimeZone::UTC))
    }
}

pub(super) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}

/// A clock that moves only when told to. Clones share one time.
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<Mutex<Timestamp>>);

impl ManualClock {
    /// A clock that stands at `now`.
    pub fn new(now: Timestamp) -> Self {
        Self(Arc::new(Mutex::new(now)))
    }

    /// Moves it to `now`.
    pub fn set(&self, now: Timestamp) {
        *self.time() = now;
    }

    /// Moves it forward, at most to [`Timestamp::MAX`].
    pub fn advance(&self, by: Duration) {
        let mut time = self.time();
        *time = time.checked_add(by).unwrap_or(Timestamp::MAX);
    }

    fn time(&self) -> MutexGuard<'_, Timestamp> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        *self.time()
    }
}
