//! The counts and times of each component's jobs, and how its schedules stand.
//!
//! They belong to the component, so they last through changes, until the component is removed.

use std::{
    collections::BTreeMap,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use init_core::{ComponentId, Descriptor, Problem, ProblemKind, Selector, Tag};
use slab::Slab;
use tokio::sync::Notify;

use super::{Event, Host, trace};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Journal, Outcome, Work},
    kernel::store::ActivationId,
    rt::{Instant, Mutex},
};

/// The jobs of a consumer, or the runs of a component's schedules, since the registry was built.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobStats {
    /// How long each job in progress has been running, longest first.
    pub in_progress: Vec<Duration>,
    /// How many succeeded, the closing of their scopes included.
    pub succeeded: u64,
    /// How many failed, panicked or timed out.
    pub failed: u64,
    /// How many were dropped, since a change or the shutdown could wait no longer.
    pub dropped: u64,
    /// How many calls of [`settle`](crate::Jobs::settle) failed.
    pub settle_failures: u64,
    /// The time that all finished jobs took together.
    pub total_time: Duration,
    /// The time of the slowest.
    pub longest_time: Duration,
    /// The one that finished last.
    pub last: Option<FinishedJob>,
    /// When a schedule is next due.
    pub next_run: Option<SystemTime>,
}

/// A job or a scheduled run that is over.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FinishedJob {
    /// When it began.
    pub began: SystemTime,
    /// How long it took, until its scope had closed.
    pub duration: Duration,
    /// How it ended.
    pub outcome: Outcome,
}

/// The counts, as in `2 in progress, 40 succeeded, 1 failed`.
impl fmt::Display for JobStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} in progress, {} succeeded, {} failed",
            self.in_progress.len(),
            self.succeeded,
            self.failed
        )?;
        if self.dropped > 0 {
            write!(f, ", {} dropped", self.dropped)?;
        }
        Ok(())
    }
}

/// One task's schedule.
#[derive(Clone)]
pub(crate) struct ScheduleState {
    pub(crate) work: Work,
    /// The error of its last run.
    pub(crate) failure: Option<Error>,
    /// Set while a run lasts beyond the next time.
    pub(crate) overrun: Option<Error>,
    next: Option<SystemTime>,
    extra_run: Arc<Notify>,
}

#[derive(Default)]
struct Tally {
    /// Its `in_progress` and `next_run` are filled in only when it is read.
    finished: JobStats,
    began: Slab<Instant>,
    schedules: BTreeMap<ActivationId, ScheduleState>,
}

impl Tally {
    fn next_run(&self) -> Option<SystemTime> {
        self.schedules.values().filter_map(|it| it.next).min()
    }
}

/// A tally for each component that has had a consumer or a schedule.
#[derive(Default)]
pub(crate) struct Tallies(Mutex<BTreeMap<ComponentId, Arc<Mutex<Tally>>>>);

impl Tallies {
    pub(crate) fn stats(&self, id: ComponentId) -> Option<JobStats> {
        let tally = self.0.lock().get(&id)?.clone();
        let tally = tally.lock();
        let mut in_progress: Vec<_> = tally.began.iter().map(|(_, it)| it.elapsed()).collect();
        in_progress.sort_unstable_by(|a, b| b.cmp(a));
        Some(JobStats {
            in_progress,
            next_run: tally.next_run(),
            ..tally.finished.clone()
        })
    }

    pub(crate) fn schedules(&self) -> Vec<(ComponentId, ScheduleState)> {
        let tallies = self.0.lock().clone();
        let mut all = Vec::new();
        for (id, tally) in tallies {
            all.extend(tally.lock().schedules.values().map(|it| (id, it.clone())));
        }
        all
    }

    /// For a component that a change has removed.
    pub(crate) fn forget(&self, id: ComponentId) {
        let _dropped_outside_the_lock = self.0.lock().remove(&id);
    }
}

impl Host {
    /// Asks for one more run of each schedule that a match of `selector` is keeping.
    pub(crate) fn run_now(&self, selector: &Selector) -> Result<(), Error> {
        let named = self.generation().plan.named_by(selector)?;
        let mut schedules = self.jobs.schedules();
        schedules.retain(|(id, _)| named.contains(id));
        if schedules.is_empty() {
            let title = format!("this process is keeping no schedule of {selector}");
            let help = "it must be active and have a schedule; one that runs on one replica must hold its lease here";
            return Err(Problem::new(ProblemKind::Unmatched, title)
                .with_help(help)
                .into());
        }
        for (_, schedule) in schedules {
            schedule.extra_run.notify_one();
        }
        Ok(())
    }
}

