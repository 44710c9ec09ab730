//! Work that is done again and again.

use std::{
    future::pending,
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{
    Completion, Entry, Instance, Journal, Outcome, Reporter, Work, boxed,
    shared_schedule::SharedSchedule,
};
use crate::{
    error::Error,
    rt::{self, Instant, catch_panics},
};

/// The times of a schedule.
#[doc(hidden)]
pub trait Timetable: Send + Sync {
    /// Up to where the times are accounted for. A change hands it to the next instance, whose times may differ.
    type Position: Send + 'static;

    /// The position of a schedule that begins now.
    fn start(&self) -> Self::Position;

    /// The first time after `position`, which may have passed.
    fn upcoming(&self, position: &Self::Position) -> Option<Upcoming>;

    /// Waits for that time, if there is one, and gives it. It is cancel safe.
    fn due(&self, position: &mut Self::Position)
    -> impl Future<Output = Option<SystemTime>> + Send;

    /// Passes over the times that have come since `position`.
    fn resume(&self, position: &mut Self::Position);

    /// Comes just before each run, and is not cancelled. `false` ends the schedule instead.
    fn claim(&self) -> impl Future<Output = bool> + Send {
        async { true }
    }

    /// For replicas, whose position is a plain time: the first time after it.
    fn time_after(&self, time: SystemTime) -> Option<SystemTime>;

    /// Moves such a position past all times up to `now`.
    fn catch_up(&self, time: SystemTime, now: SystemTime) -> SystemTime;
}

/// A time of a schedule.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Upcoming {
    /// By the wall clock.
    pub time: SystemTime,
    /// How far off it is by Tokio's clock, which a test may have moved.
    pub left: Duration,
}

impl Upcoming {
    /// `None` if the wall clock cannot express it.
    pub(super) fn at(instant: Instant) -> Option<Self> {
        let now = Instant::now();
        let wall = SystemTime::now();
        let left = instant.saturating_duration_since(now);
        let late = now.saturating_duration_since(instant);
        let time = wall.checked_add(left)?.checked_sub(late)?;
        Some(Self { time, left })
    }
}

pub(crate) struct Period(pub(crate) Duration);

pub(crate) struct Beat {
    /// The last time that fell due, or the beginning. Later ones are whole periods from it.
    origin: Instant,
    idle_since: Instant,
}

impl Period {
    fn next(&self, beat: &Beat) -> Option<Instant> {
        let idle = (beat.idle_since - beat.origin).as_nanos();
        let into_period = u64::try_from(idle.checked_rem(self.0.as_nanos())?).ok()?;
        let left = self.0 - Duration::from_nanos(into_period);
        beat.idle_since.checked_add(left)
    }
}

impl Timetable for Period {
    type Position = Beat;

    fn start(&self) -> Beat {
        let now = Instant::now();
        Beat {
            origin: now,
            idle_since: now,
        }
    }

    fn upcoming(&self, beat: &Beat) -> Option<Upcoming> {
        Upcoming::at(self.next(beat)?)
    }

    async fn due(&self, beat: &mut Beat) -> Option<SystemTime> {
        let next = self.next(beat)?;
        rt::sleep_until(Some(next)).await;
        *beat = Beat {
            origin: next,
            idle_since: next,
        };
        Some(Upcoming::at(next)?.time)
    }

    fn resume(&self, beat: &mut Beat) {
        beat.idle_since = Instant::now();
    }

    fn time_after(&self, time: SystemTime) -> Option<SystemTime> {
        time.checked_add(self.0)
    }

    fn catch_up(&self, time: SystemTime, now: SystemTime) -> SystemTime {
        let passed = now.duration_since(time).unwrap_or_default();
        let into_period = passed.as_nanos().checked_rem(self.0.as_nanos());
        let into_period = into_period.and_then(|nanos| u64::try_from(nanos).ok());
        time + (passed - into_period.map_or(passed, Duration::from_nanos))
    }
}

/// How far a schedule has come. A change hands it from one instance to the next.
struct Standing<P> {
    position: P,
    /// The time of the first run, if that was chosen and has not come. The timetable begins after it.
    first: Option<Instant>,
    /// The error of the last run, while this is on its way to the next instance.
    failure: Option<Error>,
}

/// A delay that is as good as for ever, and still fits in an `Instant`.
const LONGEST_DELAY: Duration = Duration::from_secs(u32::MAX as u64);

impl<P> Standing<P> {
    fn start(timetable: &impl Timetable<Position = P>, first_after: Option<Duration>) -> Self {
        Self {
            position: timetable.start(),
            first: first_after.map(|delay| Instant::now() + delay.min(LONGEST_DELAY)),
            failure: None,
        }
    }

    fn upcoming(&self, timetable: &impl Timetable<Position = P>) -> Option<Upcoming> {
        match self.first {
            Some(first) => Upcoming::at(first),
            None => timetable.upcoming(&self.position),
        }
    }

    async fn due(&mut self, timetable: &impl Timetable<Position = P>) -> Option<SystemTime> {
        let Some(first) = self.first else {
            return timetable.due(&mut self.position).await;
        };
        rt::sleep_until(Some(first)).await;
        *self = Self::start(timetable, None);
        Some(Upcoming::at(first)?.time)
    }
}

