use tokio::sync::oneshot;

use super::frame::ActivationId;
use crate::{error::Error, value::Value};

/// Carries no value, so that a caller who is never polled again keeps no instance alive.
pub(super) type Signal = Result<(), Error>;

/// The place of a shared instance: a singleton's, or a request-scoped one's in its scope.
#[derive(Default)]
pub(crate) enum Slot {
    #[default]
    Idle,
    Building(ActivationId, Waiters),
    Active(Value),
    Gone,
}

#[derive(Default)]
#[expect(clippy::box_collection, reason = "most builds have no waiter, and a slot should be small")]
pub(crate) struct Waiters(Option<Box<Vec<oneshot::Sender<Signal>>>>);

/// What is in a slot that is not free.
pub(super) enum Claim {
    Ready(Value),
    Join(ActivationId, oneshot::Receiver<Signal>),
    Gone,
}

impl Slot {
    /// On `None` the claimant must build the instance, and then settle the slot.
    #[inline]
    pub(super) fn claim(&mut self, claimant: ActivationId) -> Option<Claim> {
        match self {
            Self::Idle => {
                *self = Self::Building(claimant, Waiters::default());
                None
            }
            Self::Building(builder, waiters) => Some(Claim::Join(*builder, waiters.add())),
            Self::Active(value) => Some(Claim::Ready(value.clone())),
            Self::Gone => Some(Claim::Gone),
        }
    }

    /// Ends a build. A failure is not kept: the next claim builds again.
    #[inline]
    pub(super) fn settle(&mut self, value: Option<&Value>) -> Waiters {
        let settled = match value {
            Some(value) => Self::Active(value.clone()),
            None => Self::Idle,
        };
        match std::mem::replace(self, settled) {
            Self::Building(_, waiters) => waiters,
            _ => Waiters::default(),
        }
    }

    /// Takes the value out for good. A build under way is left to settle.
    pub(super) fn retire(&mut self) -> Option<Value> {
        match std::mem::replace(self, Self::Gone) {
            Self::Active(value) => return Some(value),
            building @ Self::Building(..) => *self = building,
            _ => {}
        }
        None
    }
}

impl Waiters {
    fn add(&mut self) -> oneshot::Receiver<Signal> {
        let list = self.0.get_or_insert_default();
        // Callers that time out and retry must not pile up behind one slow provider.
        if list.len() == list.capacity() {
            list.retain(|waiter| !waiter.is_closed());
            list.reserve(list.len());
        }
        let (sender, receiver) = oneshot::channel();
        list.push(sender);
        receiver
    }

    #[inline]
    pub(super) fn wake(self, error: Option<&Error>) {
        let Some(waiters) = self.0 else { return };
        for waiter in *waiters {
            let _ = waiter.send(error.cloned().map_or(Ok(()), Err));
        }
    }
}
