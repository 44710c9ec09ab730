//! A schedule whose times are shared among replicas.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use super::{Timetable, Upcoming};
use crate::rt::{self, Instant, Mutex};

/// How far a schedule has come, on all replicas together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reached {
    /// It has never run, and its first run was chosen to be at this time.
    FirstAt(SystemTime),
    /// Its times up to this one have been taken or passed over.
    UpTo(SystemTime),
}

/// Where replicas keep how far one schedule has come.
#[async_trait]
pub(crate) trait SharedTimes: Send + Sync {
    /// The time by the clock that the replicas share.
    fn now(&self) -> SystemTime;

    fn load(&self) -> Option<Reached>;

    /// `false` says that this replica is losing its lease, and may run nothing more.
    async fn store(&self, reached: Reached) -> bool;
}

/// Follows a timetable by the shared clock, from where the last holder of the lease left it.
pub(super) struct SharedSchedule<'a, T> {
    timetable: &'a T,
    times: &'a dyn SharedTimes,
    reached: Mutex<Reached>,
}

impl<'a, T: Timetable> SharedSchedule<'a, T> {
    /// A new schedule's beginning is stored too, or replicas that never last for a period would never run it.
    pub(super) async fn join(
        timetable: &'a T,
        first_after: Option<Duration>,
        times: &'a dyn SharedTimes,
    ) -> Option<Self> {
        let stored = times.load();
        let reached = match (stored, first_after) {
            (Some(reached), _) => reached,
            (None, Some(delay)) => Reached::FirstAt(times.now().checked_add(delay)?),
            (None, None) => Reached::UpTo(times.now()),
        };
        if stored.is_none() && !times.store(reached).await {
            return None;
        }
        Some(Self {
            timetable,
            times,
            reached: Mutex::new(reached),
        })
    }

    /// The next time by the shared clock, and by this process's.
    fn next(&self) -> Option<(SystemTime, Instant)> {
        let time = match *self.reached.lock() {
            Reached::FirstAt(time) => time,
            Reached::UpTo(time) => self.timetable.time_after(time)?,
        };
        let left = time.duration_since(self.times.now()).unwrap_or_default();
        Some((time, Instant::now().checked_add(left)?))
    }
}

/// It hands no position to its successor in a change, since another replica may hold the lease in between.
impl<T: Timetable> Timetable for SharedSchedule<'_, T> {
    type Position = ();

    fn start(&self) {}

    fn upcoming(&self, (): &()) -> Option<Upcoming> {
        Upcoming::at(self.next()?.1)
    }

    async fn due(&self, (): &mut ()) -> Option<SystemTime> {
        let (time, instant) = self.next()?;
        rt::sleep_until(Some(instant)).await;
        *self.reached.lock() = Reached::UpTo(time);
        Some(time)
    }

    fn resume(&self, (): &mut ()) {
        if let Reached::UpTo(time) = &mut *self.reached.lock() {
            *time = self.timetable.catch_up(*time, self.times.now());
        }
    }

    async fn claim(&self) -> bool {
        let reached = *self.reached.lock();
        self.times.store(reached).await
    }

    fn time_after(&self, time: SystemTime) -> Option<SystemTime> {
        self.timetable.time_after(time)
    }

    fn catch_up(&self, time: SystemTime, now: SystemTime) -> SystemTime {
        self.timetable.catch_up(time, now)
    }
}
