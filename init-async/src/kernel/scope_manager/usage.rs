//! What a request has used, which decides its generation and keeps that alive.

use std::sync::{
    Arc,
    atomic::Ordering::{Acquire, Release},
};

use init_core::{ComponentId, TypeKey};
use smallvec::SmallVec;

use super::{KeyStore, Lease, Request};
use crate::{
    error::Error,
    kernel::generation::Generation,
    rt::{AtomicU64, Mutex},
};

#[derive(Default)]
pub(super) struct Usage {
    /// One more than the ordinal of its generation, or 0 before its first lookup. Written under the lock.
    pin: AtomicU64,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    /// What it has looked up. Whatever those hold is renewed only along with them.
    components: SmallVec<[ComponentId; 4]>,
    leases: Vec<Lease>,
}

impl Used {
    #[inline]
    fn add(&mut self, id: ComponentId) {
        if self.components.len() == self.components.capacity() {
            self.make_room();
        }
        self.components.push(id);
    }

    fn make_room(&mut self) {
        self.components.sort_unstable();
        self.components.dedup();
        self.components.reserve(self.components.len());
    }

    fn has_any(&self, marked: &[bool]) -> bool {
        self.components.iter().any(|&id| is_marked(marked, id))
    }
}

fn is_marked(marked: &[bool], id: ComponentId) -> bool {
    marked.get(id.index()) == Some(&true)
}

impl Request {
    /// The ordinal of the generation that it is under.
    #[inline]
    pub(crate) fn ordinal(&self) -> Option<u32> {
        self.usage
            .pin
            .load(Acquire)
            .checked_sub(1)
            .map(|ordinal| ordinal as u32)
    }

    /// Lets a lookup of `targets` go ahead under `generation`, unless a change has come between.
    ///
    /// A change switches or pauses first, and then looks at each request under this lock. So it either finds
    /// the lookup here, or the lookup finds the change.
    #[inline]
    pub(crate) fn admit(
        &self,
        generation: &Generation,
        targets: &[ComponentId],
    ) -> Result<(), Error> {
        let mut used = self.usage.used.lock();
        let is_settled = self.manager.host.cached_generation() == generation.number
            && self
                .ordinal()
                .is_none_or(|pinned| pinned == generation.ordinal);
        if !is_settled
            && (!self.may_be_under(generation) || self.must_wait(&used, generation, targets))
        {
            return Err(Error::outdated(generation.ordinal));
        }
        self.usage
            .pin
            .store(u64::from(generation.ordinal) + 1, Release);
        targets.iter().for_each(|&id| used.add(id));
        Ok(())
    }

    /// It must be the one that it has had, or the first that is left after that, or with none the current one.
    fn may_be_under(&self, generation: &Generation) -> bool {
        let (host, ordinal) = (&self.manager.host, generation.ordinal);
        match self.ordinal() {
            Some(pinned) if pinned < ordinal => !host
                .changes
                .lock()
                .retiring
                .iter()
                .any(|it| (pinned..ordinal).contains(&it.ordinal)),
            Some(pinned) => pinned == ordinal,
            None => host.generation().ordinal == ordinal,
        }
    }

    /// During a pause, only the requests that the change waits for may use what it renews. Those of a server that is
    /// stopping are among them, since that waits for them.
    fn must_wait(&self, used: &Used, generation: &Generation, targets: &[ComponentId]) -> bool {
        let pause = self.manager.host.changes.lock().pause.clone();
        pause.is_some_and(|pause| {
            pause.ordinal == generation.ordinal
                && targets.iter().any(|&id| is_marked(&pause.renewed, id))
                && !used.has_any(&pause.renewed)
                && !pause.waits_for(self.manager.host.actor())
                && !self.opener.is_some_and(|id| is_marked(&pause.stopping, id))
        })
    }

    /// Whether it has used any of the components that are marked.
    pub(crate) fn has_used(&self, marked: &[bool]) -> bool {
        self.usage.used.lock().has_any(marked)
    }

    /// Moves it from the generation `ordinal` to the next, if it has seen nothing that differs. Says whether it is
    /// out of that generation now.
    pub(crate) fn move_on(&self, ordinal: u32, renewed: &[bool]) -> bool {
        let used = self.usage.used.lock();
        if self.ordinal().is_some_and(|pinned| pinned <= ordinal) {
            if used.has_any(renewed) {
                return false;
            }
            if self.ordinal() == Some(ordinal) {
                self.usage.pin.store(u64::from(ordinal) + 2, Release);
            }
        }
        true
    }

    /// Whether it is under that generation or an earlier one, as no lookup that is still to be admitted can change.
    pub(crate) fn is_under(&self, ordinal: u32) -> bool {
        let _used = self.usage.used.lock();
        self.ordinal().is_some_and(|pinned| pinned <= ordinal)
    }

    /// The store of its key of this type, once it has used one.
    pub(crate) fn key_store(&self, ty: TypeKey) -> Option<Arc<KeyStore>> {
        self.usage
            .used
            .lock()
            .leases
            .iter()
            .find(|lease| lease.key.ty == ty)
            .map(|lease| lease.key.clone())
    }

    /// Keeps `lease` until the scope has closed, and gives the store that counts: that of the first lease of its type.
    pub(crate) fn keep_lease(&self, lease: Lease) -> Arc<KeyStore> {
        let (mut used, key) = (self.usage.used.lock(), lease.key.clone());
        used.leases.push(lease);
        used.leases
            .iter()
            .map(|lease| &lease.key)
            .find(|first| first.ty == key.ty)
            .unwrap_or(&key)
            .clone()
    }

    pub(super) fn end_leases(&self) {
        if self.manager.has_had_keys.load(Acquire) {
            let _dropped_outside_the_lock = std::mem::take(&mut self.usage.used.lock().leases);
        }
    }
}
