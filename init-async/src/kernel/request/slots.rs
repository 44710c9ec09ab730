use init_core::ComponentId;
use rustc_hash::FxHashMap;

use crate::kernel::{Slot, Wiring, layered};

/// Up to this many, a search is faster than a hash.
const SEARCHED: usize = 16;

/// The slots that a scope has used, so that its cost does not depend on how many it could.
#[derive(Default)]
pub(super) struct Slots {
    pub(super) list: Vec<Entry>,
    /// The positions of a first part of the list. The rest is added when it is next needed.
    index: FxHashMap<ComponentId, usize>,
}

pub(super) struct Entry {
    pub(super) id: ComponentId,
    /// The token of the code that filled the slot.
    pub(super) maker: u32,
    pub(super) slot: Slot,
}

impl Slots {
    #[inline]
    pub(super) fn position(&mut self, id: ComponentId) -> Option<usize> {
        if self.list.len() <= SEARCHED { self.list.iter().position(|it| it.id == id) } else { self.indexed(id) }
    }

    #[cold]
    fn indexed(&mut self, id: ComponentId) -> Option<usize> {
        for at in self.index.len()..self.list.len() {
            self.index.insert(self.list[at].id, at);
        }
        self.index.get(&id).copied()
    }

    /// The components that are being built.
    pub(super) fn building(&self) -> impl Iterator<Item = ComponentId> {
        self.list.iter().filter(|it| matches!(it.slot, Slot::Building(..))).map(|it| it.id)
    }

    /// Puts the last layer first.
    #[inline]
    pub(super) fn sort(&mut self, wiring: &Wiring) {
        if self.list.len() > 1 && layered::sort(&mut self.list, |it| wiring.layer(it.id)) {
            self.index = FxHashMap::default();
        }
    }

    /// Moves the sorted slots of the layers before `layer` to `due`, which is empty.
    #[inline]
    pub(super) fn take_before(&mut self, layer: usize, wiring: &Wiring, due: &mut Vec<Entry>) {
        layered::take_tail(&mut self.list, |it| wiring.layer(it.id) < layer, due);
        if !self.index.is_empty() {
            due.iter().for_each(|it| _ = self.index.remove(&it.id));
        }
    }

    /// Readies it, once empty, for the scope's next use.
    #[inline(always)]
    pub(super) fn reset(&mut self, spare: &mut Vec<Entry>) {
        keep_room(&mut self.list, spare);
        if self.index.capacity() > 0 {
            std::hint::cold_path();
            self.index = FxHashMap::default();
        }
    }
}

/// Of two empty lists, leaves `list` with room for the scope's next use, unless that is a lot.
#[inline(always)]
pub(super) fn keep_room<T>(list: &mut Vec<T>, spare: &mut Vec<T>) {
    if list.capacity() == 0 {
        std::mem::swap(list, spare);
    }
    if list.capacity() > SEARCHED {
        *list = Vec::new();
    }
}
