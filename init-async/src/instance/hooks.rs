use std::{any::Any, sync::Arc};

use smallvec::SmallVec;
use tokio_util::sync::CancellationToken;

use super::{Journal, Restart, SharedTimes, Value, Work};
use crate::{
    error::BoxError,
    rt::{Boxed, Quiet},
};

/// How the owner of an instance ended: its request scope, the component it was injected into, or
/// the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It was closed, or shut down, in good order.
    Succeeded,
    /// It was closed as failed, a provider or task failed, or an earlier disposer of the scope did.
    Failed,
    /// It was dropped without being closed, or a shutdown gave up waiting for it.
    Dropped,
}

impl Outcome {
    /// What is disposed after a failure must not take its owner's work for done.
    pub(crate) fn after_failure(self) -> Self {
        if self == Self::Succeeded {
            Self::Failed
        } else {
            self
        }
    }
}

pub(crate) type HookFuture = Boxed<Result<(), BoxError>>;
pub(crate) type Disposer = Box<dyn FnOnce(Value, Outcome) -> HookFuture + Send>;
pub(crate) type Task = Box<dyn FnOnce(Value, CancellationToken, Reporter) -> HookFuture + Send>;
pub(crate) type Check = Arc<dyn Fn(Value) -> HookFuture + Send + Sync>;

/// How far a schedule has got.
pub(crate) type Position = Box<dyn Any + Send>;

pub(crate) type Reporter = Arc<dyn Supervision>;

/// What a task can ask of the kernel.
pub(crate) trait Supervision: Send + Sync {
    /// Tells of a failure that the task outlives. An error means that it cannot outlive this one.
    fn report(&self, setback: Setback) -> Result<(), BoxError>;

    /// Makes one run of a schedule a user of what it looks up, so that no change disposes that under it.
    fn as_user(&self, run: HookFuture) -> HookFuture;

    /// Begins the record of this task's jobs.
    fn journal(&self, work: Work) -> Arc<dyn Journal>;

    /// Where the predecessor of this task had got to in its schedule.
    fn take_position(&self) -> Option<Position>;

    fn leave_position(&self, position: Position);

    /// Where its schedule's times are kept, if it runs on one replica.
    fn shared_times(&self) -> Option<&dyn SharedTimes> {
        None
    }
}

pub(crate) enum Setback {
    /// It has failed, and pauses before it starts again.
    Pausing(BoxError),
    /// That pause has ended.
    Resumed,
    /// It has done all that it was meant to, so its end is no surprise.
    Done,
    /// It has failed for good, and goes on only to finish what it has begun.
    Fatal(BoxError),
    /// It has failed, and its component is to be made anew.
    Broken {
        error: BoxError,
        restart: Restart,
        has_recovered: bool,
    },
}

/// An instance with its type erased.
pub(crate) struct Raw {
    pub(crate) value: Value,
    pub(crate) hooks: Hooks,
}

impl Raw {
    #[inline]
    pub(crate) fn bare(value: Value) -> Self {
        Self {
            value,
            hooks: Hooks::default(),
        }
    }
}

/// What belongs to an instance's life. It is boxed, since many have nothing.
#[derive(Default)]
pub(crate) struct Hooks(Option<Box<Quiet<Lists>>>);

#[derive(Default)]
struct Lists {
    disposers: SmallVec<[Disposer; 1]>,
    rare: Option<Box<Rare>>,
}

/// What is made often has only a disposer.
#[derive(Default)]
struct Rare {
    tasks: Vec<Task>,
    backing: Vec<Task>,
    checks: Vec<Check>,
}

impl Hooks {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn lists(&mut self) -> &mut Lists {
        self.0
            .get_or_insert_with(|| Box::new(Quiet::new(Lists::default())))
    }

    pub(crate) fn add_disposer(&mut self, disposer: Disposer) {
        self.lists().disposers.push(disposer);
    }

    pub(crate) fn add_task(&mut self, task: Task) {
        self.lists().rare.get_or_insert_default().tasks.push(task);
    }

    /// Replaces each ordinary task.
    pub(crate) fn map_tasks(&mut self, wrap: impl FnMut(Task) -> Task) {
        if let Some(rare) = self.0.as_mut().and_then(|lists| lists.rare.as_mut()) {
            rare.tasks = rare.tasks.drain(..).map(wrap).collect();
        }
    }

    pub(super) fn add_backing_task(&mut self, task: Task) {
        self.lists().rare.get_or_insert_default().backing.push(task);
    }

    pub(super) fn add_check(&mut self, check: Check) {
        self.lists().rare.get_or_insert_default().checks.push(check);
    }

    #[inline]
    pub(crate) fn disposers_left(&self) -> usize {
        self.0.as_ref().map_or(0, |lists| lists.disposers.len())
    }

    /// The one that was added last.
    pub(crate) fn take_disposer(&mut self) -> Option<Disposer> {
        self.0.as_mut()?.disposers.pop()
    }

    pub(crate) fn has_tasks(&self) -> bool {
        let rare = self.0.as_ref().and_then(|lists| lists.rare.as_ref());
        rare.is_some_and(|rare| !rare.tasks.is_empty() || !rare.backing.is_empty())
    }

    /// The ordinary tasks and the backing ones.
    pub(crate) fn take_tasks(&mut self) -> (Vec<Task>, Vec<Task>) {
        let rare = self.0.as_mut().and_then(|lists| lists.rare.as_mut());
        rare.map(|rare| {
            (
                std::mem::take(&mut rare.tasks),
                std::mem::take(&mut rare.backing),
            )
        })
        .unwrap_or_default()
    }

    pub(crate) fn checks(&self) -> &[Check] {
        self.0
            .as_ref()
            .and_then(|lists| lists.rare.as_ref())
            .map_or(&[], |rare| &rare.checks)
    }
}
