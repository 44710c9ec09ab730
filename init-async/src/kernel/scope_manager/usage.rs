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
    fn add(&mut self, id: ComponentId) {
        let all = &mut self.components;
        if all.len() == all.capacity() {
            all.sort_unstable();
            all.dedup();
            all.reserve(all.len());
        }
        all.push(id);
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
        self.usage.pin.load(Acquire).checked_sub(1).map(|ordinal| ordinal as u32)
    }

    /// Lets a lookup of `targets` go ahead under `generation`, unless a change has come between.
    ///
    /// A change switches or pauses first, and then looks at each request under this lock. So it either finds
    /// the lookup here, or the lookup finds the change.
    pub(crate) fn admit(
        &self,
        generation: &Generation,
        targets: impl Iterator<Item = ComponentId> + Clone,
    ) -> Result<(), Error> {
        let (host, mut used) = (&self.manager.host, self.usage.used.lock());
        let is_settled = host.cached_generation() == generation.number;
        let is_in_time = match self.ordinal() {
            Some(pinned) if pinned < generation.ordinal => {
                !host.changes.lock().retiring.iter().any(|it| (pinned..generation.ordinal).contains(&it.ordinal))
            }
            Some(pinned) => pinned == generation.ordinal,
            None => is_settled || host.generation().ordinal == generation.ordinal,
        };
        if !is_in_time || (!is_settled && self.must_wait(&used, generation, targets.clone())) {
            return Err(Error::outdated(generation.ordinal));
        }
        self.usage.pin.store(u64::from(generation.ordinal) + 1, Release);
        targets.for_each(|id| used.add(id));
        Ok(())
    }

    /// During a pause, only the requests that the change waits for may use what it renews. Those of a server that is
    /// stopping are among them, since that waits for them.
    fn must_wait(&self, used: &Used, generation: &Generation, mut targets: impl Iterator<Item = ComponentId>) -> bool {
        let pause = self.manager.host.changes.lock().pause.clone();
        pause.is_some_and(|pause| {
            pause.ordinal == generation.ordinal
                && targets.any(|id| is_marked(&pause.renewed, id))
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
        self.usage.used.lock().leases.iter().find(|lease| lease.key.ty == ty).map(|lease| lease.key.clone())
    }

    /// Keeps `lease` until the scope has closed, and gives the store that counts: that of the first lease of its type.
    pub(crate) fn keep_lease(&self, lease: Lease) -> Arc<KeyStore> {
        let (mut used, key) = (self.usage.used.lock(), lease.key.clone());
        used.leases.push(lease);
        used.leases.iter().map(|lease| &lease.key).find(|first| first.ty == key.ty).unwrap_or(&key).clone()
    }

    pub(super) fn end_leases(&self) {
        if self.manager.has_had_keys.load(Acquire) {
            let _dropped_outside_the_lock = std::mem::take(&mut self.usage.used.lock().leases);
        }
    }
}
