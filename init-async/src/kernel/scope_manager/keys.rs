//! The stores of keys: leasing them, and choosing when each is [evicted](super::eviction).
//!
//! A store is disposed only while nobody has a lease on it. A request has one on each key that it has used.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

use init_core::TypeKey;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::{
    Retention, ScopeManager,
    eviction::{Eviction, InDisposal},
    key_table::{Due, KeyTable},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Value,
    kernel::{
        disposal::{Evictable, OwningKey, drop_in_order, unless_told_to_stop},
        generation::Key,
        host::Succession,
        store::{SlotId, Store},
    },
    rt::{self, AtomicBool, Instant, Mutex},
};

/// By the type of key. A key's `Hash` and `Eq` are the only user code that runs under this lock.
pub(super) type KeyTables = Mutex<FxHashMap<TypeKey, KeyTable>>;

pub(super) fn tables(retentions: Vec<(TypeKey, Retention)>) -> KeyTables {
    let tables = KeyTables::default();
    retentions
        .into_iter()
        .for_each(|(ty, retention)| tables.lock().entry(ty).or_default().retention = retention);
    tables
}

/// The instances of one key.
pub(crate) struct KeyStore {
    pub(crate) manager: Arc<ScopeManager>,
    pub(crate) store: Store,
    pub(crate) ty: TypeKey,
    pub(crate) key: Arc<dyn Key>,
    /// The key, as providers are given it.
    pub(crate) value: Value,
    pub(crate) serial: u64,
    /// Cancelled when the key's earlier stores have been disposed, when this one has, and when both hold.
    pub(crate) earlier_gone: CancellationToken,
    pub(crate) disposed: CancellationToken,
    gone: CancellationToken,
    /// Cancelled when it is evicted.
    pub(super) evicted: CancellationToken,
    /// Shared with the key's earlier stores.
    succession: Arc<Succession>,
    pub(super) in_disposal: InDisposal,
    pub(super) errors: Mutex<Vec<Error>>,
    /// Whether the table has room for its instances. Until then requests wait for `room`.
    has_room: AtomicBool,
    room: Notify,
    /// Set before its eviction takes over its unowned services.
    pub(super) is_disposing: AtomicBool,
    has_served: AtomicBool,
    has_failed: AtomicBool,
}

pub(crate) struct Lease {
    pub(crate) key: Arc<KeyStore>,
    /// Whether it makes the key one that was recently used.
    is_use: bool,
}

impl ScopeManager {
    /// Works on the table of one type, and then disposes what has become due.
    pub(super) fn with_table<T>(
        self: &Arc<Self>,
        ty: TypeKey,
        work: impl FnOnce(&mut KeyTable, &mut Due) -> T,
    ) -> T {
        let mut tables = self.keys.lock();
        let mut due = Due::new();
        let table = tables.entry(ty).or_default();
        let is_queue = table.has_queue();
        let result = work(table, &mut due);
        table.trim(&mut due);
        table.let_in(is_queue);
        let end_of_lull = table
            .end_of_lull()
            .filter(|_| !std::mem::replace(&mut table.has_lull_timer, true));
        let needs_timer =
            table.next_expiry().is_some() && !std::mem::replace(&mut table.has_timer, true);
        drop(tables);
        due.into_iter().for_each(Eviction::begin);
        if needs_timer {
            self.host
                .runtime
                .spawn(Box::pin(self.clone().evict_idle(ty)));
        }
        if end_of_lull.is_some() {
            self.host
                .runtime
                .spawn(Box::pin(self.clone().let_in_after_lull(ty, end_of_lull)));
        }
        result
    }

    /// Leases the store of `key` for a request, and makes one if there is none.
    pub(crate) fn lease(self: &Arc<Self>, ty: TypeKey, key: &dyn Key) -> Lease {
        let lease_live = |table: &mut KeyTable| {
            let found = table
                .find(key)
                .filter(|it| !table.is_evicted(it.serial))
                .cloned()?;
            table.lease(found.serial).then_some(found)
        };
        let key = self
            .with_table(ty, |table, _| lease_live(table))
            .unwrap_or_else(|| {
                let (copy, value) = key.copy();
                self.has_had_keys.store(true, SeqCst);
                self.with_table(ty, |table, _| {
                    lease_live(table).unwrap_or_else(|| {
                        let earlier = table
                            .find(key)
                            .map(|earlier| (earlier.gone.clone(), earlier.succession.clone()));
                        table.insert(|serial| {
                            KeyStore::new(
                                self.clone(),
                                ty,
                                (copy.clone(), value.clone()),
                                serial,
                                earlier,
                            )
                        })
                    })
                })
            });
        Lease { key, is_use: true }
    }

