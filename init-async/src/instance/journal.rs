//! Where a task writes down its jobs, for listings, metrics and troubles.

use std::{sync::Arc, time::SystemTime};

use tokio::sync::Notify;

use super::Outcome;
use crate::error::{BoxError, Error};

/// What makes the jobs of a journal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Consumer,
    /// A component that is nothing but a schedule.
    Scheduled,
    /// A schedule that is attached to an instance.
    Periodic,
}

/// The record of one task's jobs. Its troubles and its next run go when it is dropped, and its counts stay.
pub(crate) trait Journal: Send + Sync {
    /// Notes that a job begins, and gives the number to end it by.
    fn begin(&self) -> usize;

    /// Counts a job, and logs its error.
    fn end(&self, number: usize, outcome: Outcome, error: Option<BoxError>);

    fn settle_failed(&self, error: BoxError);

    /// Notes when a schedule runs next.
    fn expect(&self, next: Option<SystemTime>);

    /// Notes that the run in progress has lasted into the schedule's next time.
    fn overran(&self);

    /// Is notified when somebody asks for a run of the schedule besides its times.
    fn extra_run(&self) -> &Notify;

    /// The error of a schedule's last run.
    fn failure(&self) -> Option<Error>;

    /// Takes that error over from the task's predecessor.
    fn inherit(&self, failure: Option<Error>);
}

/// A job in progress. It counts as dropped unless it is ended.
pub(crate) struct Entry<'a> {
    journal: &'a dyn Journal,
    number: Option<usize>,
}

impl<'a> Entry<'a> {
    pub(crate) fn begin(journal: &'a Arc<dyn Journal>) -> Self {
        Self {
            journal: &**journal,
            number: Some(journal.begin()),
        }
    }

    pub(crate) fn end(mut self, outcome: Outcome, error: Option<BoxError>) {
        if let Some(number) = self.number.take() {
            self.journal.end(number, outcome, error);
        }
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            self.journal.end(number, Outcome::Dropped, None);
        }
    }
}