/// Writes the jobs of one task into its component's tally, and tells the log and the observers.
pub(crate) struct TaskJournal {
    host: Arc<Host>,
    descriptor: Arc<Descriptor>,
    /// That of its instance.
    name: Tag,
    work: Work,
    serial: ActivationId,
    tally: Arc<Mutex<Tally>>,
    extra_run: Arc<Notify>,
}

impl TaskJournal {
    pub(crate) fn new(
        host: &Arc<Host>,
        id: ComponentId,
        descriptor: &Arc<Descriptor>,
        name: &Tag,
        work: Work,
    ) -> Self {
        let tally = host.jobs.0.lock().entry(id).or_default().clone();
        let serial = ActivationId::next();
        let extra_run = Arc::<Notify>::default();
        if work != Work::Consumer {
            let state = ScheduleState {
                work,
                failure: None,
                overrun: None,
                next: None,
                extra_run: extra_run.clone(),
            };
            tally.lock().schedules.insert(serial, state);
        }
        host.emit(Event::Working {
            component: descriptor.name(),
        });
        Self {
            host: host.clone(),
            descriptor: descriptor.clone(),
            name: name.clone(),
            work,
            serial,
            tally,
            extra_run,
        }
    }

    fn role(&self) -> &'static str {
        match self.work {
            Work::Consumer => "a job",
            Work::Scheduled => "a scheduled run",
            Work::Periodic => "a periodic run",
        }
    }

    /// What `edit` returns is dropped outside the lock, so it may be a user's error.
    fn schedule<T>(&self, edit: impl FnOnce(&mut ScheduleState) -> T) -> Option<T> {
        self.tally.lock().schedules.get_mut(&self.serial).map(edit)
    }

    fn emit_next_run(&self) {
        if self.host.is_observed() {
            let time = self.tally.lock().next_run();
            let component = self.descriptor.name();
            self.host.emit(Event::NextRun { component, time });
        }
    }
}

impl Journal for TaskJournal {
    fn begin(&self) -> usize {
        let now = Instant::now();
        let number = self.tally.lock().began.insert(now);
        let component = self.descriptor.name();
        self.host.emit(Event::JobBegan { component });
        number
    }

    fn end(&self, number: usize, outcome: Outcome, error: Option<BoxError>) {
        let error = error.map(|it| Error::failed(ErrorKind::Task, self.role(), &self.name, it));
        let now = Instant::now();
        let wall = SystemTime::now();
        let mut tally = self.tally.lock();
        let duration = now - tally.began.remove(number);
        let job = FinishedJob {
            began: wall.checked_sub(duration).unwrap_or(wall),
            duration,
            outcome,
        };
        let stats = &mut tally.finished;
        match outcome {
            Outcome::Succeeded => stats.succeeded += 1,
            Outcome::Failed => stats.failed += 1,
            Outcome::Dropped => stats.dropped += 1,
        }
        stats.total_time = stats.total_time.saturating_add(duration);
        stats.longest_time = stats.longest_time.max(duration);
        stats.last = Some(job);
        let _dropped_outside_the_lock = tally.schedules.get_mut(&self.serial).map(|state| {
            state.overrun = None;
            std::mem::replace(&mut state.failure, error.clone())
        });
        drop(tally);

        let component = self.descriptor.name();
        let is_scheduled = self.work != Work::Consumer;
        if let Some(error) = &error {
            trace::failed(&self.descriptor, error);
            if is_scheduled {
                self.host.emit(Event::RunFailed { component });
            }
        }
        self.host.emit(Event::JobEnded {
            component,
            job,
            is_scheduled,
        });
    }

    fn settle_failed(&self, error: BoxError) {
        self.tally.lock().finished.settle_failures += 1;
        let error = Error::failed(ErrorKind::Task, "settling a job", &self.name, error);
        trace::failed(&self.descriptor, &error);
        let component = self.descriptor.name();
        self.host.emit(Event::SettleFailed { component });
    }

    fn expect(&self, next: Option<SystemTime>) {
        self.schedule(|state| state.next = next);
        self.emit_next_run();
    }

    fn overran(&self) {
        let role = self.role();
        let name = &self.name;
        let message = format!("{role} of `{name}` is still running, and the next is due");
        let error = Error::about(ErrorKind::Timeout, name, message);
        self.schedule(|state| state.overrun = Some(error));
    }

    fn extra_run(&self) -> &Notify {
        &self.extra_run
    }

    fn failure(&self) -> Option<Error> {
        self.schedule(|state| state.failure.clone())?
    }

    fn inherit(&self, failure: Option<Error>) {
        self.schedule(|state| std::mem::replace(&mut state.failure, failure));
    }
}

impl Drop for TaskJournal {
    fn drop(&mut self) {
        let state = self.tally.lock().schedules.remove(&self.serial);
        if state.is_some() {
            self.emit_next_run();
        }
    }
}
