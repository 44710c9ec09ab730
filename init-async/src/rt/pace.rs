//! Setting a great deal of work going without running far ahead of it.
//!
//! Work that is begun all at once holds a task and a few kilobytes for each part, even if every part is
//! quick. So the task that begins it steps aside after each batch, and stays behind while parts end quickly.

use std::time::{Duration, Instant};

/// The fewest parts that are begun between two turns of other tasks.
const BATCH: u32 = 32;

/// With more than this many unfinished, the next batch waits for as long as the credit lasts.
const BACKLOG: usize = 128;

/// The delay that one part is worth. Each that ends adds it to the credit, so those that wait hold nothing back.
const WORTH: Duration = Duration::from_micros(20);
const MOST_CREDIT: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Pace {
    begun: u32,
    /// How often the batch has been doubled, because other tasks' turns took longer than it was worth.
    doublings: u32,
    credit: Duration,
    /// When it last stepped aside for this batch, and whether that was the first time.
    aside: Option<(Instant, bool)>,
}

impl Pace {
    pub(super) fn begin(&mut self) {
        self.begun += 1;
    }

    pub(super) fn end(&mut self) {
        self.credit = MOST_CREDIT.min(self.credit + WORTH);
    }

    pub(super) fn is_batch_full(&self) -> bool {
        self.begun >> self.doublings >= BATCH
    }

    /// Whether the next batch may begin. If not, the caller gives other tasks a turn. `now` is real
    /// time, also where Tokio's is paused.
    pub(super) fn goes_on(&mut self, unfinished: usize, now: Instant) -> bool {
        let Some((since, is_first)) = self.aside.replace((now, self.aside.is_none())) else { return false };
        if !is_first {
            self.credit = self.credit.saturating_sub(now - since);
        } else if now - since > WORTH * self.begun {
            self.doublings += 1;
        } else {
            self.doublings = self.doublings.saturating_sub(1);
        }
        let goes_on = unfinished <= BACKLOG || self.credit.is_zero();
        if goes_on {
            (self.begun, self.aside) = (0, None);
        }
        goes_on
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The delay in beginning 100,000 parts, of which one in `one_in` ends, if other tasks' turns take `turn`.
    fn delay(turn: Duration, one_in: usize) -> Duration {
        let (mut pace, began) = (Pace::default(), Instant::now());
        let mut now = began;
        for count in 1..=100_000 {
            pace.begin();
            if count % one_in == 0 {
                pace.end();
            }
            while pace.is_batch_full() && !pace.goes_on(count - count / one_in, now) {
                now += turn;
            }
        }
        now - began
    }

    #[test]
    fn the_delay_is_what_the_parts_are_worth_however_busy_the_runtime_is() {
        let turn = Duration::from_micros(1);
        assert_eq!(delay(turn, usize::MAX), turn * (100_000 / BATCH));
        assert!((WORTH * 49_000..WORTH * 51_000).contains(&delay(turn, 2)));
        // Batches of 32 would take 156 s.
        assert!(delay(Duration::from_millis(50), usize::MAX) < Duration::from_secs(3));
    }
}
