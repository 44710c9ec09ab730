//! Periodic work at the times of a cron expression.

mod position;

use std::{sync::Arc, time::SystemTime};

use croner::{
    JobType,
    parser::{CronParser, FixedTimeRule},
};
use jiff::{Timestamp, ZonedDateTime, tz::TimeZone};
use position::{Next, Position, Reading};

use crate::{Completion, Error, Instance, Problem, ProblemKind, Schedule, Timetable, Upcoming};

/// A cron expression in a time zone (feature `cron`).
///
/// It has five fields, from the minute to the day of the week, or six with the second first. A step may follow a
/// single value, so `5/15` is `5-59/15`. Unless the day or the day of the week is a plain `*`, either may match.
///
/// On a day when the clocks change, a fixed time that is skipped runs at the end of the gap, and one that comes
/// twice runs the first time. An expression with a `*` or a step in its time of day goes by the time that really passes.
///
/// When the system's clock is set, or the machine is suspended, jobs behave as under cron(8):
///
/// | The clock jumps | A job with fixed times | A job with a `*` or a step |
/// |---|---|---|
/// | Forward, by up to three hours | Runs once, if it missed a time | The same, up to five minutes; beyond, it waits for its next time |
/// | Back, by less than three hours | Repeats no time | Goes by the new time, if that is a minute or more earlier |
/// | Further, either way | Goes by the new time | Goes by the new time |
///
/// In a test, it follows Tokio's paused clock from the real time of day on. So sleeping for a day runs a daily job once.
#[derive(Clone, Debug)]
pub struct Cron {
    pattern: Arc<croner::Cron>,
    zone: TimeZone,
}

impl Cron {
    /// Reads `expression` for the IANA zone of this name, such as `Europe/Berlin` or `UTC`.
    ///
    /// # Errors
    ///
    /// Fails if the expression is malformed or never matches, or the zone is unknown.
    pub fn new(expression: &str, zone: &str) -> Result<Self, Error> {
        let invalid =
            |title: String, help: &str| Problem::new(ProblemKind::Invalid, title).with_help(help);
        let fields = "write the minute, hour, day, month and day of the week, as in \"30 2 * * MON-FRI\", or six fields with the second first";
        let parser = CronParser::builder()
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .sloppy_ranges(true)
            .build();
        let pattern = parser.parse(expression).map_err(|error| {
            let title = format!("{expression:?} is not a cron expression");
            match bad_field(&parser, expression) {
                Some((text, name, values)) => invalid(
                    format!("{title}: {text:?} is no {name}"),
                    &format!("the {name} takes {values}, with `*`, lists such as `1,3`, ranges such as `1-3` and steps such as `*/2`"),
                ),
                None => invalid(format!("{title}: {error}"), fields),
            }
        })?;
        let zone = TimeZone::get(zone).map_err(|_| {
            invalid(
                format!("there is no time zone {zone:?}"),
                "use an IANA name, such as \"Europe/Berlin\" or \"UTC\"",
            )
        })?;
        let cron = Self {
            pattern: pattern.into(),
            zone,
        };
        match cron.next_after(Timestamp::now()) {
            Some(_) => Ok(cron),
            None => Err(invalid(
                format!("the cron expression {expression:?} never matches"),
                fields,
            )
            .into()),
        }
    }

    fn has_fixed_times(&self) -> bool {
        self.pattern.determine_job_type() == JobType::FixedTime
    }

    /// Its first time after `time`, if it has one.
    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        Some(
            self.pattern
                .find_next_occurrence(&ZonedDateTime::new(time, self.zone.clone()), false)
                .ok()?
                .timestamp(),
        )
    }
}

/// The fields of an expression, each with its values.
const FIELDS: [(&str, &str); 6] = [
    ("second", "0 to 59"),
    ("minute", "0 to 59"),
    ("hour", "0 to 23"),
    ("day", "1 to 31"),
    ("month", "1 to 12, or JAN to DEC"),
    ("day of the week", "0 to 7, or SUN to SAT"),
];

/// The first field that is refused even among stars: its text, its name and its values.
fn bad_field<'a>(parser: &CronParser, expression: &'a str) -> Option<(&'a str, &'a str, &'a str)> {
    let texts: Vec<_> = expression.split_whitespace().collect();
    let fields = match texts.len() {
        5 => &FIELDS[1..],
        6 => &FIELDS,
        _ => return None,
    };
    let at = (0..texts.len()).find(|&at| {
        let mut alone = vec!["*"; texts.len()];
        alone[at] = texts[at];
        parser.parse(&alone.join(" ")).is_err()
    })?;
    let (name, values) = fields[at];
    Some((texts[at], name, values))
}

impl<T: ?Sized + Send + Sync + 'static> Instance<T> {
    /// Like [`every`](Self::every), at the times of `cron` (feature `cron`).
    ///
    /// ```
    /// # use init_async::{Cron, Error, Instance};
    /// # struct Reports; impl Reports { async fn send(&self) {} }
    /// async fn reports() -> Result<Instance<Reports>, Error> {
    ///     let nightly = Cron::new("30 2 * * *", "Europe/Berlin")?;
    ///     Ok(Instance::new(Reports).cron(nightly, |reports| async move { reports.send().await }))
    /// }
    /// ```
    pub fn cron<F, Fut>(self, cron: Cron, run: F) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.on_each(cron, run)
    }
}

impl Schedule {
    /// Runs at the times of `cron` (feature `cron`).
    pub fn cron(cron: Cron) -> Self {
        Self::of(cron)
    }
}

impl Timetable for Cron {
    type Position = Position;

    fn start(&self) -> Position {
        Position::at(Reading::take())
    }

    fn upcoming(&self, position: &Position) -> Option<Upcoming> {
        position.upcoming(self, Reading::take())
    }

    async fn due(&self, position: &mut Position) -> Option<SystemTime> {
        loop {
            match position.advance(self, Reading::take()) {
                Next::Run(time) => return time.try_into().ok(),
                Next::Sleep(time) => tokio::time::sleep(time).await,
                Next::End => return None,
            }
        }
    }

    fn resume(&self, position: &mut Position) {
        position.pass(Reading::take());
    }

    fn time_after(&self, time: SystemTime) -> Option<SystemTime> {
        self.next_after(time.try_into().ok()?)?.try_into().ok()
    }

    fn catch_up(&self, time: SystemTime, now: SystemTime) -> SystemTime {
        time.max(now)
    }
}
