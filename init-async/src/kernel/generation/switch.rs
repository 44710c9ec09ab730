//! The step from one generation to the next, as an open request takes it.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Generation, Leaving, Planned};
use crate::{kernel::store::SlotId, rt::Mutex};

pub(crate) type Slots = FxHashSet<SlotId>;

pub(crate) struct Switch {
    /// What it has replaced, and a request may keep.
    pub(crate) leaving: Arc<Leaving>,
    pub(crate) next: Arc<Generation>,
    /// What was stopped before it, which no request can keep.
    gone: Slots,
    /// The results of [`view_after`](Self::view_after), which requests share.
    views: Mutex<FxHashMap<(u64, bool), Arc<Generation>>>,
}

impl Switch {
    pub(crate) fn new(leaving: Arc<Leaving>, next: Arc<Generation>, gone: Slots) -> Self {
        Self {
            leaving,
            next,
            gone,
            views: Mutex::default(),
        }
    }

    /// What a request that was under `view` is under from here on, according to whether it `keeps` what is leaving.
    pub(crate) fn view_after(&self, view: &Arc<Generation>, keeps: bool) -> Arc<Generation> {
        let is_given_up = |it: &Planned| {
            self.gone.contains(&it.slot()) || (!keeps && self.leaving.has(it.slot()))
        };
        let make = || {
            if view.components.iter().any(is_given_up) {
                Arc::new(view.view(&self.next, is_given_up))
            } else {
                view.clone()
            }
        };
        self.views
            .lock()
            .entry((view.number, keeps))
            .or_insert_with(make)
            .clone()
    }
}
