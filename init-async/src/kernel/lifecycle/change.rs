//! Changes to the wiring of a built registry. Each makes a new generation.

use std::sync::Arc;

use init_core::Configuration;

use super::Lifecycle;
use crate::{
    error::{Error, ErrorKind},
    kernel::generation::{Definition, Generation},
};

impl Lifecycle {
    /// Applies `edit` whole or not at all. `added` gets the tokens from the one given to `edit` on.
    pub(crate) fn change(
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
            let new = Generation::new(configuration, definitions, Some(&old)).map_err(Error::from_problems)?;
            if self.switch(&old, &Arc::new(new))? {
                return Ok(());
            }
        }
    }

    /// Says whether `old` was still current.
    fn switch(&self, old: &Generation, new: &Arc<Generation>) -> Result<bool, Error> {
        let host = self.host();
        let is_frozen = host.is_frozen.lock();
        if *is_frozen {
            return Err(Error::new(ErrorKind::ShuttingDown, "the registry cannot be changed: it is shutting down"));
        }
        if host.generation().number != old.number {
            return Ok(false);
        }
        // A singleton's activation reads the generation after it claims the slot. With this lock held
        // across the switch, it is either seen here or makes the replacement.
        let singletons = old.singletons.lock();
        let mut replaced = old.plan.ids().filter(|&id| old.descriptor(id).token() != new.descriptor(id).token());
        if let Some(id) = replaced.find(|&id| !singletons.is_idle(id)) {
            let name = old.name(id);
            let message = format!(
                "`{name}` cannot be replaced: it is an active singleton, and others may hold it; \
                 replace it before its first use, or make another component the primary"
            );
            return Err(Error::about(ErrorKind::AlreadyActive, name, message).through(old.descriptor(id)));
        }
        host.switch_to(new.clone());
        Ok(true)
    }
}
