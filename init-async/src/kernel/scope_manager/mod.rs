//! Says which store an instance belongs in, and knows which stores are open.
//!
//! A [`Place`] is the registry, a key or a request. The registry's store lasts as long as the registry. A key's lasts
//! until it is evicted ([`keys`]), and a request's until its scope closes ([`closing`]).
//!
//! # The states of a request
//!
//! ```text
//!         close            no guards           disposed           no uses
//!   open ───────▶ closing ───────────▶ sealed ──────────▶ closed ─────────▶ released
//! ```
//!
//! A scope that is closing still answers lookups. Once it is sealed, it answers only those of its own components. A
//! closed request may still be using singletons, as a response's body does. Only a released one has left the list of
//! open requests, and has given up its holds and its keys ([`users`]).
//!
//! # Who moves it, and why that is safe
//!
//! - Every move is made under the lock of the request's `life`.
//! - The first call to close sets the outcome, and gets the one closing to run. Later calls wait for its result. The
//!   closing is a [`Continuation`], so it ends even if its caller is dropped.
//! - A request is listed before it checks for a shutdown, and the shutdown refuses new scopes before it reads the list.
//!   So each scope is either refused or waited for.
//! - A request notes what it looks up, under the same lock under which a change visits it ([`usage`]).
//! - At a time limit, a change or the shutdown *cuts* a request: it has the work dropped, and then makes the remaining
//!   moves itself.

mod carried;
mod closing;
mod continuation;
mod eviction;
mod key_table;
mod key_troubles;
mod keys;
mod orphans;
mod place;
mod request;
mod run;
mod unowned;
mod usage;
mod users;

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering::SeqCst},
};

pub(crate) use carried::Carried;
pub(crate) use continuation::{Continuation, Work};
use dashmap::DashMap;
use init_core::{ComponentId, TypeKey};
pub use key_table::Retention;
pub(crate) use key_troubles::KeyTrouble;
use key_troubles::KeyTroubles;
pub(crate) use keys::{KeyStore, Lease};
pub(crate) use orphans::Orphans;
pub(crate) use place::{OwnedPlace, Place, Site};
pub(crate) use request::{Giving, Request, scope_closed};
pub(crate) use run::is_in_a_run;
use rustc_hash::FxBuildHasher;
pub(crate) use unowned::Kept;
use unowned::Unowned;
pub(crate) use users::{Use, UserKind, all_released};

use super::host::{Event, Host};
use crate::{
    error::{Error, ErrorKind},
    rt::{self, AtomicBool, AtomicUsize, Mutex},
};

/// The root of a registry's kernel. Every handle leads to it.
///
/// Each request writes to the count of its `Arc`, so the fields begin on another cache line.
#[repr(align(64))]
pub(crate) struct ScopeManager {
    pub(crate) host: Arc<Host>,
    /// The requests that have not been released, by address.
    requests: DashMap<usize, Arc<Request>, FxBuildHasher>,
    has_opened_any: AtomicBool,
    /// 0 while anyone may open a scope. After that only components may, from the layer before this number on.
    opener_limit: AtomicUsize,
    unowned: Mutex<Unowned>,
    keys: keys::KeyTables,
    has_had_keys: AtomicBool,
    pub(crate) key_troubles: KeyTroubles,
}

impl ScopeManager {
    pub(crate) fn new(host: Host, retentions: Vec<(TypeKey, Retention)>) -> Self {
        Self {
            host: Arc::new(host),
            requests: DashMap::default(),
            has_opened_any: AtomicBool::new(false),
            opener_limit: AtomicUsize::new(0),
            unowned: Mutex::default(),
            keys: keys::tables(retentions),
            has_had_keys: AtomicBool::new(false),
            key_troubles: KeyTroubles::default(),
        }
    }

    /// `opener` is the component whose `Lookup` asks.
    pub(crate) fn open_request(
        self: &Arc<Self>,
        opener: Option<ComponentId>,
    ) -> Result<Arc<Request>, Error> {
        let request = Arc::new(Request::new(self.clone(), UserKind::Scope, opener));
        self.host.emit(Event::ScopeOpened);

        // Listed before the limit is read, so a shutdown either finds this scope or refuses it.
        self.list(&request);
        let first_layer = self.opener_limit.load(SeqCst).checked_sub(1);
        if first_layer
            .is_some_and(|first| opener.is_none_or(|id| self.host.generation().layer(id) < first))
        {
            request.abandon();
            let message = "no request scope can be opened: the registry is shutting down";
            return Err(Error::new(ErrorKind::ShuttingDown, message));
        }
        Ok(request)
    }

    fn list(&self, request: &Arc<Request>) {
        if request.kind == UserKind::Scope && !self.has_opened_any() {
            self.has_opened_any.store(true, SeqCst);
        }
        self.requests
            .insert(Arc::as_ptr(request).addr(), request.clone());
    }

    /// Forgets a request that has been released. Now and then it gives back the room that a burst of them took.
    fn unlist(&self, request: &Request) {
        const SPARE_ROOM: usize = 1024;
        rt::thread_local!(static CLOSED: Cell<u8> = const { Cell::new(0) });
        self.requests.remove(&std::ptr::from_ref(request).addr());
        let is_time = CLOSED.with(|count| count.replace(count.get().wrapping_add(1)) == u8::MAX);
        if is_time && self.requests.capacity() > 4 * self.requests.len() + SPARE_ROOM {
            self.requests.shrink_to_fit();
        }
    }

    pub(crate) fn has_opened_any(&self) -> bool {
        self.has_opened_any.load(SeqCst)
    }

    /// The requests that have not been released, oldest first as far as that is known.
    pub(crate) fn open_requests(&self) -> Vec<Arc<Request>> {
        let mut open: Vec<_> = self
            .requests
            .iter()
            .map(|entry| entry.value().clone())
            .collect();
        open.sort_unstable_by_key(|request| request.serial);
        open
    }

    /// From here on, only components of `layer` or a later one can open scopes.
    pub(crate) fn limit_openers(&self, layer: usize) {
        self.opener_limit.store(layer.saturating_add(1), SeqCst);
    }
}