    /// Says whether the key had instances. If no request is using them, this returns when they are gone.
    pub(crate) async fn evict(self: &Arc<Self>, ty: TypeKey, key: &dyn Key) -> Result<bool, Error> {
        if self.host.generation().key_taker(ty).is_none() {
            let message = format!(
                "no component has one instance for each `{ty}`: pass a key of the type given to `per`"
            );
            return Err(Error::new(ErrorKind::Unmatched, message));
        }
        self.key_troubles.remove(|trouble| trouble.is_of(key));
        let found = self.with_table(ty, |table, due| {
            let found = table
                .find(key)
                .filter(|it| !table.is_evicted(it.serial) && !it.is_empty())
                .cloned()?;
            table.evict(found.serial, due);
            Some((found, !due.is_empty()))
        });
        let Some((evicted, is_disposing)) = found else {
            return Ok(false);
        };
        if !is_disposing {
            evicted.announce_eviction();
            return Ok(true);
        }
        unless_told_to_stop(evicted.disposed.cancelled()).await;
        Error::gather(evicted.errors.lock().clone()).map(|()| true)
    }

    async fn let_in_after_lull(self: Arc<Self>, ty: TypeKey, end_of_lull: Option<Instant>) {
        rt::sleep_until(end_of_lull).await;
        self.with_table(ty, |table, _| table.has_lull_timer = false);
    }

    async fn evict_idle(self: Arc<Self>, ty: TypeKey) {
        let next_expiry = |table: &mut KeyTable, due: &mut Due| {
            table.trim(due);
            table.has_timer = table.next_expiry().is_some();
            table.next_expiry()
        };
        while let Some(expiry) = self.with_table(ty, next_expiry)
            && !rt::within(Some(expiry), self.host.status.stopping()).await
        {}
    }

    /// Every store that is not gone yet.
    pub(crate) fn key_stores(&self) -> Vec<Arc<KeyStore>> {
        if !self.has_had_keys.load(SeqCst) {
            return Vec::new();
        }
        self.keys
            .lock()
            .values()
            .flat_map(KeyTable::all)
            .cloned()
            .collect()
    }

    /// Calls `work` with the stores that requests can still find, while no other can be added.
    pub(crate) fn with_key_stores<T>(&self, work: impl FnOnce(Vec<&Store>) -> T) -> T {
        let tables = self.keys.lock();
        let live = tables
            .values()
            .flat_map(|table| table.all().filter(|key| !table.is_evicted(key.serial)));
        work(live.map(|key| &key.store).collect())
    }

    /// Leases the stores that requests can still find.
    pub(crate) fn lease_live_keys(self: &Arc<Self>) -> Vec<Lease> {
        let is_live =
            |key: &Arc<KeyStore>| !self.with_table(key.ty, |table, _| table.is_evicted(key.serial));
        self.key_stores()
            .into_iter()
            .filter(is_live)
            .filter_map(|key| key.lease())
            .collect()
    }

    /// Leases every store, and waits for those whose disposal has begun. No other disposal begins until the leases end.
    ///
    /// Such a disposal has limits of its own, so it is awaited only up to the deadline of the shutdown.
    pub(crate) async fn hold_keys(self: &Arc<Self>) -> Vec<Lease> {
        let leased: Vec<_> = self
            .key_stores()
            .into_iter()
            .map(|key| key.lease().ok_or(key))
            .collect();
        let disposed = async {
            for disposing in leased.iter().filter_map(|leased| leased.as_ref().err()) {
                disposing.disposed.cancelled().await;
            }
        };
        rt::within(self.host.clock.stop_deadline(None, 2).limit, disposed).await;
        leased.into_iter().flatten().collect()
    }

    /// The stores whose eviction has not disposed all their instances yet.
    pub(crate) fn keys_in_disposal(&self) -> Vec<Arc<KeyStore>> {
        let tables = self.keys.lock();
        tables
            .values()
            .flat_map(KeyTable::in_disposal)
            .cloned()
            .collect()
    }

    /// For a registry that has stopped. The stores lead back to it, and would keep it alive.
    pub(crate) fn forget_keys(&self) {
        self.key_troubles.remove(|_| true);
        let tables = std::mem::take(&mut *self.keys.lock());
        tables
            .values()
            .flat_map(KeyTable::all)
            // An eviction ends its store itself, whether it finishes or is dropped.
            .filter(|key| !key.is_disposing())
            .for_each(|key| key.end());
    }
}

