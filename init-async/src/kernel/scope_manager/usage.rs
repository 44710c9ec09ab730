//! What a request has used, and so what a change must keep alive for it.
//!
//! A request notes the slot of each component that it looks up. That is all that it does while nothing changes. At a
//! [switch](Switch) it [follows](Usage::follow) in one of two ways:
//!
//! - If it has used something that is leaving, it *keeps* all that is leaving: it takes a [`Hold`] on each node, and
//!   from then on is *behind*, with a generation of its own for its lookups. So it sees no mixture. It does the same if
//!   the change [concerns](Switch::concerns) an older instance that it keeps already, as a second reload does.
//! - Otherwise it moves on, and the change never hears of it again.
//!
//! The change visits every open request just after its switch. A lookup that comes first follows by itself. Both do so
//! under the request's lock, so the change either finds the lookup's slots, or the lookup finds the change.

use std::sync::{
    Arc,
    atomic::Ordering::{Acquire, Release},
};

use init_core::{ComponentId, TypeKey};
use smallvec::SmallVec;

use super::{KeyStore, Lease, Request, request::Life};
use crate::{
    kernel::{
        generation::{Generation, Hold, Slots, Switch},
        host::Pause,
        store::SlotId,
    },
    rt::MutexGuard,
};

#[derive(Default)]
pub(super) struct Usage {
    /// The ordinal of the last generation whose switch it has followed. `None` before its first lookup.
    followed: Option<u32>,
    /// What it has looked up. Whatever those hold is renewed only along with them.
    used: SmallVec<[SlotId; 4]>,
    behind: Option<Box<Behind>>,
    leases: Vec<Lease>,
    /// The components that it has taken its keys from, or is taking them from now.
    pub(super) key_givers: Vec<ComponentId>,
}

struct Behind {
    view: Arc<Generation>,
    holds: Vec<Hold>,
}

impl Usage {
    /// `current` is the ordinal of the current generation.
    #[inline]
    fn note(&mut self, current: u32, generation: &Generation, targets: &[ComponentId]) {
        self.followed = Some(current);
        for &id in targets {
            if self.used.len() == self.used.capacity() {
                self.make_room();
            }
            self.used.push(generation.component(id).slot());
        }
    }

    /// Drops the repeats first, so that a long request does not grow with each lookup.
    pub(super) fn make_room(&mut self) {
        self.used.sort_unstable();
        self.used.dedup();
        self.used.reserve(self.used.len());
    }

    fn has_used(&self, slots: &Slots) -> bool {
        self.used.iter().any(|slot| slots.contains(slot))
    }

    /// Gives the view that it had, which may hold the last of a user's value, to be dropped outside the lock.
    fn follow(&mut self, switch: &Switch) -> Option<Arc<Generation>> {
        self.followed
            .filter(|&followed| followed < switch.next.ordinal)?;
        self.followed = Some(switch.next.ordinal);
        let leaving = &switch.leaving;
        let Behind { view, mut holds } = match self.behind.take() {
            Some(behind) => *behind,
            None => Behind {
                view: leaving.generation.clone(),
                holds: Vec::new(),
            },
        };
        let is_user = self.used.iter().any(|&slot| leaving.has(slot));
        let is_concerned = |hold: &Hold| switch.concerns(&view, hold.slot.component);
        let keeps = is_user || holds.iter().any(is_concerned);
        if keeps {
            let in_view = leaving.components().filter(|it| view.has_slot(it.slot()));
            holds.extend(in_view.map(|it| it.hold()));
        }
        if !holds.is_empty() {
            self.behind = Some(Box::new(Behind {
                view: switch.view_after(&view, keeps),
                holds,
            }));
        }
        Some(view)
    }
}

impl Request {
    #[inline]
    pub(super) fn is_behind(&self) -> bool {
        self.is_behind.load(Acquire)
    }

    /// The generation that it has kept, if it is behind.
    #[inline]
    pub(crate) fn view(&self) -> Option<Arc<Generation>> {
        if !self.is_behind() {
            return None;
        }
        Some(self.life.lock().usage.behind.as_ref()?.view.clone())
    }

    /// Notes a lookup of `targets` under `generation`, and says whether it may go ahead. If not, a change has come between.
    #[inline]
    pub(crate) fn admit(&self, generation: &Generation, targets: &[ComponentId]) -> bool {
        let mut life = self.life.lock();
        if self.manager.host.cached_generation() != generation.number || life.usage.behind.is_some()
        {
            return self.admit_amid_changes(life, generation, targets);
        }
        life.usage.note(generation.ordinal, generation, targets);
        true
    }

