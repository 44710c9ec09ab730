//! Watching over one task, from its spawning to its end.
//!
//! A task waits for the switch of its change and for its [seat](Seat), and then runs. It is told to stop when its
//! instance's disposal begins, or earlier if its node is [marked](Mark) so or its key has been evicted. What its
//! failure ends depends on where its instance stands then, which [`Supervisor::fail`] works out.

use std::{
    future::pending,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{FutureExt, future::join};
use init_core::{ComponentId, Descriptor, Tag};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::tasks::{ROLE, too_slow};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{
        HookFuture, Journal, Position, RECOVERED, Restart, Setback, Supervision, Task, Value, Work,
    },
    kernel::{
        generation::{Mark, Planned, SharedNode},
        host::{
            Actor, Event, Frame, Host, Rank, SLACK, Seat, Subject, Succession, TaskJournal,
            TaskName, after, trace,
        },
        store::{ActivationId, RunningTask, SlotId, Tasks},
    },
    rt::{self, Instant, Mutex, catch_panics},
};

tokio::task_local!(static CURRENT: Arc<Supervisor>);

/// For a wait that may last until the supervised task which calls this has ended. `None` if that is told to stop.
pub(crate) async fn unless_told_to_stop<T>(wait: impl Future<Output = T>) -> Option<T> {
    match CURRENT.try_with(|supervisor| supervisor.stop.clone()) {
        Ok(stop) => rt::unless(wait, stop.cancelled()).await.ok(),
        Err(_) => Some(wait.await),
    }
}

/// Lets the successors of the calling task begin, though it goes on.
pub(crate) fn make_way() {
    drop(CURRENT.try_with(|supervisor| supervisor.seat.lock().take()));
}

/// Completes when the calling task, which has been told to stop, must give up what it is finishing. It has
/// `hurried_limit` if others wait for it, and otherwise until the retire timeout.
pub(crate) async fn out_of_time(hurried_limit: Option<Duration>) {
    let node = CURRENT
        .try_with(|supervisor| supervisor.owner.node.clone())
        .ok();
    let Some(node) = node.filter(|node| node.is(Mark::Replaced)) else {
        return rt::sleep_until(after(hurried_limit)).await;
    };
    let hurried = async {
        node.marked(Mark::Hurried).await;
        rt::sleep_until(after(hurried_limit)).await;
    };
    rt::either(hurried, node.marked(Mark::OutOfTime)).await;
}

/// What an instance belongs to.
#[derive(Clone)]
pub(crate) struct Owner {
    /// That of the singleton or keyed instance which it is, or which owns it. Others have no successor.
    pub(crate) slot: Option<SlotId>,
    /// The node of that slot, or else the instance's own.
    pub(crate) node: SharedNode,
    pub(crate) key: Option<OwningKey>,
    pub(crate) is_critical: bool,
}

/// What a task must know of the key that its instance was made for.
#[derive(Clone)]
pub(crate) struct OwningKey {
    pub(crate) serial: u64,
    pub(crate) succession: Arc<Succession>,
    pub(crate) evicted: CancellationToken,
    pub(crate) store: Weak<dyn Evictable>,
}

/// The store of a key, as its tasks see it.
pub(crate) trait Evictable: Send + Sync {
    /// Notes that a task of the instance in `slot` has failed, and evicts the key.
    fn fail(&self, slot: Option<SlotId>, error: &Error);