/// Holds a schedule's progress, and leaves it for the successor however the task ends.
struct Bookmark<'a, P: Send + 'static> {
    progress: Option<Standing<P>>,
    reporter: &'a Reporter,
    journal: &'a dyn Journal,
}

impl<P: Send + 'static> Drop for Bookmark<'_, P> {
    fn drop(&mut self) {
        if let Some(mut progress) = self.progress.take() {
            progress.failure = self.journal.failure();
            self.reporter.leave_position(Box::new(progress));
        }
    }
}

/// Awaits `run` at each time of `timetable`, until `stopped` completes. `run` writes its own entry in the journal.
pub(crate) async fn keep_schedule<T: Timetable, Run: Future<Output = ()>>(
    timetable: &T,
    first_after: Option<Duration>,
    stopped: impl Future<Output = ()>,
    reporter: &Reporter,
    journal: &dyn Journal,
    run: impl FnMut(SystemTime) -> Run,
) {
    let Some(times) = reporter.shared_times() else {
        return follow(timetable, first_after, stopped, reporter, journal, run).await;
    };
    if let Some(shared) = SharedSchedule::join(timetable, first_after, times).await {
        follow(&shared, None, stopped, reporter, journal, run).await;
    }
}

async fn follow<T: Timetable, Run: Future<Output = ()>>(
    timetable: &T,
    first_after: Option<Duration>,
    stopped: impl Future<Output = ()>,
    reporter: &Reporter,
    journal: &dyn Journal,
    mut run: impl FnMut(SystemTime) -> Run,
) {
    let inherited = reporter.take_position().and_then(|it| it.downcast().ok());
    let progress = inherited.map_or_else(|| Standing::start(timetable, first_after), |it| *it);
    let mut bookmark = Bookmark {
        progress: None,
        reporter,
        journal,
    };
    let progress = bookmark.progress.insert(progress);
    journal.inherit(progress.failure.take());
    let mut stopped = pin!(stopped);
    loop {
        journal.expect(progress.upcoming(timetable).map(|next| next.time));
        let woken = rt::unless(progress.due(timetable), journal.extra_run().notified());
        let planned = match rt::unless(&mut stopped, woken).await {
            Err(Ok(Some(planned))) => planned,
            // An extra run leaves the position alone, so a time that falls in it is run afterwards.
            Err(Err(())) if timetable.claim().await => {
                run(SystemTime::now()).await;
                continue;
            }
            _ => return,
        };
        // A run that begins late stands for all the times that have passed.
        timetable.resume(&mut progress.position);
        if !timetable.claim().await {
            return;
        }
        let next = progress.upcoming(timetable);
        journal.expect(next.map(|next| next.time));
        let overrun_at = next.and_then(|next| Instant::now().checked_add(next.left));
        let watch = async {
            rt::sleep_until(overrun_at).await;
            journal.overran();
            pending().await
        };
        rt::either(run(planned), watch).await;
        timetable.resume(&mut progress.position);
    }
}

impl<T: ?Sized + Send + Sync + 'static> Instance<T> {
    /// Adds a task that calls `run` each `period`, the first time after one period.
    ///
    /// Runs never overlap, and those that fall due during a long one are left out. A run that fails or panics is
    /// logged and counted, and the next still happens. Either is a [trouble](crate::Trouble), which leaves the registry
    /// ready. A stop waits for the run in progress, and begins no other. A period of zero fails the task.
    ///
    /// Nothing runs before the provider has, so make the component [eager](crate::Component::eager) unless one that starts
    /// needs it. `build()` calls no provider, and so cannot see this call. It warns of a component that nothing starts only
    /// if that provides `()`, runs on one replica, or has its `every` in the attribute.
    ///
    /// For a request scope in each run, use [`Component::scheduled`](crate::Component::scheduled).
    ///
    /// The schedule belongs to the component. A change lets the run in progress finish, the next instance keeps the
    /// times of the last, and one that falls in between is run once.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use init_async::Instance;
    /// # struct Cache; impl Cache { async fn expire(&self) {} }
    /// let cache = Instance::new(Cache).every(Duration::from_secs(60), |cache| async move { cache.expire().await });
    /// ```
    pub fn every<F, Fut>(self, period: Duration, run: F) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        if period.is_zero() {
            return self.with_task(async |_, _| {
                Err("the period of `every` is zero; give it a longer one")
            });
        }
        self.on_each(Period(period), run)
    }

    /// Like [`every`](Self::every), with a run at each time of `timetable`.
    #[doc(hidden)]
    pub fn on_each<F, Fut>(self, timetable: impl Timetable + 'static, mut run: F) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.with_reporting_task(|value, stop, reporter| {
            Box::pin(async move {
                let journal = reporter.journal(Work::Periodic);
                let run = |_| {
                    let entry = Entry::begin(&journal);
                    let begun = rt::catch_panic(|| reporter.as_user(boxed(run(value.clone()))));
                    async move {
                        let ran = async { catch_panics(begun?).await }.await;
                        match ran.unwrap_or_else(|panic| Err(panic.into())) {
                            Ok(()) => entry.end(Outcome::Succeeded, None),
                            Err(error) => entry.end(Outcome::Failed, Some(error)),
                        }
                    }
                };
                keep_schedule(
                    &timetable,
                    None,
                    stop.cancelled(),
                    &reporter,
                    &*journal,
                    run,
                )
                .await;
                Ok(())
            })
        })
    }
}
