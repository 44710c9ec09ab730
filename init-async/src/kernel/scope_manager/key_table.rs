//! Which keys of one type have a store, and which of those is to go next.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use super::KeyStore;
use crate::{kernel::generation::Key, rt::Instant};

/// How many keys of one type keep their instances, and for how long. See [`Builder::retain`](crate::Builder::retain).
///
/// The default is 1,000 keys, for any length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retention {
    most: usize,
    idle: Option<Duration>,
}

impl Retention {
    /// Past this many keys, the one that was used least recently is evicted. Keys in use may exceed it.
    ///
    /// Past twice as many, counting those that are still being disposed, a new key waits for one of those to go.
    pub fn at_most(keys: usize) -> Self {
        Self {
            most: keys,
            idle: None,
        }
    }

    /// Also evicts a key that no request has used for this long.
    pub fn idle(self, duration: Duration) -> Self {
        Self {
            idle: Some(duration),
            ..self
        }
    }
}

impl Default for Retention {
    fn default() -> Self {
        Self::at_most(1000)
    }
}

/// Keys that wait for room are all let in once nothing has been evicted for this long. The room is then taken up by
/// keys that stay in use, and those may exceed the cap.
const LONGEST_LULL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct KeyTable {
    pub(super) retention: Retention,
    /// The serial of each key's latest store. Clients choose keys, so this has std's hasher.
    latest: HashMap<Arc<dyn Key>, u64>,
    /// By serial, until they are gone.
    stores: BTreeMap<u64, ListedKey>,
    /// The serials of those that are kept and not leased, by when they were last used.
    idle: BTreeMap<u64, u64>,
    kept: usize,
    /// The serials of those whose disposal is under way.
    disposing: BTreeSet<u64>,
    /// The serials of those that wait for room.
    waiting: BTreeSet<u64>,
    last_disposed: Option<Instant>,
    pub(super) has_lull_timer: bool,
    /// Gives out serials, and orders uses.
    clock: u64,
    pub(super) has_timer: bool,
}

struct ListedKey {
    store: Arc<KeyStore>,
    leases: usize,
    last_use: (u64, Instant),
    phase: KeyPhase,
}

#[derive(Clone, Copy, PartialEq)]
enum KeyPhase {
    /// It does not count yet, so that keys which are refused cannot push others out.
    New,
    Kept,
    /// No request finds it. It is disposed after its last lease.
    Evicted,
    Disposing,
}

/// Stores that the caller must now dispose.
pub(super) type Due = Vec<Arc<KeyStore>>;

