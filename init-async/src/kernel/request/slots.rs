use init_core::ComponentId;
use rustc_hash::FxHashMap;

use crate::kernel::Slot;

/// Up to this many, a search is faster than a hash.
const SEARCHED: usize = 16;

/// The slots that a scope has used, so that its cost does not depend on how many it could.
#[derive(Default)]
pub(super) struct Slots {
    pub(super) list: Vec<Entry>,
    index: FxHashMap<ComponentId, usize>,
}

pub(super) struct Entry {
    pub(super) id: ComponentId,
    /// The token of the code that filled the slot.
    pub(super) maker: usize,
    pub(super) slot: Slot,
}

impl Slots {
    #[inline]
    pub(super) fn get(&mut self, id: ComponentId) -> &mut Entry {
        let len = self.list.len();
        let at =
            if len < SEARCHED { self.list.iter().position(|it| it.id == id).unwrap_or(len) } else { self.indexed(id) };
        if at == len {
            self.list.push(Entry { id, maker: 0, slot: Slot::Idle });
        }
        &mut self.list[at]
    }

    #[cold]
    fn indexed(&mut self, id: ComponentId) -> usize {
        if self.index.is_empty() {
            self.index.extend(self.list.iter().enumerate().map(|(at, it)| (it.id, at)));
        }
        *self.index.entry(id).or_insert(self.list.len())
    }

    /// The components that are being built.
    pub(super) fn building(&self) -> impl Iterator<Item = ComponentId> {
        self.list.iter().filter(|it| matches!(it.slot, Slot::Building(..))).map(|it| it.id)
    }
}
