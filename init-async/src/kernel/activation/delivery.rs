//! Where the result of an activation goes: into a slot, to its owner, or to the caller of a lookup.

use super::{
    Activation, Asker, Inputs, Role, Stage,
    resume::Detached,
    waiting::{Ended, Source, Waits},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Value,
    kernel::{
        host::{Subject, Target},
        scope_manager::{Carried, Job, Kept, KeyStore, Place},
    },
    rt,
};

impl Activation<'_> {
    /// Publishes an instance that was made without waiting, and that `taker` does not own.
    pub(super) fn publish_for(
        &mut self,
        value: Value,
        taker: &mut Inputs,
        at: usize,
    ) -> Result<(), Error> {
        match self.publish(&value) {
            Ok(_) if self.component.node.is_closed() => return Err(self.shutting_down()),
            Ok(Kept::ShouldYield) => {
                taker.wait_for(self.asker, at, self.target(), after_a_turn(value))
            }
            Ok(_) => taker.put(value),
            Err(error) => return self.fail_or_go_on(Stage::Failed(error), taker, at),
        }
        Ok(())
    }

    pub(super) fn fail_or_go_on(
        &mut self,
        stage: Stage,
        taker: &mut Inputs,
        at: usize,
    ) -> Result<(), Error> {
        match stage {
            // The owner fails too, and disposes what this owned.
            Stage::Failed(error) if self.progress.role == Role::Owned => {
                taker.adopt(&mut self.progress.inputs.owned);
                Err(error)
            }
            Stage::Failed(error) if self.progress.inputs.owned.is_empty() => {
                Err(self.withdraw(error))
            }
            stage => {
                let source = self.go_on_as_job(stage, taker);
                taker.wait_for(self.asker, at, self.target(), source);
                Ok(())
            }
        }
    }

    /// Whoever waits for the job polls it, unless it needs a task: for a fresh stack, because the taker
    /// has one already, or because it is the registry's work and the taker may be on another runtime.
    fn go_on_as_job(&mut self, stage: Stage, taker: &Inputs) -> Source {
        let is_registrys = !self.asker.place.is_request() && self.progress.role != Role::Owned;
        let needs_task = is_registrys
            || matches!(stage, Stage::Deferred)
            || taker.waits.as_ref().is_some_and(Waits::has_job);
        self.count_as_job();
        let job = Job::new(Detached::new(self, stage));
        match (needs_task, taker.is_lookup()) {
            (true, _) => Source::Task(job.spawn()),
            (false, true) => Source::Carried(Carried::Unpolled(job)),
            (false, false) => Source::Job(job),
        }
    }

    /// Ends a job whose provider has succeeded.
    pub(super) fn deliver(&mut self, value: Value) -> Result<Ended, Error> {
        self.publish(&value)?;
        Ok(match self.progress.role {
            Role::Shared if self.component.node.is_closed() => Ended::AskAgain,
            Role::Shared => Ended::Shared(value),
            Role::LookedUp if self.component.node.is_closed() => {
                Ended::Failed(self.shutting_down())
            }
            _ if self.progress.inputs.owned.is_empty() => Ended::Service(value, None),
            _ => Ended::Service(value, Some(Detached::new(self, Stage::Deferred))),
        })
    }

    /// Puts the instance, and the records of all that it owns, where they stay. An owner takes them itself.
    fn publish(&mut self, value: &Value) -> Result<Kept, Error> {
        let (store, slot, owned) = (self.store(), self.slot(), &mut self.progress.inputs.owned);
        if !self.asker.place.is_request() && self.progress.role != Role::Owned {
            owned
                .iter_mut()
                .for_each(|record| record.owner = Some(slot));
        }
        let kept = match (self.progress.role, self.asker.place.own_store()) {
            (Role::Shared, own_store) => {
                let maker = self.component.descriptor.token();
                if !store.publish(slot, value, maker, owned, || {
                    !self.component.node.is_aborted()
                }) {
                    return Err(self.refusal());
                }
                if let Place::Key(key) = self.asker.place {
                    key.note_made(slot);
                } else if own_store.is_none() {
                    self.component.node.set_singleton(value, maker);
                    self.asker
                        .host
                        .troubles
                        .set(Subject::Activation(self.component.id), None);
                    self.asker.host.emit_singleton(self.component.id);
                }
                self.progress.holds.slot = false;
                Kept::Yes
            }
            (Role::Owned, _) => Kept::Yes,
            (Role::LookedUp, _) if owned.is_empty() => Kept::Yes,
            (Role::LookedUp, Some(store)) if self.asker.place.is_request() => {
                Kept::in_store(store, owned)
            }
            (Role::LookedUp, _) => {
                let Asker {
                    place, generation, ..
                } = *self.asker;
                place
                    .manager()
                    .keep_unowned(place, generation, self.component.id, owned)
            }
        };
        if matches!(kept, Kept::Refused) {
            Err(self.refusal())
        } else {
            Ok(kept)
        }
    }

    /// Frees the slot after a failure, and passes the error to all who wait for it.
    pub(super) fn withdraw(&mut self, error: Error) -> Error {
        if std::mem::take(&mut self.progress.holds.slot) {
            self.tell_lifecycle(&error, false);
            if let Place::Key(key) = self.asker.place {
                self.note_failure_of(key, &error);
            } else if self.is_current_singleton()
                && error.kind() != ErrorKind::ShuttingDown
                && !self.component.node.is_closed()
            {
                self.asker
                    .host
                    .troubles
                    .set(Subject::Activation(self.component.id), Some(&error));
            }
            self.store().withdraw(self.slot(), &error);
        }
        error
    }

    fn note_failure_of(&self, key: &KeyStore, error: &Error) {
        let troubles = &key.manager.key_troubles;
        match error.kind() {
            // A change or the shutdown has overtaken the activation, which says nothing of the key.
            ErrorKind::ShuttingDown | ErrorKind::Stopped => return,
            ErrorKind::Refused => troubles.end(key, self.slot()),
            _ => troubles.add(key, self.slot(), false, error),
        }
        key.mark_failed();
    }

    fn target(&self) -> Target {
        Target {
            activation: self.progress.attempt,
            component: self.component.id,
        }
    }
}

fn after_a_turn(value: Value) -> Source {
    Source::Turn(Box::pin(async {
        rt::yield_now().await;
        Ended::Service(value, None)
    }))
}