    /// Keeps it from being disposed while the guard lives.
    fn guard(self: Arc<Self>) -> Box<dyn Send>;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TaskKind {
    Ordinary,
    /// It takes no seat, and only the disposal of its instance tells it to stop.
    Backing,
}

pub(super) struct Supervisor {
    kind: TaskKind,
    /// For a backing task, the `retry` of its component.
    retry: Option<Restart>,
    spawned: Instant,
    host: Arc<Host>,
    id: ComponentId,
    descriptor: Arc<Descriptor>,
    name: Tag,
    /// Its place among the tasks of its instance.
    number: usize,
    subject: Subject,
    owner: Owner,
    tasks: ActivationId,
    stop: CancellationToken,
    hurried: CancellationToken,
    /// The dispose timeout, if the program has chosen one for this component and has chosen no retire timeout.
    own_limit: Option<Option<Duration>>,
    /// Empty for a task that has no successor, or that has made way for it.
    seat: Mutex<Option<Arc<Seat>>>,
    /// Whether it has reported a failure, after which it may return `Ok`.
    has_failed: Mutex<bool>,
    /// Whether it has said that it is meant to end.
    is_done: Mutex<bool>,
}

impl Supervisor {
    pub(super) fn new(
        host: &Arc<Host>,
        component: &Planned,
        name: Tag,
        kind: TaskKind,
        owner: Owner,
        tasks: &Tasks,
    ) -> Self {
        let limits = &host.clock.limits;
        let chosen = component
            .definition
            .extras()
            .dispose_timeout
            .or(limits.is_dispose_chosen.then_some(limits.dispose));
        let seat = owner
            .slot
            .filter(|_| kind == TaskKind::Ordinary)
            .map(|slot| {
                let succession = owner
                    .key
                    .as_ref()
                    .map_or(&host.succession, |key| &key.succession);
                let rank = Rank {
                    store: owner.key.as_ref().map_or(0, |key| key.serial),
                    born: slot.born,
                };
                Arc::new(succession.seat(slot.component, rank))
            });
        Self {
            kind,
            retry: component
                .definition
                .extras()
                .retry
                .filter(|_| kind == TaskKind::Backing),
            spawned: Instant::now(),
            host: host.clone(),
            id: component.id,
            descriptor: component.descriptor.clone(),
            name,
            number: tasks.running.len(),
            subject: Subject::Task(component.id, ActivationId::next()),
            owner,
            tasks: tasks.id,
            stop: tasks.stop.clone(),
            hurried: tasks.hurried.clone(),
            own_limit: chosen.filter(|_| limits.chosen_retire.is_none()),
            seat: Mutex::new(seat),
            has_failed: Mutex::new(false),
            is_done: Mutex::new(false),
        }
    }

    pub(super) fn spawn(self, task: Task, value: Value) -> RunningTask {
        let (alive, aborted) = oneshot::channel();
        let (report, ended) = oneshot::channel();
        let supervisor = Arc::new(self);
        let work = CURRENT.scope(supervisor.clone(), supervisor.clone().work(task, value));
        let work = work.instrument(trace::task_span(&supervisor.descriptor));
        let frame = Frame::new(&supervisor.host, Actor::Hook(Some(supervisor.tasks)));
        let unconcluded = Unconcluded {
            supervisor: supervisor.clone(),
            report: Some(report),
        };
        supervisor.host.runtime.spawn(Box::pin(async move {
            // Declared first, so that a runtime that ends drops the user's future before this.
            let mut unconcluded = unconcluded;
            let supervisor = &unconcluded.supervisor;
            let interrupted = rt::either(async { aborted.await.ok().and(None) }, async {
                Some(supervisor.follow_changes().await)
            });
            let failure =
                match catch_panics(frame.around(async { rt::unless(work, interrupted).await }))
                    .await
                {
                    Ok(Ok(ended)) => ended.err().map(|source| supervisor.failed(ROLE, source)),
                    Ok(Err(too_slow)) => too_slow,
                    Err(panic) => Some(Error::panicked(ROLE, &supervisor.name, &panic)),
                };
            unconcluded.conclude(failure);
        }));
        RunningTask { alive, ended }
    }

    async fn work(self: Arc<Self>, task: Task, value: Value) -> Result<(), BoxError> {
        let seat = self.seat.lock().clone();
        if let Some(seat) = seat {
            let may_begin = async {
                self.owner
                    .node
                    .until(|node| !node.is(Mark::TasksHeld))
                    .await;
                seat.reached().await;
            };
            if rt::unless(may_begin, self.stop.cancelled()).await.is_err()
                || self.owner.node.is(Mark::TasksTold)
            {
                return Ok(());
            }
        }
        // The task gets a child, so that cancelling it cannot pass for being told to stop.
        task(value, self.stop.child_token(), self).await
    }

