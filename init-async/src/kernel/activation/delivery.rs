//! Where the result of an activation goes: into a slot, to its owner, or to the caller of a lookup.

use tokio::sync::oneshot;

use super::{Activation, Asker, Begun, Inputs, Role, Stage, Wait};
use crate::{
    error::Error,
    instance::{Outcome, Value},
    kernel::{
        disposal::Occasion,
        host::Target,
        scope_manager::{Job, Kept, Orphans},
        store::Made,
    },
};

/// What a job ends with.
pub(super) struct Delivery {
    pub(super) value: Value,
    /// The activation of a `service` whose records its owner has yet to take. Dropping it disposes them.
    unclaimed: Option<Box<Activation<'static>>>,
}

impl Delivery {
    pub(super) fn of(value: Value) -> Self {
        Self { value, unclaimed: None }
    }

    /// Gives the records to `owner`, and the value to the caller.
    pub(super) fn unpack(self, owner: &mut Inputs) -> Value {
        if let Some(mut service) = self.unclaimed {
            owner.adopt(&mut service.inputs.owned);
        }
        self.value
    }
}

impl Activation<'_> {
    /// Ends the part on the caller's stack: with the result, or with a job for the rest.
    pub(super) fn hand_over(
        &mut self,
        made: Result<Value, Stage>,
        asker: Asker<'_>,
        owner: Option<&mut Inputs>,
    ) -> Result<Begun, Error> {
        let published = made.and_then(|value| Ok((self.publish(&value)?, value)));
        match (published, owner) {
            (Ok((_, value)), Some(owner)) if self.role == Role::Owned => {
                owner.adopt(&mut self.inputs.owned);
                Ok(Begun::Ready(value))
            }
            // The owner fails too, and disposes what this owned.
            (Err(Stage::Failed(error)), Some(owner)) if self.role == Role::Owned => {
                owner.adopt(&mut self.inputs.owned);
                Err(error)
            }
            (Ok((Kept::ShouldYield, value)), _) => Ok(Begun::Waiting(Wait::for_a_turn(self.target(), value))),
            (Ok((_, value)), _) => Ok(Begun::Ready(asker.accept(self.id, Made { value, maker: self.maker() }))),
            (Err(Stage::Failed(error)), _) if self.inputs.owned.is_empty() => Err(self.withdraw(error)),
            (Err(stage), owner) => Ok(Begun::Waiting(self.go_on_as_job(stage, owner))),
        }
    }

    fn go_on_as_job(&mut self, stage: Stage, owner: Option<&mut Inputs>) -> Wait {
        // An owner can do nothing before its input has ended, so the two share a task. A singleton
        // belongs to no owner's task, and a deferred activation needs a fresh stack.
        let shares_task = owner.is_some_and(|owner| owner.has_room_for_job())
            && !matches!(stage, Stage::Deferred)
            && !(self.role == Role::Shared && self.place.is_registry());
        let job = Job::new(self.place.owned(), Box::pin(self.detach().finish(stage)));
        if shares_task {
            return Wait::for_job(self.target(), job);
        }
        if self.role == Role::Shared {
            // Before the job can end, so that a failure is seen instead of tried again.
            let signal = self.store().lock().listen(self.id);
            job.spawn(drop);
            return Wait::for_slot(self.target(), signal);
        }
        let (sender, receiver) = oneshot::channel();
        job.spawn(|result| drop(sender.send(result)));
        Wait::for_task(self.target(), receiver)
    }

    /// Puts the instance, and the records of all that it owns, where they stay. An owner takes them itself.
    fn publish(&mut self, value: &Value) -> Result<Kept, Error> {
        let maker = self.maker();
        let Self { place, generation, id, inputs: Inputs { owned, .. }, .. } = self;
        let node = generation.node(*id);
        let kept = match (self.role, place.own_store()) {
            (Role::Shared, _) => {
                let made = || Made { value: value.clone(), maker };
                if !place.store(generation).publish(*id, made(), owned, || !node.is_aborted()) {
                    return Err(self.refusal());
                }
                if place.is_registry() {
                    node.set_singleton(&made());
                }
                self.holds.slot = false;
                Kept::Yes
            }
            (Role::Owned, _) => Kept::Yes,
            (Role::LookedUp, _) if owned.is_empty() => Kept::Yes,
            (Role::LookedUp, None) => place.manager().keep_unowned(node, owned),
            (Role::LookedUp, Some(store)) => match store.lock() {
                contents if contents.is_aborted() => Kept::Refused,
                mut contents => {
                    contents.keep(owned.drain(..));
                    Kept::Yes
                }
            },
        };
        if matches!(kept, Kept::Refused) { Err(self.refusal()) } else { Ok(kept) }
    }

    /// Frees the slot after a failure, and passes the error to all who wait for it.
    fn withdraw(&mut self, error: Error) -> Error {
        if std::mem::take(&mut self.holds.slot) {
            self.tell_lifecycle(&error, false);
            self.store().withdraw(self.id, &error);
        }
        error
    }

    fn target(&self) -> Target {
        Target { activation: self.attempt, component: self.id }
    }

    fn maker(&self) -> usize {
        self.descriptor().token()
    }
}

impl Activation<'static> {
    /// The body of a job.
    async fn finish(mut self, stage: Stage) -> Result<Delivery, Error> {
        let made = self.frame().around(self.resume(stage)).await;
        match made.and_then(|value| self.publish(&value).map(|_| value)) {
            Ok(_) if self.role == Role::LookedUp && self.node().is_closed() => Err(self.shutting_down()),
            Ok(value) if self.inputs.owned.is_empty() => Ok(Delivery::of(value)),
            Ok(value) => Ok(Delivery { value, unclaimed: Some(Box::new(self)) }),
            Err(error) => {
                let later = Box::pin(self.dispose_owned()).await;
                Err(self.withdraw(error.followed_by(later)))
            }
        }
    }

    /// This comes before the error goes out, so that a retry does not find the last attempt's resources taken.
    async fn dispose_owned(&mut self) -> Vec<Error> {
        self.inputs.clear();
        if self.inputs.owned.is_empty() {
            return Vec::new();
        }
        let orphans = Orphans::new(&self.place, std::mem::take(&mut self.inputs.owned), Outcome::Failed);
        orphans.dispose(Occasion::Failure(self.attempt)).await
    }
}
