use std::sync::Arc;

use smallvec::SmallVec;
use tokio_util::sync::CancellationToken;

use super::Value;
use crate::{error::BoxError, rt::Boxed};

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
        if self == Self::Succeeded { Self::Failed } else { self }
    }
}

pub(crate) type HookFuture = Boxed<Result<(), BoxError>>;
pub(crate) type Disposer = Box<dyn FnOnce(Value, Outcome) -> HookFuture + Send>;
type Task = Box<dyn FnOnce(Value, CancellationToken) -> HookFuture + Send>;
pub(crate) type Check = Arc<dyn Fn(Value) -> HookFuture + Send + Sync>;

/// An instance with its type erased.
pub(crate) struct Raw {
    pub(crate) value: Value,
    pub(crate) hooks: Hooks,
}

impl Raw {
    #[inline]
    pub(crate) fn bare(value: Value) -> Self {
        Self { value, hooks: Hooks::default() }
    }
}

/// What belongs to an instance's life.
#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) disposers: SmallVec<[Disposer; 1]>,
    rare: Option<Box<Rare>>,
}

/// What few instances have, boxed to keep the others small.
#[derive(Default)]
struct Rare {
    tasks: Vec<Task>,
    checks: Vec<Check>,
}

impl Hooks {
    pub(crate) fn is_empty(&self) -> bool {
        self.disposers.is_empty() && self.rare.is_none()
    }

    pub(super) fn add_task(&mut self, task: Task) {
        self.rare.get_or_insert_default().tasks.push(task);
    }

    pub(super) fn add_check(&mut self, check: Check) {
        self.rare.get_or_insert_default().checks.push(check);
    }

    pub(crate) fn take_tasks(&mut self) -> Vec<Task> {
        self.rare.as_mut().map(|rare| std::mem::take(&mut rare.tasks)).unwrap_or_default()
    }

    pub(crate) fn checks(&self) -> &[Check] {
        self.rare.as_ref().map_or(&[], |rare| &rare.checks)
    }
}
