//! The step from one generation to the next, as an open request takes it.

use std::sync::Arc;

use init_core::ComponentId;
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
    /// The components whose instances are given to those that it has renewed or added.
    injected: FxHashSet<ComponentId>,
    /// The results of [`view_after`](Self::view_after), which requests share.
    views: Mutex<FxHashMap<(u64, bool), Arc<Generation>>>,
}

impl Switch {
    pub(crate) fn new(leaving: Arc<Leaving>, next: Arc<Generation>, gone: Slots) -> Self {
        let injected = leaving.ids.iter().flat_map(|&id| next.injected(id));
        Self {
            injected: injected.map(|it| it.id).collect(),
            leaving,
            next,
            gone,
            views: Mutex::default(),
        }
    }

    /// Whether a request that keeps the old component `id` of `view` would see a mixture if it moved on.
    ///
    /// It would if that component is renewed again, holds something that is leaving, or is held by something new.
    pub(crate) fn concerns(&self, view: &Generation, id: ComponentId) -> bool {
        self.leaving.has_component(id)
            || view.injected(id).any(|it| self.leaving.has(it.slot()))
            || self.injected.contains(&id)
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
