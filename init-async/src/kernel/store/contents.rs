//! What is behind a store's lock.

use std::cmp::Reverse;

use init_core::{ComponentId, Plan, StopPlan};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    ActivationId, Claim, Claimed, Label, Made, Record, Records, Slot, SlotId, Tasks,
    entries::{Entries, Entry},
    slot::Waiters,
};
use crate::instance::Value;

/// Says in which layer a component stops. A change shifts the layers, so their numbers mean something in one
/// generation only.
#[derive(Clone, Copy)]
pub(crate) struct StopOrder<'a> {
    pub(crate) generation: u64,
    pub(crate) plan: &'a Plan,
    pub(crate) id: ComponentId,
}

#[derive(Default)]
pub(crate) struct Contents {
    /// The records of a `service` are all in the entry of its plain id.
    entries: Entries,
    /// The records of the `service` instances that singletons and keyed instances own, by their owners, with whom a
    /// change disposes them. They join `entries` when the whole store is to be disposed.
    owned: FxHashMap<SlotId, Vec<Record>>,
    /// Activations under way: one for each claimed slot, and those of `service` components.
    pub(crate) activations: usize,
    /// Disposals under way of instances that may hold others in this store.
    pub(crate) disposals: usize,
    /// The generation and number of the last layer that was taken out. It and those before it are no longer available.
    reached: Option<(u64, usize)>,
    /// Whether an instance has come in, or an entry has moved, since the [`Layers`] were listed.
    has_news: bool,
    pub(super) is_aborted: bool,
    /// Whether anybody waits for work in the store to end.
    pub(super) is_awaited: bool,
}

/// The entries of a store that have yet to be disposed.
#[derive(Default)]
pub(crate) struct Layers {
    /// The layer and the position of each, the next one last.
    left: SmallVec<[Reverse<(u32, u32)>; 4]>,
    /// The generation whose layers those are. `None` until they have been listed.
    generation: Option<u64>,
}

/// Putting instances in.
impl Contents {
    pub(super) fn reserve(&mut self, components: usize) {
        self.entries.all.reserve(components);
    }

    /// Whether an activation may begin. It may not once its component's layer has been taken out.
    #[inline]
    pub(crate) fn admits(&self, order: StopOrder<'_>) -> bool {
        !self.is_aborted
            && self
                .reached
                .is_none_or(|reached| !self.is_past(order, reached))
    }

    fn is_past(&self, order: StopOrder<'_>, (generation, reached): (u64, usize)) -> bool {
        let layer_of = |id| order.plan.stop().layer_of(id);
        if order.generation == generation {
            return layer_of(order.id) <= reached;
        }
        let taken = self
            .entries
            .all
            .iter()
            .filter(|entry| entry.is_taken_with_layer);
        let mut known = taken
            .map(|entry| entry.id.component)
            .filter(|id| id.index() < order.plan.ids().len());
        known.any(|taken| layer_of(order.id) <= layer_of(taken))
    }