    /// The same for a request that may have a switch to follow first, or a pause to wait for.
    pub(super) fn admit_amid_changes(
        &self,
        life: MutexGuard<'_, Life>,
        generation: &Generation,
        targets: &[ComponentId],
    ) -> bool {
        // These may hold the last of a user's value, so they are declared before the lock, and dropped after it.
        let (switch, _earlier_view);
        let mut life = life;
        let host = &self.manager.host;
        let ledger = host.changes.lock();
        switch = ledger.switch.clone();
        let pause = ledger.pause.clone();
        let ordinal = host.generation().ordinal;
        drop(ledger);
        _earlier_view = switch
            .as_ref()
            .map(|switch| self.follow_locked(&mut life, switch));
        let is_its_own = match &life.usage.behind {
            Some(behind) => behind.view.number == generation.number,
            None => ordinal == generation.ordinal,
        };
        let is_admitted = is_its_own
            && !pause.is_some_and(|pause| self.must_wait(&pause, &life.usage, generation, targets));
        if is_admitted {
            life.usage.note(ordinal, generation, targets);
        }
        is_admitted
    }

    /// During a pause, only those whom the change waits for may use what it renews.
    fn must_wait(
        &self,
        pause: &Pause,
        usage: &Usage,
        generation: &Generation,
        targets: &[ComponentId],
    ) -> bool {
        let is_barred = |&id: &ComponentId| pause.barred.contains(&generation.component(id).slot());
        let is_stopping = |opener: ComponentId| pause.stopping.get(opener.index()) == Some(&true);
        targets.iter().any(is_barred)
            && !usage.has_used(&pause.awaited)
            && !pause.waits_for(self.manager.host.actor())
            && !self.opener.is_some_and(is_stopping)
    }

    /// Takes it through `switch`, unless a lookup of its own has done that.
    pub(crate) fn follow(&self, switch: &Switch) {
        let mut life = self.life.lock();
        let _dropped_outside_the_lock = self.follow_locked(&mut life, switch);
        let is_user = life.usage.used.iter().any(|&slot| switch.leaving.has(slot));
        drop(life);
        if is_user {
            self.tell_replaced();
        }
    }

    fn follow_locked(&self, life: &mut Life, switch: &Switch) -> Option<Arc<Generation>> {
        let earlier = if life.is_released {
            None
        } else {
            life.usage.follow(switch)
        };
        self.is_behind.store(life.usage.behind.is_some(), Release);
        earlier
    }

    pub(crate) fn has_used(&self, slots: &Slots) -> bool {
        self.life.lock().usage.has_used(slots)
    }

    /// The components that it has looked up, perhaps with repeats.
    pub(crate) fn looked_up(&self) -> Vec<ComponentId> {
        let life = self.life.lock();
        life.usage.used.iter().map(|slot| slot.component).collect()
    }

    /// Whether it keeps a node that `test` accepts.
    pub(crate) fn keeps(&self, test: impl Fn(SlotId) -> bool) -> bool {
        let life = self.life.lock();
        life.usage
            .behind
            .iter()
            .flat_map(|behind| &behind.holds)
            .any(|hold| test(hold.slot))
    }

    /// Lets go of those of `slots` that it keeps. Its lookups of them must be paused until the next switch.
    pub(crate) fn give_up(&self, slots: &Slots) {
        if let Some(behind) = &mut self.life.lock().usage.behind {
            behind.holds.retain(|hold| !slots.contains(&hold.slot));
        }
    }

    /// Notes that it is about to take a key from `giver`, whose value must stay as it is from here on.
    pub(crate) fn fix_key(&self, giver: ComponentId) {
        self.life.lock().usage.key_givers.push(giver);
    }

    /// Undoes [`Self::fix_key`], since the giver failed.
    pub(crate) fn unfix_key(&self, giver: ComponentId) {
        let givers = &mut self.life.lock().usage.key_givers;
        givers
            .iter()
            .rposition(|&id| id == giver)
            .map(|at| givers.remove(at));
    }

    /// The store of its key of this type, once it has used one.
    pub(crate) fn key_store(&self, ty: TypeKey) -> Option<Arc<KeyStore>> {
        let life = self.life.lock();
        let lease = life.usage.leases.iter().find(|lease| lease.key.ty == ty)?;
        Some(lease.key.clone())
    }

    /// Keeps `lease` until the scope has closed, and gives the store that counts: that of the first lease of its type.
    pub(crate) fn keep_lease(&self, lease: Lease) -> Arc<KeyStore> {
        let key = lease.key.clone();
        let mut life = self.life.lock();
        if life.is_released {
            drop(life);
            return key;
        }
        let leases = &mut life.usage.leases;
        leases.push(lease);
        let first = leases
            .iter()
            .map(|lease| &lease.key)
            .find(|first| first.ty == key.ty);
        first.unwrap_or(&key).clone()
    }
}
