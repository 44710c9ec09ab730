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

/// The list does not shrink below this.
const KEPT: usize = 32;

#[derive(Default)]
pub(super) struct Scopes {
    /// The front was looked at longest ago.
    listed: VecDeque<Arc<RequestCore>>,
    /// Once set, only components may open scopes, and only those of this layer or a later one.
    pub(super) first_open_layer: Option<usize>,
    pub(super) any_opened: bool,
}

impl Scopes {
    /// Looks at two scopes. The list grows if both are in use and shrinks if neither is, so it stays
    /// within a small multiple of the number in use.
    ///
    /// One that only the list refers to has closed: its last handle closes it, and a closing holds it.
    #[inline]
    fn reuse(&mut self, opener: Option<ComponentId>) -> Option<Arc<RequestCore>> {
        for is_first in [true, false] {
            let mut scope = self.listed.pop_front()?;
            let reused = Arc::get_mut(&mut scope).map(|unused| unused.reopen(opener)).map(|()| scope.clone());
            self.listed.push_back(scope);
            if reused.is_some() {
                if is_first && self.listed.len() > KEPT {
                    self.listed.pop_front_if(|next| Arc::strong_count(next) == 1);
                }
                return reused;
            }
        }
        None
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
        let scope = Arc::new(RequestCore::new(self.clone(), opener));
        scopes.listed.push_back(scope.clone());
        Ok(scope)
    }

    /// The scopes that have not finished closing. A shutdown asks in each layer, so the others are unlisted.
    pub(crate) fn open_scopes(&self) -> Vec<Arc<RequestCore>> {
        let mut scopes = self.scopes.lock();
        scopes.listed.retain(|scope| !scope.is_closed());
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