    #[inline]
    pub(crate) fn claim(
        &mut self,
        slot: SlotId,
        order: StopOrder<'_>,
        claimant: ActivationId,
    ) -> Claim<'_> {
        if !self.admits(order) {
            return Claim::Refused;
        }
        let at = self.entries.position_or_add(slot);
        let claim = self.entries.all[at].slot.claim(
            claimant,
            Claimed {
                slot,
                position: at as u32,
            },
        );
        self.activations += usize::from(matches!(claim, Claim::Activate(_)));
        claim
    }

    /// Counts an activation that claims no slot.
    pub(crate) fn begin_service(&mut self, id: ComponentId) {
        self.activations += 1;
        self.entries.get_or_add(id.into()).activations += 1;
    }

    pub(super) fn end_service(&mut self, id: ComponentId) {
        self.activations -= 1;
        self.entries.get_or_add(id.into()).activations -= 1;
    }

    /// Puts in an instance from outside, and gives the one that it replaces. If it cannot, it gives it back.
    pub(crate) fn give(
        &mut self,
        id: ComponentId,
        made: Made,
        may_replace: bool,
    ) -> Result<Option<Made>, Made> {
        self.has_news = true;
        match &mut self.entries.get_or_add(id.into()).slot {
            Slot::Active(earlier) if may_replace => Ok(Some(std::mem::replace(earlier, made))),
            slot @ Slot::Idle => {
                *slot = Slot::Active(made);
                Ok(None)
            }
            _ => Err(made),
        }
    }

    pub(crate) fn keep(&mut self, records: impl IntoIterator<Item = Record>) {
        for record in records {
            let list = match record.owner {
                Some(owner)
                    if owner.component == record.component()
                        && self.entries.get(owner).is_some() =>
                {
                    &mut self.entries.get_or_add(owner).records
                }
                Some(owner) => self.owned.entry(owner).or_default(),
                None => &mut self.entries.get_or_add(record.component().into()).records,
            };
            list.push(record);
        }
        self.has_news = true;
    }

    /// Files each owned record under its own component, whose layer it goes in.
    #[inline]
    fn spread_owned(&mut self) {
        if !self.owned.is_empty() {
            let owned = std::mem::take(&mut self.owned).into_values().flatten();
            owned.for_each(|record| {
                self.entries
                    .get_or_add(record.component().into())
                    .records
                    .push(record)
            });
        }
    }

    /// Undoes that, so that each owner can be retired with what it owns again.
    pub(crate) fn gather_owned(&mut self) {
        let mut spread = Vec::new();
        for entry in &mut self.entries.all {
            let is_owned = |record: &mut Record| record.owner.is_some_and(|it| it != entry.id);
            spread.extend(entry.records.extract_if(.., is_owned));
        }
        self.keep(spread);
    }

    /// Ends the activation that claimed the slot, and keeps the records of what it `owned`.
    #[inline]
    pub(super) fn settle(
        &mut self,
        claimed: Claimed,
        settled: Slot,
        owned: &mut Vec<Record>,
    ) -> Waiters {
        debug_assert!(
            self.activations > 0,
            "each claim is counted, and settled once"
        );
        self.activations -= 1;
        self.has_news = true;
        let entry = self.entries.claimed_by(claimed);
        let waiters = entry.slot.settle(settled);
        match &owned[..] {
            [] => {}
            [own] if own.component() == claimed.slot.component && entry.records.is_empty() => {
                std::mem::swap(owned, &mut entry.records)
            }
            _ => self.keep(owned.drain(..)),
        }
        waiters
    }
}

/// Looking.
impl Contents {
    pub(crate) fn is_aborted(&self) -> bool {
        self.is_aborted
    }

    pub(crate) fn instance(&self, id: SlotId) -> Option<&Value> {
        if let Slot::Active(made) = &self.entries.get(id)?.slot {
            Some(&made.value)
        } else {
            None
        }
    }

    /// Whether the slot has never been filled, and is not about to be.
    pub(crate) fn is_idle(&self, id: SlotId) -> bool {
        self.entries
            .get(id)
            .is_none_or(|entry| matches!(entry.slot, Slot::Idle))
    }

    /// Whether the slot's instance, or anything that it owns, is still here.
    pub(crate) fn has_any_of(&self, id: SlotId) -> bool {
        self.instance(id).is_some() || self.records().any(|record| record.owner == Some(id))
    }

    /// Whether the slot's instance has been taken out for good.
    pub(crate) fn is_gone(&self, id: SlotId) -> bool {
        self.entries
            .get(id)
            .is_some_and(|entry| matches!(entry.slot, Slot::Gone))
    }

    fn ids(&self, test: impl Fn(&Entry) -> bool) -> impl Iterator<Item = SlotId> {
        self.entries
            .all
            .iter()
            .filter(move |entry| test(entry))
            .map(|entry| entry.id)
    }

    /// The components that have been used here, in no order.
    pub(crate) fn components(&self) -> impl Iterator<Item = ComponentId> {
        self.ids(|_| true).map(|id| id.component)
    }

    /// Those with an instance. They may repeat.
    pub(crate) fn active(&self) -> impl Iterator<Item = ComponentId> {
        let owned = self.owned.values().flatten().map(Record::component);
        self.ids(Entry::has_instances)
            .map(|id| id.component)
            .chain(owned)
    }