    /// Passes on what changes and evictions say of its instance. Completes when the task is to be aborted.
    async fn follow_changes(&self) -> Error {
        let node = &self.owner.node;
        // No change speaks to a task that has no successor, so its disposal never waits for one to.
        if self.owner.slot.is_none() || self.kind == TaskKind::Backing {
            self.hurried.cancel();
            return pending().await;
        }
        let take_note = async {
            rt::either(node.marked(Mark::Replaced), self.evicted()).await;
            self.host.troubles.set(self.subject, None);
            node.marked(Mark::Hurried).await;
            self.hurried.cancel();
        };
        rt::either(
            join(take_note, pending()).map(|((), never)| never),
            self.tell_and_limit(),
        )
        .await
    }

    async fn tell_and_limit(&self) -> Error {
        let node = &self.owner.node;
        let evicted_long_ago = async {
            self.evicted().await;
            rt::sleep_until(after(self.host.clock.limits.dispose)).await;
        };
        let is_due = rt::either(node.marked(Mark::TasksTold), evicted_long_ago);
        rt::either(self.stop.cancelled(), is_due).await;
        self.stop.cancel();
        // From here on the disposal keeps the limit, unless that is patient or has not begun.
        let told = Instant::now();
        if !node.is(Mark::Replaced) || node.is(Mark::OutOfTime) {
            return pending().await;
        }
        if let Some(limit) = self.own_limit {
            rt::sleep_until(after(limit)).await;
            let has_made_way = self.seat.lock().is_none();
            return if has_made_way {
                pending().await
            } else {
                too_slow(&self.name, told)
            };
        }
        node.marked(Mark::OutOfTime).await;
        rt::sleep_until(after(Some(SLACK))).await;
        let name = &self.name;
        let message = format!(
            "{ROLE} of `{name}` was still running at the limit that `retire_timeout` sets, and was aborted"
        );
        Error::about(ErrorKind::Timeout, name, message)
    }

    async fn evicted(&self) {
        match &self.owner.key {
            Some(key) => key.evicted.cancelled().await,
            None => pending().await,
        }
    }

    fn task_name(&self) -> TaskName {
        (self.name.clone(), self.number)
    }

    fn is_leaving(&self) -> bool {
        self.owner.node.is(Mark::Replaced)
            || self
                .owner
                .key
                .as_ref()
                .is_some_and(|key| key.evicted.is_cancelled())
    }

    fn failed(&self, role: &str, source: BoxError) -> Error {
        Error::failed(ErrorKind::Task, role, &self.name, source)
    }

    /// Makes it known if a task of a singleton has returned `Ok` though nothing asked it to stop.
    fn note_end(&self) {
        let was_asked =
            self.stop.is_cancelled() || self.is_leaving() || self.host.status.is_stopping();
        if was_asked
            || *self.has_failed.lock()
            || self.owner.key.is_some()
            || self.owner.slot.is_none()
        {
            return;
        }
        *self.owner.node.ended_tasks.lock() += 1;
        let name = &self.name;
        if *self.is_done.lock() {
            return report!(info, "`{name}` has finished its jobs");
        }
        report!(
            info,
            "{ROLE} of `{name}` has ended, though nothing asked it to stop; if it should last, loop until its token is cancelled, or return an error"
        );
    }

