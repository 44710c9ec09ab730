use init_core::{ComponentId, Plan, Tag};
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{ActivationId, SlotId};
use crate::{
    error::Error,
    instance::{Hooks, Value},
    rt::{Panic, catch_panic},
};

/// Records on their way out of a store. A request's layer seldom has more than a few.
pub(crate) type Records = SmallVec<[Record; 3]>;

/// An instance that must be disposed, or at least dropped in order.
pub(crate) struct Record {
    pub(crate) label: Label,
    pub(crate) value: Value,
    pub(crate) hooks: Hooks,
    pub(crate) tasks: Option<Box<Tasks>>,
    /// The backing tasks, which end after everything else.
    pub(crate) backing: Option<Box<Tasks>>,
    /// Whether a lookup handed it out. If nothing owns it, its last holder decides when it goes.
    pub(crate) is_handed_out: bool,
    /// What a restart must replace for this to go: the instance itself, or the one that owns it. A request has no use for it.
    pub(crate) owner: Option<SlotId>,
}

/// Says which instance is meant, for messages.
#[derive(Clone)]
pub(crate) struct Label {
    pub(crate) component: ComponentId,
    /// Its name among a factory's instances.
    pub(crate) member: Option<Box<Tag>>,
}

/// The running tasks of one instance. Dropping this aborts them.
pub(crate) struct Tasks {
    /// Stands for them in the graph of waits.
    pub(crate) id: ActivationId,
    pub(crate) stop: CancellationToken,
    /// Cancelled when a change is to wait for them no longer than the dispose timeout.
    pub(crate) hurried: CancellationToken,
    pub(crate) running: Vec<RunningTask>,
}

pub(crate) struct RunningTask {
    /// Dropped to abort the task.
    pub(crate) alive: oneshot::Sender<()>,
    /// Gets the error of a task that fails after it was told to stop. Otherwise it just closes.
    pub(crate) ended: oneshot::Receiver<Error>,
}

impl Record {
    /// The record of an instance that only has to be dropped.
    #[inline]
    pub(crate) fn bare(component: ComponentId, value: Value) -> Self {
        let label = Label {
            component,
            member: None,
        };
        let hooks = Hooks::default();
        Self {
            label,
            value,
            hooks,
            tasks: None,
            backing: None,
            is_handed_out: false,
            owner: None,
        }
    }

    pub(crate) fn component(&self) -> ComponentId {
        self.label.component
    }

    /// How many waits its disposal may take, one after another.
    #[inline]
    pub(crate) fn steps(&self) -> usize {
        usize::from(self.tasks.is_some())
            + self.hooks.disposers_left()
            + usize::from(self.backing.is_some())
    }

    /// Drops the instance, and gives the panic if its `Drop` has one.
    #[inline]
    pub(crate) fn release(&mut self) -> Result<(), Panic> {
        if !self.hooks.is_empty() {
            self.hooks = Hooks::default();
        }
        catch_panic(|| self.value.release())
    }
}

impl Label {
    pub(crate) fn name(&self, plan: &Plan) -> Tag {
        let name = plan.descriptor(self.component).name();
        match &self.member {
            Some(member) => format!("{}[{}]", name.as_str(), member.as_str()).into(),
            None => name.clone(),
        }
    }
}