impl KeyTable {
    /// The key's latest store, which may be on its way out.
    pub(super) fn find(&self, key: &dyn Key) -> Option<&Arc<KeyStore>> {
        self.latest
            .get(key)
            .map(|serial| &self.stores[serial].store)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<KeyStore>> {
        self.stores.values().map(|listed| &listed.store)
    }

    pub(super) fn in_disposal(&self) -> impl Iterator<Item = &Arc<KeyStore>> {
        self.disposing
            .iter()
            .map(|serial| &self.stores[serial].store)
    }

    pub(super) fn is_evicted(&self, serial: u64) -> bool {
        self.stores
            .get(&serial)
            .is_none_or(|listed| matches!(listed.phase, KeyPhase::Evicted | KeyPhase::Disposing))
    }

    /// Adds the store that `make` makes under this serial, with one lease.
    pub(super) fn insert(&mut self, make: impl FnOnce(u64) -> KeyStore) -> Arc<KeyStore> {
        self.clock += 1;
        let serial = self.clock;
        let store = Arc::new(make(self.clock));
        // The table must not be left with the last copy of the earlier store's key, which it would drop under the lock.
        self.latest.remove(&*store.key);
        self.latest.insert(store.key.clone(), serial);
        self.waiting.insert(serial);
        let last_use = (serial, Instant::now());
        self.stores.insert(
            serial,
            ListedKey {
                store: store.clone(),
                leases: 1,
                last_use,
                phase: KeyPhase::New,
            },
        );
        store
    }

    /// Fails if its disposal has begun.
    pub(super) fn lease(&mut self, serial: u64) -> bool {
        let Some(listed) = self
            .stores
            .get_mut(&serial)
            .filter(|it| it.phase != KeyPhase::Disposing)
        else {
            return false;
        };
        listed.leases += 1;
        self.idle.remove(&listed.last_use.0);
        true
    }

    /// Has it count toward the cap.
    pub(super) fn keep(&mut self, serial: u64) {
        if let Some(listed) = self
            .stores
            .get_mut(&serial)
            .filter(|listed| listed.phase == KeyPhase::New)
        {
            listed.phase = KeyPhase::Kept;
            self.kept += 1;
        }
    }

    /// Ends a lease. If it was the last, the store stays only if it `is_worth_keeping`.
    pub(super) fn release(
        &mut self,
        serial: u64,
        is_use: bool,
        is_worth_keeping: impl FnOnce() -> bool,
        due: &mut Due,
    ) {
        let Some(listed) = self.stores.get_mut(&serial) else {
            return;
        };
        if is_use {
            self.clock += 1;
            listed.last_use = (self.clock, Instant::now());
        }
        listed.leases -= 1;
        if listed.leases > 0 {
            return;
        }
        if listed.phase == KeyPhase::Evicted || !is_worth_keeping() {
            return self.evict(serial, due);
        }
        self.idle.insert(listed.last_use.0, serial);
        self.keep(serial);
    }

    pub(super) fn evict(&mut self, serial: u64, due: &mut Due) {
        let Some(listed) = self
            .stores
            .get_mut(&serial)
            .filter(|it| it.phase != KeyPhase::Disposing)
        else {
            return;
        };
        self.kept -= usize::from(listed.phase == KeyPhase::Kept);
        self.disposing
            .extend((listed.leases == 0).then_some(serial));
        if self.waiting.remove(&serial) {
            listed.store.let_in();
        }
        self.idle.remove(&listed.last_use.0);
        listed.phase = if listed.leases == 0 {
            KeyPhase::Disposing
        } else {
            KeyPhase::Evicted
        };
        due.extend((listed.leases == 0).then(|| listed.store.clone()));
    }

    /// Evicts what is past the cap, or has been idle too long.
    pub(super) fn trim(&mut self, due: &mut Due) {
        while let Some((_, &serial)) = self.idle.first_key_value()
            && (self.kept > self.retention.most
                || self
                    .next_expiry()
                    .is_some_and(|expiry| expiry <= Instant::now()))
        {
            self.evict(serial, due);
        }
    }

    /// Lets in the new keys that there is room for, oldest first. `is_queue` says that some were waiting before.
    pub(super) fn let_in(&mut self, is_queue: bool) {
        while let Some(&serial) = self.waiting.first() {
            let is_full =
                self.stores.len() - self.waiting.len() >= self.retention.most.saturating_mul(2);
            let expects_room = !self.disposing.is_empty()
                || (is_queue && self.end_of_lull().is_some_and(|end| Instant::now() < end));
            if is_full && expects_room {
                return;
            }
            self.waiting.remove(&serial);
            self.stores[&serial].store.let_in();
        }
    }

    pub(super) fn has_queue(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// When the keys that wait are let in, if no disposal is under way to make room.
    pub(super) fn end_of_lull(&self) -> Option<Instant> {
        let last = self
            .last_disposed
            .filter(|_| self.has_queue() && self.disposing.is_empty())?;
        Some(last + LONGEST_LULL)
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        let (idle, (_, oldest)) = self.retention.idle.zip(self.idle.first_key_value())?;
        self.stores[oldest].last_use.1.checked_add(idle)
    }

    /// It stays listed until the key's earlier stores have gone too, which a request may delay for any time.
    pub(super) fn note_disposed(&mut self, serial: u64) {
        if self.disposing.remove(&serial) {
            self.last_disposed = Some(Instant::now());
        }
    }

    /// Forgets a store that has been disposed. The caller still holds it.
    pub(super) fn remove(&mut self, store: &KeyStore) {
        self.note_disposed(store.serial);
        self.stores.remove(&store.serial);
        if self.latest.get(&*store.key) == Some(&store.serial) {
            self.latest.remove(&*store.key);
        }
    }
}
