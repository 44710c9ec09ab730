//! Which times of a cron expression are due, by a wall clock that may be set or suspended. The rules are cron(8)'s.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::Cron;
use crate::Upcoming;

/// The wall clock may be set, or the machine suspended, during a wait. It is read again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// A clock that moves this far either way was wrong before, so the new time simply holds.
const CORRECTION: SignedDuration = SignedDuration::from_hours(3);

/// A job with a wildcard is run late after a gap of up to this long. After a longer one it waits for its next time.
const DELAY: SignedDuration = SignedDuration::from_mins(5);

/// A time that is less than this long ago is still now, and a step back that is shorter repeats nothing.
const MINUTE: SignedDuration = SignedDuration::from_mins(1);

/// One look at the clocks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    /// The system's wall clock, by which jumps are measured.
    wall: Timestamp,
    /// The same, moved by as much as a test has moved Tokio's paused clock. Jobs fall due by this.
    now: Timestamp,
}

impl Reading {
    pub(super) fn take() -> Self {
        // In this order, a pause between the readings cannot make a job early.
        let wall = Timestamp::now();
        let tokio = tokio::time::Instant::now().into_std();
        let real = std::time::Instant::now();
        let now = wall
            .checked_add(tokio.saturating_duration_since(real))
            .and_then(|it| it.checked_sub(real.saturating_duration_since(tokio)));
        Self {
            wall,
            now: now.unwrap_or(wall),
        }
    }
}

/// How far a schedule has come.
#[derive(Debug)]
pub struct Position {
    /// Each time up to this one has been run or passed over.
    reached: Timestamp,
    /// The wall clock at the last reading.
    wall: Timestamp,
}

/// What a schedule is to do next.
#[derive(Debug, PartialEq)]
pub(super) enum Next {
    Run(Timestamp),
    Sleep(Duration),
    End,
}

impl Position {
    pub(super) fn at(reading: Reading) -> Self {
        Self {
            reached: reading.now,
            wall: reading.wall,
        }
    }

    /// Passes over all times up to `reading`.
    pub(super) fn pass(&mut self, reading: Reading) {
        self.reached = self.reached.max(reading.now);
        self.wall = reading.wall;
    }

    pub(super) fn upcoming(&self, cron: &Cron, reading: Reading) -> Option<Upcoming> {
        let next = cron.next_after(self.reached)?;
        Some(Upcoming {
            time: next.try_into().ok()?,
            left: Duration::try_from(next.duration_since(reading.now)).unwrap_or_default(),
        })
    }

    /// Moves on to `reading`. However many times have passed, they make one run.
    pub(super) fn advance(&mut self, cron: &Cron, reading: Reading) -> Next {
        let (most_back, most_forward) = if cron.has_fixed_times() {
            (CORRECTION, CORRECTION)
        } else {
            (MINUTE, DELAY)
        };
        let now = reading.now;
        if self.reached.duration_since(now) >= most_back {
            self.reached = now;
        } else if reading.wall.duration_since(self.wall) > most_forward {
            self.reached = self.reached.max(now.checked_sub(MINUTE).unwrap_or(now));
        }
        let next = cron.next_after(self.reached);
        self.pass(reading);
        match next {
            Some(next) if next <= now => Next::Run(next),
            Some(next) => Next::Sleep(next.duration_since(now).unsigned_abs().min(LONGEST_SLEEP)),
            None => Next::End,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Timestamp {
        format!("2030-01-{text}Z").parse().unwrap()
    }

    /// The runs of a job whose wall clock passes through each span in turn, and jumps from one to the next.
    fn runs(expression: &str, spans: &[(&str, &str)]) -> Vec<String> {
        let cron = Cron::new(expression, "UTC").unwrap();
        let reading = |now| Reading { wall: now, now };
        let mut position = Position::at(reading(time(spans[0].0)));
        let mut runs = Vec::new();
        for (from, until) in spans {
            let mut now = time(from);
            while now <= time(until) {
                match position.advance(&cron, reading(now)) {
                    Next::Run(_) => runs.push(now.strftime("%dT%H:%M").to_string()),
                    Next::Sleep(time) => now = now.checked_add(time).unwrap(),
                    Next::End => break,
                }
            }
        }
        runs
    }

    #[test]
    fn a_job_with_a_wildcard_follows_a_clock_that_is_set_back() {
        for hour in ["11", "02"] {
            let [from, first, second] =
                ["00", "01", "02"].map(|minute| format!("01T{hour}:{minute}"));
            let spans = [("01T12:00", "01T12:01"), (&*from, &*second)];
            assert_eq!(runs("* * * * *", &spans), ["01T12:01", &first, &second]);
        }
    }

    #[test]
    fn a_step_back_of_seconds_repeats_no_run() {
        let spans = [("01T12:00", "01T12:01"), ("01T12:00:55", "01T12:02")];
        assert_eq!(runs("* * * * *", &spans), ["01T12:01", "01T12:02"]);
    }

    #[test]
    fn a_fixed_time_is_repeated_only_after_a_correction() {
        let back_to = |time| {
            runs(
                "30 2 * * *",
                &[("02T02:00", "02T03:00"), (time, "03T03:00")],
            )
        };
        assert_eq!(back_to("02T01:00"), ["02T02:30", "03T02:30"]);
        assert_eq!(back_to("01T23:00"), ["02T02:30", "02T02:30", "03T02:30"]);
    }

    #[test]
    fn a_fixed_time_is_made_up_for_unless_the_jump_is_a_correction() {
        let resumed_at = |time| {
            runs(
                "30 2 * * *",
                &[("01T01:00", "01T02:00"), (time, "02T03:00")],
            )
        };
        assert_eq!(resumed_at("01T04:00"), ["01T04:00", "02T02:30"]);
        assert_eq!(resumed_at("01T12:00"), ["02T02:30"]);
        assert_eq!(resumed_at("02T02:30:20"), ["02T02:30"]);
    }

    #[test]
    fn a_job_with_a_wildcard_is_made_up_for_only_after_a_short_delay() {
        let resumed_at = |time| runs("0 * * * *", &[("01T01:50", "01T01:59"), (time, "01T03:00")]);
        assert_eq!(resumed_at("01T02:03"), ["01T02:03", "01T03:00"]);
        assert_eq!(resumed_at("01T02:20"), ["01T03:00"]);
    }
}
