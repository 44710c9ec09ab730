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
pub(crate) struct Waiters(Vec<oneshot::Sender<Signal>>);

pub(super) enum Claim {
    Ready(Value),
    Join(ActivationId, oneshot::Receiver<Signal>),
    /// The claimant must build it, and then settle the slot.
    Build,
    Gone,
}

impl Slot {
    #[inline]
    pub(super) fn claim(&mut self, claimant: ActivationId) -> Claim {
        match self {
            Self::Idle => {
                *self = Self::Building(claimant, Waiters::default());
                Claim::Build
            }
            Self::Building(builder, waiters) => Claim::Join(*builder, waiters.add()),
            Self::Active(value) => Claim::Ready(value.clone()),
            Self::Gone => Claim::Gone,
        }
    }

    /// Ends a build. A failure is not kept: the next claim builds again.
    #[inline]
    pub(super) fn settle(&mut self, value: Option<&Value>) -> Waiters {
        match std::mem::replace(self, value.cloned().map_or(Self::Idle, Self::Active)) {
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
        // Callers that time out and retry must not pile up behind one slow provider.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|waiter| !waiter.is_closed());
            self.0.reserve(self.0.len());
        }
        let (sender, receiver) = oneshot::channel();
        self.0.push(sender);
        receiver
    }

    #[inline]
    pub(super) fn wake(self, error: Option<&Error>) {
        for waiter in self.0 {
            let _ = waiter.send(error.cloned().map_or(Ok(()), Err));
        }
    }
}
