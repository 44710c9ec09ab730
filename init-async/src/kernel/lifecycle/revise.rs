//! Edits of the wiring that touch no instance. Each makes a revision of the current generation.

use std::sync::Arc;

use init_core::{Configuration, Plan, Scope};

use super::Lifecycle;
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Definition, Generation},
        store::Store,
    },
};

impl Lifecycle {
    /// Applies `edit` whole or not at all. `added` gets the tokens from the one given to `edit` on.
    pub(crate) fn revise(
        &self,
        added: &[Arc<Definition>],
        edit: impl Fn(&mut Configuration, usize),
    ) -> Result<(), Error> {
        // Planning runs user code, so it is done outside the lock, and again if another change won.
        loop {
            let old = Arc::clone(&self.host().generation());
            let mut configuration = old.plan.configuration().clone();
            edit(&mut configuration, old.definitions.len());
            let definitions = [&old.definitions, added].concat();
            let new = Generation::new(configuration, definitions, Some(&old))
                .map_err(Error::from_problems)?;
            // A reload makes the edit again. By name, since a selector may come to pick another component.
            let mut edits = Configuration::new();
            if added.is_empty() {
                edit(&mut edits, old.definitions.len());
            } else {
                edits = replacement(&new.plan, old.definitions.len());
            }
            let new = Arc::new(new);
            if self
                .manager
                .with_key_stores(|keys| self.switch(&old, &new, edits, keys))?
            {
                return Ok(());
            }
        }
    }

    /// Says whether `old` was still current.
    fn switch(
        &self,
        old: &Generation,
        new: &Arc<Generation>,
        edits: Configuration,
        keys: Vec<&Store>,
    ) -> Result<bool, Error> {
        let host = self.host();
        let mut ledger = host.changes.lock();
        if ledger.is_frozen || host.status.is_stopping() {
            return Err(frozen());
        }
        if ledger.is_changing {
            let message = "the wiring cannot be edited now: a restart, stop or reload is under way; await that first";
            return Err(Error::new(ErrorKind::Changing, message));
        }
        if host.generation().number != old.number {
            return Ok(false);
        }
        // An activation reads the generation after it claims the slot. With these locks held
        // across the switch, it is either seen here or makes the replacement.
        let stores: Vec<_> = keys
            .into_iter()
            .chain([&*old.singletons])
            .map(Store::lock)
            .collect();
        let mut replaced = old
            .plan
            .ids()
            .filter(|&id| old.descriptor(id).token() != new.descriptor(id).token());
        if let Some(id) = replaced.find(|&id| {
            stores
                .iter()
                .any(|store| !store.is_idle(old.component(id).slot()))
        }) {
            let name = old.name(id);
            let what = if old.descriptor(id).scope() == Scope::Keyed {
                "has instances for keys"
            } else {
                "is an active singleton"
            };
            let message = format!(
                "`{name}` cannot be replaced: it {what}, and others may hold it; \
                 use `restart_with`, which rebuilds those too, or make another component the primary"
            );
            return Err(
                Error::about(ErrorKind::AlreadyActive, name, message).through(old.descriptor(id))
            );
        }
        host.switch_to(new.clone(), &ledger);
        if host.changes.sources.is_some() {
            ledger.edits.add_edits(edits);
        }
        Ok(true)
    }
}

/// The rule that puts the code with this token where `plan` has it.
pub(super) fn replacement(plan: &Plan, token: usize) -> Configuration {
    let mut rule = Configuration::new();
    let stub = plan.configuration().iter().find(|it| it.token() == token);
    stub.into_iter()
        .for_each(|stub| rule.replace(stub.name(), stub.clone()));
    rule
}

pub(super) fn frozen() -> Error {
    Error::new(
        ErrorKind::ShuttingDown,
        "the registry cannot be changed: it is shutting down",
    )
}
