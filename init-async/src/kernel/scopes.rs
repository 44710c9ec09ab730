//! The registry's list of request scopes, by which shutdown waits for them.
//!
//! A scope stays listed after it has closed, until the list's reference is its last and a new scope
//! takes it over. So closing touches nothing that other requests do, and opening seldom allocates.
//! The list is in shards, so that threads do not wait for each other either.

use std::{
    cell::Cell,
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use init_core::ComponentId;

use super::{Core, RequestCore};
use crate::{
    error::{Error, ErrorKind},
    rt,
    unwind::log,
};

const SHARDS: usize = 8;

/// How many scopes a shard keeps for reuse. Those of a greater burst are unlisted once they have closed.
const KEPT: usize = 64;

#[derive(Default)]
pub(super) struct Scopes([Padded; SHARDS]);

/// A cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Padded(rt::Mutex<Shard>);

/// Threads take the shards in turn.
#[inline]
fn own_shard() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    rt::thread_local!(static SHARD: Cell<usize> = const { Cell::new(SHARDS) });
    let get = |shard: &Cell<usize>| {
        if shard.get() == SHARDS {
            shard.set(THREADS.fetch_add(1, Relaxed) % SHARDS);
        }
        shard.get()
    };
    SHARD.try_with(get).unwrap_or(0) % SHARDS
}

#[derive(Default)]
struct Shard {
    /// Those that were found in use go to the back.
    listed: VecDeque<Arc<RequestCore>>,
    /// How many surplus scopes have closed since the last sweep.
    surplus_closed: usize,
    /// Once set, only components may open scopes, and only those of this layer or a later one.
    first_open_layer: Option<usize>,
    any_opened: bool,
}

impl Shard {
    /// Looks at the front, which is often the last that it reused, and at two more, so the list grows
    /// only while most of it is in use.
    #[inline]
    fn reuse(&mut self, opener: Option<ComponentId>) -> Option<Arc<RequestCore>> {
        for _ in 0..3 {
            let scope = self.listed.front_mut()?;
            if scope.is_closed() && Arc::get_mut(scope).is_some_and(|unused| unused.reopen(opener)) {
                return Some(scope.clone());
            }
            std::hint::cold_path();
            self.listed.rotate_left(1);
        }
        None
    }

    /// Unlists the closed scopes. They hold nothing of the user's, so this may run under the lock.
    fn sweep(&mut self) {
        self.listed.retain(|scope| !scope.is_closed());
        self.listed.shrink_to(2 * self.listed.len() + KEPT);
        self.surplus_closed = 0;
    }
}

impl Core {
    /// `opener` is the component whose `Lookup` asks.
    pub(crate) fn open_scope(self: &Arc<Self>, opener: Option<ComponentId>) -> Result<Arc<RequestCore>, Error> {
        let shard = own_shard();
        let mut scopes = self.scopes.0[shard].0.lock();
        if scopes.first_open_layer.is_some_and(|first| opener.is_none_or(|id| self.wiring().layer(id) < first)) {
            std::hint::cold_path();
            return Err(Error::new(
                ErrorKind::ShuttingDown,
                "no request scope can be opened: the registry is shutting down",
            ));
        }
        scopes.any_opened = true;
        if let Some(scope) = scopes.reuse(opener) {
            return Ok(scope);
        }
        Ok(self.add_scope(opener, shard, &mut scopes))
    }

    #[cold]
    #[inline(never)]
    fn add_scope(self: &Arc<Self>, opener: Option<ComponentId>, number: usize, shard: &mut Shard) -> Arc<RequestCore> {
        let scope = Arc::new(RequestCore::new(self.clone(), opener, (shard.listed.len() >= KEPT).then_some(number)));
        shard.listed.push_back(scope.clone());
        scope
    }

    /// Sweeps when as many have closed as half the list, which is constant time for each.
    #[cold]
    pub(super) fn surplus_scope_closed(&self, shard: usize) {
        let mut scopes = self.scopes.0[shard].0.lock();
        scopes.surplus_closed += 1;
        if 2 * scopes.surplus_closed >= scopes.listed.len() {
            scopes.sweep();
        }
    }

    /// The scopes that have not finished closing. A shutdown asks in each layer, so the others are unlisted.
    pub(crate) fn open_scopes(&self) -> Vec<Arc<RequestCore>> {
        let mut open = Vec::new();
        for Padded(shard) in &self.scopes.0 {
            let mut shard = shard.lock();
            if !shard.listed.is_empty() {
                shard.sweep();
                for scope in &shard.listed {
                    open.push(scope.clone());
                }
            }
        }
        open
    }

    pub(super) fn has_opened_scopes(&self) -> bool {
        self.scopes.0.iter().any(|shard| shard.0.lock().any_opened)
    }

    /// From here on, only components of `layer` or a later one can open scopes.
    pub(super) fn limit_openers(&self, layer: usize) {
        for Padded(shard) in &self.scopes.0 {
            shard.lock().first_open_layer = Some(layer);
        }
    }

    /// Refuses all further scopes, and lets go of the listed ones, each of which holds the core.
    pub(super) fn end_scopes(&self) -> Vec<Arc<RequestCore>> {
        let mut listed = Vec::new();
        for Padded(shard) in &self.scopes.0 {
            let mut shard = shard.lock();
            shard.first_open_layer = Some(usize::MAX);
            let mut own = std::mem::take(&mut shard.listed);
            while let Some(scope) = own.pop_front() {
                listed.push(scope);
            }
        }
        listed
    }

    /// Waits for the scopes, open now, that `is_due` accepts, and closes those that take too long.
    pub(super) async fn drain_scopes(&self, is_due: &(dyn Fn(&RequestCore) -> bool + Sync)) -> Option<Error> {
        let mut scopes = self.open_scopes();
        scopes.retain(|scope| is_due(scope));
        let all_closed = || async {
            for scope in &scopes {
                scope.closed().await;
            }
        };
        if scopes.is_empty() || rt::within(self.clock.stop_limit(self.clock.limits.dispose, 2), all_closed()).await {
            return None;
        }
        log(&|| tracing::warn!("closing the request scopes that are still open"));
        scopes.iter().for_each(RequestCore::force_close);
        // Each step of a closing has its own limit.
        let limit = self.clock.stop_limit(None, 1).map(|limit| limit + super::clock::SLACK);
        let closed = rt::within(limit, all_closed()).await;
        (!closed).then(|| Error::new(ErrorKind::Timeout, "request scopes were still closing at the shutdown deadline"))
    }
}
