//! Changes to the wiring of a built registry.

use std::sync::{
    Arc,
    atomic::Ordering::{AcqRel, Release},
};

use init_core::Configuration;

use super::{CLOSING, Core, Definition, Slot, Wiring};
use crate::error::{Error, ErrorKind};

#[derive(Default)]
pub(super) struct Latest {
    pub(super) wiring: Option<Arc<Wiring>>,
    /// Set when shutdown begins, so that it has one plan to follow.
    frozen: bool,
}

impl Core {
    /// Applies `edit` whole or not at all. `added` gets the tokens from the one given to `edit` on.
    pub(crate) fn change(&self, added: Vec<Definition>, edit: impl Fn(&mut Configuration, usize)) -> Result<(), Error> {
        let added: Vec<_> = added.into_iter().map(Arc::new).collect();
        // Planning runs user code, so it is done outside the lock, and again if another change won.
        loop {
            let old = self.wiring();
            let mut configuration = old.plan.configuration().clone();
            edit(&mut configuration, old.definitions.len());
            let definitions = old.definitions.with(added.iter().cloned());
            let new = Arc::new(Wiring::new(configuration, definitions, Some(&old)).map_err(Error::from_problems)?);
            if self.commit(&old, &new)? {
                return Ok(());
            }
        }
    }

    #[inline]
    fn commit(&self, old: &Arc<Wiring>, new: &Arc<Wiring>) -> Result<bool, Error> {
        let mut latest = self.latest.lock();
        if latest.frozen {
            return Err(Error::new(ErrorKind::ShuttingDown, "the registry cannot be changed: it is shutting down"));
        }
        if !Arc::ptr_eq(latest.wiring.as_ref().unwrap_or(&self.first), old) {
            return Ok(false);
        }
        // An activation reads the wiring after it claims the slot. With these locks held across the
        // swap, it is either seen here or builds the replacement.
        let replaced = old.plan.ids().filter(|id| old.descriptor(*id).token() != new.descriptor(*id).token());
        let states: Vec<_> = replaced.map(|id| (id, old.node(id).state.lock())).collect();
        if let Some((id, _)) = states.iter().find(|(_, state)| !matches!(state.slot, Slot::Idle)) {
            let name = old.name(*id);
            let message = format!(
                "`{name}` cannot be replaced: it is an active singleton, and others may hold it; \
                 replace it before its first use, or make another component the primary"
            );
            return Err(Error::about(ErrorKind::AlreadyActive, name, message, None).through(old.descriptor(*id)));
        }
        self.hot.extend(&new.plan);
        latest.wiring = Some(new.clone());
        self.changed.store(true, Release);
        self.epoch.fetch_add(1, AcqRel);
        Ok(true)
    }

    /// Ends changes, and gives the final wiring.
    pub(super) fn freeze(&self) -> Arc<Wiring> {
        let mut latest = self.latest.lock();
        latest.frozen = true;
        latest.wiring.as_ref().unwrap_or(&self.first).clone()
    }

    /// Sends every lookup the slow way, past the nodes' gates. Only after [`freeze`](Self::freeze).
    pub(super) fn end_caching(&self) {
        self.epoch.store(CLOSING, Release);
    }
}
