//! How far the closing of a scope has got, and so which of its components are no longer available.

use std::sync::Arc;

use init_core::ComponentId;

use crate::kernel::{Core, Wiring};

#[derive(Default)]
pub(super) struct Reached {
    /// Components of earlier layers have been disposed, or are being.
    first_open_layer: usize,
    /// For each wiring that followed the first, how far the closing had got in the one before it.
    /// A change shifts layers, so each number means something in one wiring only.
    changes: Vec<(usize, Arc<Wiring>)>,
}

impl Reached {
    #[inline(always)]
    pub(super) fn covers(&self, core: &Core, id: ComponentId) -> bool {
        self.first_open_layer > 0 && self.covers_in_any(core, id)
    }

    #[cold]
    fn covers_in_any(&self, core: &Core, id: ComponentId) -> bool {
        let covers = |wiring: &Wiring, limit| limit == usize::MAX || (wiring.knows(id) && wiring.layer(id) < limit);
        let mut wiring = &core.first;
        for (limit, next) in &self.changes {
            if covers(wiring, *limit) {
                return true;
            }
            wiring = next;
        }
        covers(wiring, self.first_open_layer)
    }

    /// Counts in the layers of `wiring` from here on. Returns whether that is a change.
    #[inline]
    pub(super) fn follow(&mut self, core: &Core, wiring: &Arc<Wiring>) -> bool {
        let is_new = !Arc::ptr_eq(self.changes.last().map_or(&core.first, |(_, wiring)| wiring), wiring);
        if is_new {
            self.changes.push((std::mem::take(&mut self.first_open_layer), wiring.clone()));
        }
        is_new
    }

    /// Closes the layers before `layer`. Returns the first that is still open.
    #[inline]
    pub(super) fn advance(&mut self, layer: usize) -> usize {
        self.first_open_layer = self.first_open_layer.max(layer);
        self.first_open_layer
    }

    /// Closes every layer. Returns whether there are no changes to take.
    #[inline]
    pub(super) fn end(&mut self) -> bool {
        self.first_open_layer = usize::MAX;
        self.changes.is_empty()
    }

    /// After the end. What it returns is to be dropped outside the lock.
    pub(super) fn take_changes(&mut self) -> impl Sized + use<> {
        std::mem::take(&mut self.changes)
    }

    /// Only after [`end`](Self::end).
    #[inline]
    pub(super) fn reopen(&mut self) {
        self.first_open_layer = 0;
    }
}