    /// Acts on the failure of a task that was not told to stop. With `rebuild`, its component may be made anew.
    fn fail(&self, error: Error, rebuild: Option<Rebuild>) {
        *self.has_failed.lock() = true;
        let host = &self.host;
        let is_only_of_key = self.owner.key.is_some() && !self.owner.is_critical;
        // A switch changes the marks under this lock.
        let is_contained = host.changes.update(|ledger| match &mut ledger.staged {
            _ if self.is_leaving() => true,
            Some(staged) if self.owner.node.is(Mark::Staged) && !is_only_of_key => {
                staged.failure.get_or_insert_with(|| error.clone());
                true
            }
            _ => false,
        });
        match (
            rebuild.filter(|_| self.owner.slot.is_some()),
            self.owner.slot,
            &self.owner.key,
        ) {
            _ if is_contained => trace::failed(&self.descriptor, &error),
            (rebuild, slot, Some(key)) if is_only_of_key || rebuild.is_some() => {
                trace::set_back(&self.descriptor, &error, format_args!("evicting its key"));
                host.emit(Event::TaskRestarted {
                    component: self.descriptor.name(),
                });
                key.store
                    .upgrade()
                    .iter()
                    .for_each(|store| store.fail(slot, &error));
            }
            (
                Some(Rebuild {
                    restart,
                    has_recovered,
                }),
                Some(slot),
                None,
            ) => host.above.rebuild(slot, restart, has_recovered, error),
            _ => {
                trace::failed_fatally(&self.descriptor, &error);
                host.request_shutdown(Some(&error));
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Rebuild {
    restart: Restart,
    has_recovered: bool,
}

impl Supervision for Supervisor {
    fn as_user(&self, run: HookFuture) -> HookFuture {
        let key = self
            .owner
            .key
            .as_ref()
            .and_then(|key| key.store.upgrade())
            .map(Evictable::guard);
        Box::pin(self.host.above.as_user(run).inspect(move |_| drop(key)))
    }

    fn journal(&self, work: Work) -> Arc<dyn Journal> {
        Arc::new(TaskJournal::new(
            &self.host,
            self.id,
            &self.descriptor,
            &self.name,
            work,
        ))
    }

    fn take_position(&self) -> Option<Position> {
        self.seat.lock().as_ref()?.take_position(&self.task_name())
    }

    fn leave_position(&self, position: Position) {
        if let Some(seat) = &*self.seat.lock() {
            seat.leave_position(self.task_name(), position);
        }
    }

    fn report(&self, setback: Setback) -> Result<(), BoxError> {
        let component = self.descriptor.name();
        match setback {
            Setback::Pausing(source) => {
                let error = self.failed(ROLE, source);
                rt::log(|| rt::unheard("warn", format_args!("restarting, since {error:?}")));
                self.host.troubles.set(self.subject, Some(&error));
                if self.is_leaving() {
                    self.host.troubles.set(self.subject, None);
                }
                self.host.emit(Event::TaskRestarted { component });
            }
            Setback::Resumed => self.host.troubles.set(self.subject, None),
            Setback::Done => *self.is_done.lock() = true,
            Setback::Fatal(source) => {
                self.fail(self.failed(ROLE, source).through(&self.descriptor), None)
            }
            Setback::Broken { error, .. } if self.owner.slot.is_none() => return Err(error),
            Setback::Broken {
                error,
                restart,
                has_recovered,
            } => {
                self.fail(
                    self.failed(ROLE, error),
                    Some(Rebuild {
                        restart,
                        has_recovered,
                    }),
                );
            }
        }
        Ok(())
    }
}

/// Sees that the end of a task is heard of, however it comes.
struct Unconcluded {
    supervisor: Arc<Supervisor>,
    /// Closes when the task has ended. `None` once that has been concluded.
    report: Option<oneshot::Sender<Error>>,
}

impl Unconcluded {
    fn conclude(&mut self, failure: Option<Error>) {
        let supervisor = &self.supervisor;
        supervisor.host.troubles.set(supervisor.subject, None);
        let _seat = supervisor.seat.lock().take();
        if failure.is_none() {
            supervisor.note_end();
        }
        let Some((report, error)) = self.report.take().zip(failure) else {
            return;
        };
        let error = error.through(&supervisor.descriptor);
        if supervisor.stop.is_cancelled() {
            drop(report.send(error));
        } else {
            let has_recovered = supervisor.spawned.elapsed() >= RECOVERED;
            supervisor.fail(
                error,
                supervisor.retry.map(|restart| Rebuild {
                    restart,
                    has_recovered,
                }),
            );
        }
    }
}

impl Drop for Unconcluded {
    /// A task that went down with its runtime has failed.
    fn drop(&mut self) {
        let Some(_report) = self.report.take() else {
            return;
        };
        let Supervisor {
            host,
            name,
            descriptor,
            ..
        } = &*self.supervisor;
        let message =
            format!("{ROLE} of `{name}` was lost: its Tokio runtime has ended, or there is none");
        let error = Error::about(ErrorKind::Runtime, name, message).through(descriptor);
        trace::failed(descriptor, &error);
        host.fail_from_lost_runtime(&error);
    }
}