    /// Those with an activation under way.
    pub(crate) fn activating(&self) -> impl Iterator<Item = ComponentId> {
        let is_activating =
            |entry: &Entry| entry.activations > 0 || matches!(entry.slot, Slot::Activating(..));
        self.ids(is_activating).map(|id| id.component)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &Record> {
        let own = self.entries.all.iter().flat_map(|entry| &entry.records);
        own.chain(self.owned.values().flatten())
    }

    /// The slots that have been claimed here, and not retired by a change.
    pub(crate) fn slots(&self) -> impl Iterator<Item = SlotId> {
        let claimed = self.ids(|entry| !matches!(entry.slot, Slot::Idle) || entry.has_instances());
        claimed.chain(self.owned.keys().copied())
    }
}

/// Taking instances out.
impl Contents {
    /// Moves all that there is of a component to `taken`, and retires its slot.
    pub(crate) fn take(&mut self, id: SlotId, taken: &mut Records) {
        self.spread_owned();
        for key in [id, id.component.into()] {
            self.entries
                .get_mut(key)
                .into_iter()
                .for_each(|entry| entry.take(taken));
        }
    }

    /// Moves the records of the `service` instances that `owner` owns, and leaves its slot as it is.
    pub(crate) fn take_owned(&mut self, owner: SlotId, taken: &mut Records) {
        taken.extend(self.owned.remove(&owner).into_iter().flatten());
    }

    /// Moves the instance of a slot with all that it owns, and forgets the slot. Says whether it had an instance.
    pub(crate) fn retire(&mut self, id: SlotId, taken: &mut Records) -> bool {
        self.take_owned(id, taken);
        let Some(entry) = self.entries.get_mut(id) else {
            return false;
        };
        let was_active = matches!(entry.slot, Slot::Active(_));
        let others = entry
            .records
            .extract_if(.., |record| record.owner != Some(id))
            .collect();
        entry.take(taken);
        entry.records = others;
        if entry.records.is_empty() && entry.activations == 0 && matches!(entry.slot, Slot::Gone) {
            self.entries.remove(id);
            self.has_news = true;
        }
        was_active
    }

    /// The same ahead of the slot's node, which is still open. The slot then refuses activations until it is retired again.
    pub(crate) fn retire_early(&mut self, id: SlotId, taken: &mut Records) {
        self.retire(id, taken);
        self.entries.get_or_add(id).slot.retire();
    }

    /// Takes the tasks of the instances that `is_due` accepts, and leaves the rest of them.
    pub(crate) fn take_tasks(
        &mut self,
        is_due: impl Fn(&Record) -> bool,
    ) -> Vec<(Label, Box<Tasks>)> {
        self.spread_owned();
        let records = self
            .entries
            .all
            .iter_mut()
            .flat_map(|entry| &mut entry.records);
        let due = records.filter(|record| is_due(record));
        due.filter_map(|record| Some((record.label.clone(), record.tasks.take()?)))
            .collect()
    }

    /// Ends the store if `layers` has run out and nothing has come in since, and says whether it did.
    #[inline]
    pub(crate) fn end_if_emptied(&mut self, layers: &Layers) -> bool {
        let is_emptied = layers.left.is_empty()
            && !self.has_news
            && (layers.generation.is_some() || self.entries.all.is_empty());
        if is_emptied {
            self.end();
        }
        is_emptied
    }

    /// Takes the earliest layer that has any instance. When there is none, the store takes no more in.
    pub(crate) fn take_layer(
        &mut self,
        layers: &mut Layers,
        generation: u64,
        order: &StopPlan,
        taken: &mut Records,
    ) {
        self.spread_owned();
        let is_new_order = layers.generation.replace(generation) != Some(generation);
        if std::mem::take(&mut self.has_news) || is_new_order {
            layers.left.clear();
            for (at, entry) in self.entries.all.iter().enumerate().rev() {
                if entry.has_instances() {
                    layers.left.push(Reverse((
                        order.layer_of(entry.id.component) as u32,
                        at as u32,
                    )));
                }
            }
            layers.left.sort_unstable();
        }
        let Some(&Reverse((layer, _))) = layers.left.last() else {
            return self.end();
        };
        self.reached = Some((generation, layer as usize));
        let mut left = &layers.left[..];
        while let [rest @ .., Reverse((its_layer, at))] = left
            && *its_layer == layer
        {
            let entry = &mut self.entries.all[*at as usize];
            entry.is_taken_with_layer = true;
            entry.take(taken);
            left = rest;
        }
        layers.left.truncate(left.len());
    }

    /// A slot is still claimed here only if its provider blocks a thread. Those who wait for it ask again.
    fn end(&mut self) {
        self.is_aborted = true;
        if self.activations > 0 {
            self.entries
                .all
                .iter_mut()
                .for_each(|entry| entry.slot = Slot::Gone);
        }
    }
}
