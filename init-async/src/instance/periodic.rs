//! Work that is done again and again.

use std::{sync::Arc, time::Duration};

use super::{Completion, Instance, Reporter, Setback, boxed, typed};
use crate::rt::{self, Instant, catch_panics};

/// The times of a schedule.
#[doc(hidden)]
pub trait Timetable: Send + Sync + 'static {
    /// Up to where the times are accounted for. A change hands it to the next instance, whose times may differ.
    type Position: Send + 'static;

    /// The position of a schedule that begins now.
    fn start(&self) -> Self::Position;

    /// Waits for the first time after `position`, which may have passed. `false` if there is none. It is cancel safe.
    fn due(&self, position: &mut Self::Position) -> impl Future<Output = bool> + Send;

    /// After a run: passes over the times that have come since `position`.
    fn resume(&self, position: &mut Self::Position);
}

struct Period(Duration);

struct Beat {
    /// The last time that fell due, or the beginning. Later ones are whole periods from it.
    origin: Instant,
    idle_since: Instant,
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

    async fn due(&self, beat: &mut Beat) -> bool {
        let into_period = (beat.idle_since - beat.origin).as_nanos() % self.0.as_nanos();
        let left = u64::try_from(into_period)
            .ok()
            .map(|nanos| self.0 - Duration::from_nanos(nanos));
        let Some(next) = left.and_then(|left| beat.idle_since.checked_add(left)) else {
            return false;
        };
        rt::sleep_until(Some(next)).await;
        *beat = Beat {
            origin: next,
            idle_since: next,
        };
        true
    }

    fn resume(&self, beat: &mut Beat) {
        beat.idle_since = Instant::now();
    }
}

/// Holds a schedule's position, and leaves it for the successor however the task ends.
struct Bookmark<P: Send + 'static> {
    position: Option<P>,
    reporter: Reporter,
}

impl<P: Send + 'static> Drop for Bookmark<P> {
    fn drop(&mut self) {
        if let Some(position) = self.position.take() {
            self.reporter.leave_position(Box::new(position));
        }
    }
}

impl<T: ?Sized + Send + Sync + 'static> Instance<T> {
    /// Adds a task that calls `run` each `period`, the first time after one period.
    ///
    /// Runs never overlap, and those that fall due during a long one are left out. A run that fails or panics is
    /// logged and counted, and the next still happens. A stop waits for the run in progress, and begins no other.
    /// A period of zero fails the task.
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
    pub fn on_each<F, Fut>(mut self, timetable: impl Timetable, mut run: F) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw.hooks.add_task(Box::new(|value, stop, reporter| {
            let value = typed::<T>(value);
            Box::pin(async move {
                let inherited = reporter
                    .take_position()
                    .and_then(|position| position.downcast().ok());
                let mut bookmark = Bookmark {
                    position: None,
                    reporter: reporter.clone(),
                };
                let position = bookmark
                    .position
                    .insert(inherited.map_or_else(|| timetable.start(), |position| *position));
                while rt::unless(stop.cancelled(), timetable.due(position)).await == Err(true) {
                    let ran =
                        catch_panics(async { reporter.as_user(boxed(run(value.clone()))).await })
                            .await;
                    timetable.resume(position);
                    if let Err(error) = ran.unwrap_or_else(|panic| Err(panic.into())) {
                        reporter.report(Setback::RunFailed(error))?;
                    }
                }
                Ok(())
            })
        }));
        self
    }
}