impl KeyStore {
    fn new(
        manager: Arc<ScopeManager>,
        ty: TypeKey,
        (key, value): (Arc<dyn Key>, Value),
        serial: u64,
        earlier: Option<(CancellationToken, Arc<Succession>)>,
    ) -> Self {
        let (earlier_gone, succession) = earlier.unwrap_or_else(|| {
            let none = CancellationToken::new();
            none.cancel();
            (none, Arc::default())
        });
        Self {
            manager,
            store: Store::default(),
            ty,
            key,
            value,
            serial,
            earlier_gone,
            disposed: CancellationToken::new(),
            gone: CancellationToken::new(),
            evicted: CancellationToken::new(),
            succession,
            in_disposal: InDisposal::default(),
            errors: Mutex::default(),
            has_room: AtomicBool::new(false),
            room: Notify::new(),
            is_disposing: AtomicBool::new(false),
            has_served: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
        }
    }

    pub(crate) fn as_owner(self: &Arc<Self>) -> OwningKey {
        OwningKey {
            serial: self.serial,
            succession: self.succession.clone(),
            evicted: self.evicted.clone(),
            store: Arc::downgrade(self) as _,
        }
    }

    /// Keeps it from being disposed, without counting as a use. `None` if that has begun.
    pub(crate) fn lease(self: &Arc<Self>) -> Option<Lease> {
        let is_leased = self
            .manager
            .with_table(self.ty, |table, _| table.lease(self.serial));
        is_leased.then(|| Lease {
            key: self.clone(),
            is_use: false,
        })
    }

    /// Tells its tasks, and the requests that go on using it.
    fn announce_eviction(&self) {
        self.evicted.cancel();
        let is_this = |key: Arc<Self>| key.serial == self.serial;
        let requests = self.manager.open_requests().into_iter();
        requests
            .filter(|it| it.key_store(self.ty).is_some_and(is_this))
            .for_each(|it| it.tell_replaced());
    }

    pub(crate) fn is_disposing(&self) -> bool {
        self.is_disposing.load(SeqCst)
    }

    pub(super) fn let_in(&self) {
        self.has_room.store(true, SeqCst);
        self.room.notify_waiters();
    }

    pub(crate) fn has_room(&self) -> bool {
        self.has_room.load(SeqCst)
    }

    pub(crate) async fn room(&self) {
        rt::until(&self.room, || self.has_room().then_some(())).await;
    }

    /// Notes that a request has been given one of its instances.
    pub(crate) fn mark_served(&self) {
        if !self.has_served.load(Relaxed) && !self.has_served.swap(true, Relaxed) {
            self.manager
                .with_table(self.ty, |table, _| table.keep(self.serial));
        }
    }

    /// Ends the trouble of this slot, unless a task of the new instance has failed already.
    pub(crate) fn note_made(&self, slot: SlotId) {
        if !self.evicted.is_cancelled() {
            self.manager.key_troubles.end(self, slot);
        }
    }

    pub(crate) fn mark_failed(&self) {
        self.has_failed.store(true, Relaxed);
    }

    /// Drops whatever has not been disposed, and tells those who wait for that.
    pub(super) fn end(&self) {
        drop_in_order(&self.manager.host, &self.store);
        self.let_in();
        self.disposed.cancel();
        self.gone.cancel();
    }

    /// Whether it has no instance, and none on its way.
    fn is_empty(&self) -> bool {
        let contents = self.store.lock();
        contents.activations == 0 && contents.disposals == 0 && contents.active().next().is_none()
    }

    fn is_worth_keeping(&self) -> bool {
        (self.has_served.load(Relaxed) || !self.has_failed.load(Relaxed))
            && self.store.lock().active().next().is_some()
    }
}

impl Evictable for KeyStore {
    fn fail(&self, slot: Option<SlotId>, error: &Error) {
        slot.into_iter()
            .for_each(|slot| self.manager.key_troubles.add(self, slot, true, error));
        self.manager
            .with_table(self.ty, |table, due| table.evict(self.serial, due));
        self.announce_eviction();
    }

    fn guard(self: Arc<Self>) -> Box<dyn Send> {
        Box::new(self.lease())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Self { key, is_use } = self;
        key.manager.with_table(key.ty, |table, due| {
            table.release(key.serial, *is_use, || key.is_worth_keeping(), due)
        });
    }
}
