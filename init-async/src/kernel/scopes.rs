//! The registry's list of open request scopes, by which shutdown waits for them.

use std::sync::Arc;

use init_core::ComponentId;
use slab::Slab;

use super::{Core, RequestCore};
use crate::{
    error::{Error, ErrorKind},
    rt,
};

#[derive(Default)]
pub(super) struct OpenScopes {
    open: Slab<Arc<RequestCore>>,
    /// Once set, only components may open scopes, and only those of this layer or a later one.
    pub(super) first_open_layer: Option<usize>,
    pub(super) any_opened: bool,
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
        let entry = scopes.open.vacant_entry();
        let scope = Arc::new(RequestCore::new(self.clone(), entry.key(), opener));
        Ok(entry.insert(scope).clone())
    }

    pub(super) fn forget_scope(&self, key: usize) {
        let scope = self.scopes.lock().open.try_remove(key);
        drop(scope);
    }

    pub(crate) fn open_scopes(&self) -> Vec<Arc<RequestCore>> {
        self.scopes.lock().open.iter().map(|(_, scope)| scope.clone()).collect()
    }

    /// Waits for the scopes, open now, that `is_due` accepts, and closes those that take too long.
    pub(super) async fn drain_scopes(&self, is_due: impl Fn(&RequestCore) -> bool) -> Option<Error> {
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
