use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::{error::BoxError, first_poll::Polled, rt::Boxed, value::Value};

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

pub(crate) type HookFuture = Boxed<Result<(), BoxError>>;
pub(crate) type Disposer = Box<dyn FnOnce(Value, Outcome) -> Polled<Result<(), BoxError>> + Send>;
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
        Self { value, hooks: Hooks::None }
    }
}

/// What belongs to an instance's life. The usual cases need no allocation.
#[derive(Default)]
pub(crate) enum Hooks {
    #[default]
    None,
    Disposer(Disposer),
    Several(Box<Several>),
}

#[derive(Default)]
pub(crate) struct Several {
    disposers: Vec<Disposer>,
    pub(super) tasks: Vec<Task>,
    pub(super) checks: Vec<Check>,
}

impl From<Option<Disposer>> for Hooks {
    #[inline(always)]
    fn from(disposer: Option<Disposer>) -> Self {
        if let Some(only) = disposer { Self::Disposer(only) } else { Self::None }
    }
}

impl Hooks {
    #[inline]
    pub(crate) fn is_none(&self) -> bool {
        matches!(self, Self::None)
    }

    #[inline(always)]
    pub(super) fn add_disposer(&mut self, disposer: Disposer) {
        match self {
            Self::None => std::mem::forget(std::mem::replace(self, Self::Disposer(disposer))),
            _ => self.add_another(disposer),
        }
    }

    fn add_another(&mut self, disposer: Disposer) {
        self.several(|it| it.disposers.push(disposer));
    }

    pub(super) fn several(&mut self, edit: impl FnOnce(&mut Several)) {
        let mut several = match std::mem::take(self) {
            Self::None => Box::default(),
            Self::Disposer(only) => Box::new(Several { disposers: vec![only], ..Several::default() }),
            Self::Several(several) => several,
        };
        edit(&mut several);
        *self = Self::Several(several);
    }

    #[inline]
    pub(crate) fn disposers(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Disposer(_) => 1,
            Self::Several(several) => several.disposers.len(),
        }
    }

    /// Takes the disposer that was added last.
    pub(crate) fn pop_disposer(&mut self) -> Option<Disposer> {
        if let Self::Several(several) = self { several.disposers.pop() } else { self.take_only_disposer() }
    }

    /// Takes the disposer if that is all there is.
    #[inline(always)]
    pub(crate) fn take_only_disposer(&mut self) -> Option<Disposer> {
        match std::mem::take(self) {
            Self::Disposer(only) => Some(only),
            other => {
                // What it replaces is `None`, which the compiler cannot know.
                std::mem::forget(std::mem::replace(self, other));
                None
            }
        }
    }

    #[inline]
    pub(crate) fn has_tasks(&self) -> bool {
        matches!(self, Self::Several(several) if !several.tasks.is_empty())
    }

    pub(crate) fn take_tasks(&mut self) -> Vec<Task> {
        if let Self::Several(several) = self { std::mem::take(&mut several.tasks) } else { Vec::new() }
    }

    pub(crate) fn checks(&self) -> &[Check] {
        if let Self::Several(several) = self { &several.checks } else { &[] }
    }
}
