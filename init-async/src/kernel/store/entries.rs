//! The table in which a store finds what it has of each component.

use rustc_hash::FxHashMap;

use super::{Claimed, Record, Records, Slot, SlotId};

/// Up to this many entries are searched one by one, which is quicker than hashing. Few requests have more.
const MOST_UNINDEXED: usize = 8;

pub(super) struct Entry {
    pub(super) id: SlotId,
    pub(super) slot: Slot,
    /// Those of this component's instances, whoever owns them.
    pub(super) records: Vec<Record>,
    /// For a `service`, its activations that count in this store.
    pub(super) activations: u32,
    /// Whether it has been taken out with its layer.
    pub(super) is_taken_with_layer: bool,
}

impl Entry {
    /// Moves its instances to `taken`, and retires its slot.
    #[inline]
    pub(super) fn take(&mut self, taken: &mut Records) {
        if let Some(value) = self.slot.retire() {
            // A value that no record holds gets one, so that no `Drop` of the user's runs under the store's lock. A
            // factory's instances each have their own.
            if !self
                .records
                .iter()
                .any(|it| it.value.is(&value) || it.label.member.is_some())
            {
                taken.push(Record {
                    owner: Some(self.id),
                    ..Record::bare(self.id.component, value)
                });
            }
        }
        self.records.reverse();
        while let Some(record) = self.records.pop() {
            taken.push(record);
        }
    }

    #[inline]
    pub(super) fn has_instances(&self) -> bool {
        matches!(self.slot, Slot::Active(_)) || !self.records.is_empty()
    }
}

/// An entry keeps its position until one is removed.
#[derive(Default)]
pub(super) struct Entries {
    pub(super) all: Vec<Entry>,
    /// The position of each, once there are too many to search. Until then it is empty.
    index: FxHashMap<SlotId, u32>,
}

impl Entries {
    #[inline]
    pub(super) fn position(&self, id: SlotId) -> Option<usize> {
        if self.index.is_empty() {
            self.all.iter().position(|entry| entry.id == id)
        } else {
            self.index.get(&id).map(|&at| at as usize)
        }
    }

    pub(super) fn get(&self, id: SlotId) -> Option<&Entry> {
        Some(&self.all[self.position(id)?])
    }

    pub(super) fn get_mut(&mut self, id: SlotId) -> Option<&mut Entry> {
        let at = self.position(id)?;
        Some(&mut self.all[at])
    }

    /// Adds the entry if there is none.
    #[inline]
    pub(super) fn position_or_add(&mut self, id: SlotId) -> usize {
        self.position(id).unwrap_or_else(|| self.add(id))
    }

    #[inline]
    fn add(&mut self, id: SlotId) -> usize {
        let at = self.all.len();
        self.all.push(Entry {
            id,
            slot: Slot::Idle,
            records: Vec::new(),
            activations: 0,
            is_taken_with_layer: false,
        });
        if at >= MOST_UNINDEXED || !self.index.is_empty() {
            self.index_the_rest();
        }
        at
    }

    fn index_the_rest(&mut self) {
        let unindexed = self.all.iter().enumerate().skip(self.index.len());
        self.index
            .extend(unindexed.map(|(at, entry)| (entry.id, at as u32)));
    }

    pub(super) fn get_or_add(&mut self, id: SlotId) -> &mut Entry {
        let at = self.position_or_add(id);
        &mut self.all[at]
    }

    #[inline]
    pub(super) fn claimed_by(&mut self, claimed: Claimed) -> &mut Entry {
        let at = claimed.position as usize;
        if self
            .all
            .get(at)
            .is_some_and(|entry| entry.id == claimed.slot)
        {
            &mut self.all[at]
        } else {
            // A change has removed another entry since, which has moved this one.
            self.get_or_add(claimed.slot)
        }
    }

    pub(super) fn remove(&mut self, id: SlotId) {
        let Some(at) = self.position(id) else { return };
        self.all.swap_remove(at);
        if self.index.remove(&id).is_some()
            && let Some(moved) = self.all.get(at)
        {
            self.index.insert(moved.id, at as u32);
        }
        debug_assert!(self.index.is_empty() || self.index.len() == self.all.len());
    }
}
