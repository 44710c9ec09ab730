//! Time limits.

use std::{
    sync::{OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use init_core::Tag;

use super::trace;
use crate::rt::{self, AtomicUsize, Instant};

/// What is left to stop at the overall deadline shares this much more.
const GRACE: Duration = Duration::from_secs(2);

/// Something that is still running after this long is named in a warning.
pub(crate) const SLOW: Duration = Duration::from_secs(5);

const DEFAULT_RETIRE_TIMEOUT: Duration = Duration::from_secs(600);

/// How long to wait, past a limit, for a task that has been aborted or has its own timer. Only a
/// blocked thread makes this run out.
pub(crate) const SLACK: Duration = Duration::from_millis(100);

/// The registry's settings for time and signals. `None` is no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) activation: Option<Duration>,
    pub(crate) dispose: Option<Duration>,
    pub(crate) is_dispose_chosen: bool,
    /// The outer `None` says that the program has not chosen one.
    pub(crate) chosen_retire: Option<Option<Duration>>,
    pub(crate) shutdown: Option<Duration>,
    pub(crate) health: Option<Duration>,
    pub(crate) exit: Option<Duration>,
    pub(crate) drain_delay: Duration,
    /// How often the sources are read, if they are watched.
    pub(crate) watch_period: Option<Duration>,
    pub(crate) reloads_on_sighup: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            activation: Some(Duration::from_secs(60)),
            dispose: Some(Duration::from_secs(10)),
            is_dispose_chosen: false,
            chosen_retire: None,
            shutdown: Some(Duration::from_secs(25)),
            health: Some(Duration::from_millis(800)),
            exit: None,
            drain_delay: Duration::ZERO,
            watch_period: None,
            reloads_on_sighup: false,
        }
    }
}

impl Limits {
    /// How long replaced instances may stay in use. A program that has chosen only a dispose timeout keeps that.
    pub(crate) fn retire(&self) -> Option<Duration> {
        let unchosen = if self.is_dispose_chosen {
            self.dispose
        } else {
            Some(DEFAULT_RETIRE_TIMEOUT)
        };
        self.chosen_retire.unwrap_or(unchosen)
    }
}

pub(crate) struct Clock {
    built: Instant,
    pub(crate) limits: Limits,
    shutdown_deadline: OnceLock<Option<Instant>>,
    /// How many layers after the current one have work, and so a right to some of the grace period.
    later_layers: AtomicUsize,
}

impl Clock {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            built: Instant::now(),
            limits,
            shutdown_deadline: OnceLock::new(),
            later_layers: AtomicUsize::new(0),
        }
    }

    /// The time since the registry was built.
    pub(crate) fn now(&self) -> Duration {
        self.built.elapsed()
    }

    /// The deadline of the shutdown, which begins with the first call.
    pub(crate) fn begin_shutdown(&self) -> Option<Instant> {
        *self
            .shutdown_deadline
            .get_or_init(|| after(self.limits.shutdown))
    }

    pub(crate) fn set_later_layers(&self, count: usize) {
        self.later_layers.store(count, Relaxed);
    }

    /// The deadline for a step of stopping that begins now. `steps` counts it and those that must
    /// follow it within its layer.
    pub(crate) fn stop_deadline(&self, timeout: Option<Duration>, steps: usize) -> Deadline {
        let own = Deadline::after(timeout);
        let overall = self
            .shutdown_deadline
            .get()
            .copied()
            .flatten()
            .map(|deadline| {
                let left = (deadline + GRACE).saturating_duration_since(own.began.max(deadline));
                let shares = u32::try_from(self.later_layers.load(Relaxed) + steps.max(1))
                    .unwrap_or(u32::MAX);
                deadline.max(own.began + left / shares)
            });
        Deadline {
            limit: earliest(own.limit, overall),
            ..own
        }
    }
}

/// When a wait began, and when it must end.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    pub(crate) began: Instant,
    pub(crate) limit: Option<Instant>,
}

impl Deadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self::from(Instant::now(), timeout)
    }

    /// A timeout too long to represent is no limit.
    pub(crate) fn from(began: Instant, timeout: Option<Duration>) -> Self {
        // Leaves room for the slack and for Tokio's rounding.
        let timeout = timeout.filter(|timeout| timeout.as_secs() < u64::from(u32::MAX));
        Self {
            began,
            limit: timeout.and_then(|timeout| began.checked_add(timeout)),
        }
    }

    /// The limit for one who waits for work that keeps this deadline itself.
    pub(crate) fn with_slack(self) -> Option<Instant> {
        self.limit.map(|limit| limit + SLACK)
    }

    /// Completes at the limit, with a warning on the way if that is far off. `role` is what is
    /// running: "the provider", say.
    pub(crate) async fn passed(self, role: &str, name: &Tag) {
        let slow = Some(self.began + SLOW);
        if earliest(slow, self.limit) != self.limit {
            rt::sleep_until(slow).await;
            trace::slow(role, name, SLOW);
        }
        rt::sleep_until(self.limit).await;
    }
}

/// `timeout` from now.
pub(crate) fn after(timeout: Option<Duration>) -> Option<Instant> {
    Deadline::after(timeout).limit
}

pub(crate) fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

/// The time since `began`, as people would say it.
pub(crate) fn rounded(began: Instant) -> Duration {
    Duration::from_millis(u64::try_from(began.elapsed().as_millis()).unwrap_or(u64::MAX))
}
