//! Setting a great deal of work going without running far ahead of it.
//!
//! Work that is begun all at once holds a task and a few kilobytes for each part, even if every part is
//! quick. So the task that begins it steps aside after each batch, and stays behind while parts end quickly.

use std::time::{Duration, Instant};

/// How many parts are begun between two turns of other tasks.
const BATCH: usize = 32;

/// With more than this many unfinished, the next batch waits for as long as the credit lasts.
const BACKLOG: usize = 128;

/// What each part that ends adds to the credit. So parts that wait for something hold nothing back.
const EARNED: Duration = Duration::from_micros(20);
const MOST_CREDIT: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Pace {
    begun: usize,
    has_stepped_aside: bool,
    credit: Duration,
    /// When the credit was last drawn on, while a batch waits. Real time, also where Tokio's is paused.
    drawn: Option<Instant>,
}

impl Pace {
    pub(super) fn begin(&mut self) {
        self.begun += 1;
    }

    pub(super) fn end(&mut self) {
        self.credit = MOST_CREDIT.min(self.credit + EARNED);
    }

    pub(super) fn is_batch_full(&self) -> bool {
        self.begun >= BATCH
    }

    /// Whether the next batch may begin. If not, the caller gives other tasks a turn.
    pub(super) fn goes_on(&mut self, unfinished: usize) -> bool {
        let goes_on = std::mem::replace(&mut self.has_stepped_aside, true) && (unfinished <= BACKLOG || !self.draw());
        if goes_on {
            *self = Self { credit: self.credit, ..Self::default() };
        }
        goes_on
    }

    /// Pays for the wait so far, and says whether any credit is left.
    fn draw(&mut self) -> bool {
        let now = Instant::now();
        self.credit = self.credit.saturating_sub(now - self.drawn.replace(now).unwrap_or(now));
        !self.credit.is_zero()
    }
}
