//! The registry's list of request scopes, by which shutdown waits for them.
//!
//! A scope stays listed after it has closed, until the list's reference is its last and a new scope
//! takes it over. So closing touches nothing that other requests do, and opening seldom allocates.

use std::{collections::VecDeque, sync::Arc};

use init_core::ComponentId;

use super::{Core, RequestCore};
use crate::{
    error::{Error, ErrorKind},
    rt,
};

/// How many scopes are kept for reuse. Those of a greater burst are unlisted once they have closed.
const KEPT: usize = 256;

#[derive(Default)]
pub(super) struct Scopes {
    /// The front was looked at longest ago.
    listed: VecDeque<Arc<RequestCore>>,
    /// How many surplus scopes have closed since the last sweep.
    surplus_closed: usize,
    /// Once set, only components may open scopes, and only those of this layer or a later one.
    pub(super) first_open_layer: Option<usize>,
    pub(super) any_opened: bool,
}

impl Scopes {
    /// Looks at two scopes, so the list grows only while most of it is in use.
    #[inline]
    fn reuse(&mut self, opener: Option<ComponentId>) -> Option<Arc<RequestCore>> {
        for _ in 0..2 {
            let mut scope = self.listed.pop_front()?;
            let reused = Arc::get_mut(&mut scope).is_some_and(|unused| unused.reopen(opener)).then(|| scope.clone());
            self.listed.push_back(scope);
            if reused.is_some() {
                return reused;
            }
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
        let mut scopes = self.scopes.lock();
        if scopes.first_open_layer.is_some_and(|first| opener.is_none_or(|id| self.wiring().layer(id) < first)) {
            return Err(Error::new(
                ErrorKind::ShuttingDown,
                "no request scope can be opened: the registry is shutting down",
            ));
        }
        scopes.any_opened = true;
        if let Some(scope) = scopes.reuse(opener) {
            return Ok(scope);
        }
        let scope = Arc::new(RequestCore::new(self.clone(), opener, scopes.listed.len() >= KEPT));
        scopes.listed.push_back(scope.clone());
        Ok(scope)
    }

    /// Sweeps when as many have closed as half the list, which is constant time for each.
    #[cold]
    pub(super) fn surplus_scope_closed(&self) {
        let mut scopes = self.scopes.lock();
        scopes.surplus_closed += 1;
        if 2 * scopes.surplus_closed >= scopes.listed.len() {
            scopes.sweep();
        }
    }

    /// The scopes that have not finished closing. A shutdown asks in each layer, so the others are unlisted.
    pub(crate) fn open_scopes(&self) -> Vec<Arc<RequestCore>> {
        let mut scopes = self.scopes.lock();
        scopes.sweep();
        scopes.listed.iter().cloned().collect()
    }

    /// Refuses all further scopes, and lets go of the listed ones, each of which holds the core.
    pub(super) fn end_scopes(&self) -> impl Iterator<Item = Arc<RequestCore>> + use<> {
        let mut scopes = self.scopes.lock();
        scopes.first_open_layer = Some(usize::MAX);
        std::mem::take(&mut scopes.listed).into_iter()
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
        tracing::warn!("closing the request scopes that are still open");
        scopes.iter().for_each(RequestCore::force_close);
        // Each step of a closing has its own limit.
        let limit = self.clock.stop_limit(None, 1).map(|limit| limit + super::clock::SLACK);
        let closed = rt::within(limit, all_closed()).await;
        (!closed).then(|| Error::new(ErrorKind::Timeout, "request scopes were still closing at the shutdown deadline"))
    }
}
