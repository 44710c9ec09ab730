//! Where the result of an activation goes: to its owner, to the caller of a lookup, or into a slot.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use super::{
    activate::{Activation, Halt, Stage},
    begin::{Begun, Cx},
    gather::Delivery,
    job::{Job, Reply},
    record::Record,
    slot::Claim,
    waits::{self, Target},
};
use crate::{error::Error, rt, unwind::discard, value::Value};

impl Activation<'_> {
    /// Builds a `service` for the activation whose list is `owned`.
    pub(super) fn build_owned(&self, owned: &mut Vec<Record>) -> Result<Begun, Error> {
        let mark = owned.len();
        self.hand_over(self.build(owned), owned, mark)
    }

    /// Ends that build. `mark` is the length that `owned` had before it.
    pub(super) fn hand_over(
        &self,
        built: Result<Value, Halt>,
        owned: &mut Vec<Record>,
        mark: usize,
    ) -> Result<Begun, Error> {
        match built.map_err(|halt| *halt) {
            Ok(value) => Ok(Begun::Ready(value)),
            // The owner fails too, and disposes what this left in its list.
            Err(Stage::Failed(error)) => Err(error),
            Err(stage) => Ok(self.detach(stage, owned.split_off(mark))),
        }
    }

    /// Builds a `service` for a lookup.
    pub(super) fn build_root(&self) -> Result<Begun, Error> {
        let mut owned = Vec::new();
        self.hand_out(self.build(&mut owned), owned)
    }

    /// Ends that build.
    pub(super) fn hand_out(&self, built: Result<Value, Halt>, mut owned: Vec<Record>) -> Result<Begun, Error> {
        let halt = match built {
            Ok(value) => match self.commit(&mut owned) {
                Ok(false) => return Ok(Begun::Ready(value)),
                Ok(true) => return Ok(Begun::Waiting(Box::pin(yielding(value)))),
                Err(error) => error.into(),
            },
            Err(halt) => halt,
        };
        Ok(self.detach(halt.for_job(&owned)?, owned))
    }

    /// Builds the instance of a slot that `caller` has claimed.
    pub(super) fn build_shared(&self, caller: &Cx<'_>, lazy: bool) -> Result<Begun, Error> {
        let mut owned = Vec::new();
        self.share(self.build(&mut owned), owned, caller, lazy)
    }

    /// Ends that build.
    pub(super) fn share(
        &self,
        built: Result<Value, Halt>,
        mut owned: Vec<Record>,
        caller: &Cx<'_>,
        lazy: bool,
    ) -> Result<Begun, Error> {
        let halt = match built {
            Ok(value) => match self.publish(&value, &mut owned) {
                Ok(()) => return Ok(Begun::Ready(value)),
                Err(error) => {
                    discard(value);
                    error.into()
                }
            },
            Err(halt) => halt,
        };
        self.detach_shared(*halt, owned, caller, lazy)
    }

    #[cold]
    fn detach_shared(&self, stage: Stage, owned: Vec<Record>, caller: &Cx<'_>, lazy: bool) -> Result<Begun, Error> {
        let stage = stage.for_job(&owned).inspect_err(|error| self.withdraw(error))?;
        // Joined before the job can settle, so that a failure is seen instead of retried.
        let claim = match self.cx.scope {
            Some(scope) => scope.rejoin(self.id, self.attempt).map_err(|error| error.through(self.descriptor())),
            None => Ok(self.cx.wiring.node(self.id).state.lock().slot.claim(self.attempt)),
        };
        Job::spawn(self, stage, owned, Reply::Slot);
        caller.follow(self.id, claim?.unwrap_or(Claim::Gone), lazy)
    }

    #[cold]
    fn detach(&self, stage: Stage, owned: Vec<Record>) -> Begun {
        let (sender, receiver) = oneshot::channel();
        Job::spawn(self, stage, owned, Reply::Caller(sender));
        let (core, target) =
            (self.cx.core.clone(), Target { activation: self.attempt, component: self.id, lazy: self.root });
        Begun::Waiting(Box::pin(async move { waits::wait(&core, target, receiver).await }))
    }

    /// Hands a looked-up `service` to its scope or the loose list. `Ok(true)` asks for a yield.
    pub(super) fn commit(&self, owned: &mut Vec<Record>) -> Result<bool, Error> {
        match self.cx.scope {
            _ if owned.is_empty() => Ok(false),
            Some(scope) => scope.keep(owned).map(|()| false),
            None => self.cx.core.keep_loose(self.cx.wiring.node(self.id), owned).map_err(|()| self.cx.closed(self.id)),
        }
    }

    /// Puts a shared instance in its slot, with all that it owns.
    pub(super) fn publish(&self, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        match self.cx.scope {
            Some(scope) => scope.publish(self.id, value, owned),
            None => self.publish_singleton(value, owned),
        }
    }

    fn publish_singleton(&self, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        let node = self.cx.wiring.node(self.id);
        let mut state = node.state.lock();
        if node.is_aborted() {
            return Err(self.cx.closed(self.id));
        }
        node.publish(value, &self.cx.wiring.definition(self.id).extras().contracts);
        state.records = std::mem::take(owned);
        state.records.shrink_to_fit();
        let waiters = state.slot.settle(Some(value));
        drop(state);
        self.cx.core.used.store(true, Relaxed);
        waiters.wake(None);
        Ok(())
    }

    /// Frees the slot after a failure.
    #[cold]
    pub(super) fn withdraw(&self, error: &Error) {
        let waiters = match self.cx.scope {
            Some(scope) => scope.withdraw(self.id),
            None => self.cx.wiring.node(self.id).state.lock().slot.settle(None),
        };
        waiters.wake(Some(error));
    }
}

async fn yielding(value: Value) -> Result<Delivery, Error> {
    rt::yield_now().await;
    Ok((value, None))
}
