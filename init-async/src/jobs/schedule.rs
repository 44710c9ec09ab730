//! Jobs that come from a clock.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use init_core::Descriptor;
use tokio_util::sync::CancellationToken;

use super::{
    handler,
    runner::Runner,
    worker::{Feed, Worker, invalid},
};
use crate::{
    component::Component,
    inject::{Callable, Dependency},
    instance::{Asynchronous, Completion, Period, Reporter, Timetable, Work, keep_schedule},
};

/// When a [scheduled](Component::scheduled) component runs.
///
/// Runs never overlap, and the times that come during a long one are left out.
#[derive(Clone)]
#[must_use]
pub struct Schedule {
    /// Makes the task, given `first_after`.
    feed: Arc<dyn Fn(Option<Duration>) -> Feed + Send + Sync>,
    has_no_period: bool,
    first_after: Option<Duration>,
    timeout: Option<Duration>,
}

/// What the scope of a [scheduled](Component::scheduled) run is given.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ScheduledTime {
    /// The time that the run is for. It may begin later.
    pub planned: SystemTime,
}

impl Schedule {
    /// Runs each `period`, the first time after one period. A period of zero fails `build()`.
    pub fn every(period: Duration) -> Self {
        Self {
            has_no_period: period.is_zero(),
            ..Self::of(Period(period))
        }
    }

    /// Runs at each time of `timetable`.
    #[doc(hidden)]
    pub fn of(timetable: impl Timetable + 'static) -> Self {
        let timetable = Arc::new(timetable);
        let feed = move |first_after| -> Feed {
            let timetable = timetable.clone();
            Box::new(move |runner, stop, reporter| {
                Box::pin(async move {
                    run_each_time(&*timetable, first_after, &runner, &stop, &reporter).await;
                    Ok(())
                })
            })
        };
        Self {
            feed: Arc::new(feed),
            has_no_period: false,
            first_after: None,
            timeout: None,
        }
    }

    /// Has the first run come `delay` after the start, and the schedule go on from there. Zero runs it at once.
    ///
    /// A restart of the component does not bring another first run. [On one replica](Component::on_one_replica), neither does a
    /// restart of the program.
    pub fn first_after(self, delay: Duration) -> Self {
        Self {
            first_after: Some(delay),
            ..self
        }
    }

    /// Fails a run that takes longer than `limit`, by dropping its future. By default there is no limit.
    pub fn timeout(self, limit: impl Into<Option<Duration>>) -> Self {
        Self {
            timeout: limit.into(),
            ..self
        }
    }
}

impl fmt::Debug for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("first_after", &self.first_after)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

async fn run_each_time(
    timetable: &impl Timetable,
    first_after: Option<Duration>,
    runner: &Arc<Runner>,
    stop: &CancellationToken,
    reporter: &Reporter,
) {
    let run = |planned| async move {
        runner.spawn(ScheduledTime { planned }, None, runner.room.place().await);
        runner.room.emptied().await;
    };
    let stopped = runner.stopped(stop);
    keep_schedule(
        timetable,
        first_after,
        stopped,
        reporter,
        &*runner.journal,
        run,
    )
    .await;
}

impl Component {
    /// Calls `run` at each time of `schedule`. It is a [consumer](Self::consumer) of times, one at a time.
    ///
    /// Each run has a request scope, which is given its [`ScheduledTime`]. One that fails, panics or times out is logged
    /// and counted, and is a [trouble](crate::Trouble) until one succeeds. A change lets the run in progress finish, and
    /// leaves the times as they were.
    ///
    /// ```
    /// # use std::{sync::Arc, time::Duration};
    /// # use init_async::{Component, Schedule};
    /// # struct Sessions; impl Sessions { async fn expire(&self) -> std::io::Result<()> { Ok(()) } }
    /// async fn expire(sessions: Arc<Sessions>) -> std::io::Result<()> {
    ///     sessions.expire().await
    /// }
    ///
    /// let hourly = Schedule::every(Duration::from_secs(3600)).first_after(Duration::from_secs(10));
    /// let component = Component::scheduled(hourly, expire);
    /// ```
    #[track_caller]
    pub fn scheduled<F, Args>(schedule: Schedule, run: F) -> Component
    where
        F: Callable<Args, Output: Asynchronous<Awaited: Completion> + Send + 'static>,
        Args: Dependency,
    {
        let Schedule {
            feed,
            has_no_period,
            first_after,
            timeout,
        } = schedule;
        let worker = Worker {
            work: Work::Scheduled,
            handler: handler::erased(run),
            at_most: 1,
            timeout,
            declare: |_| (),
            feed: Box::new(move |_| Ok(feed(first_after))),
        };
        let component = worker
            .component::<F, ScheduledTime>()
            .map_descriptor(Descriptor::scheduled);
        if has_no_period {
            let title = "the period of `Schedule::every` is zero";
            return component.map_descriptor(invalid(title, "give it a longer one"));
        }
        component
    }
}
