use std::sync::Arc;

use smallvec::SmallVec;
use tokio_util::sync::CancellationToken;

use crate::{
    error::BoxError,
    first_poll::{Boxed, Polled},
    value::Value,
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

pub(crate) type HookFuture = Boxed<Result<(), BoxError>>;
type Disposer = Box<dyn FnOnce(Value, Outcome) -> Polled<Result<(), BoxError>> + Send>;
type Task = Box<dyn FnOnce(Value, CancellationToken) -> HookFuture + Send>;
pub(crate) type Check = Arc<dyn Fn(Value) -> HookFuture + Send + Sync>;

/// An instance with its type erased.
pub(crate) struct Raw {
    pub(crate) value: Value,
    pub(crate) hooks: Option<Box<Hooks>>,
}

impl Raw {
    #[inline]
    pub(crate) fn bare(value: Value) -> Self {
        Self { value, hooks: None }
    }
}

#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) disposers: SmallVec<[Disposer; 1]>,
    pub(crate) tasks: Vec<Task>,
    pub(crate) checks: Vec<Check>,
}
