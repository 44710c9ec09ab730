use std::cmp::Reverse;

use init_core::{ComponentId, Plan, StopPlan};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    ActivationId, Claim, Claimed, Label, Made, Record, Slot, SlotId, Tasks, slot::Waiters,
};
use crate::instance::Value;

/// Records on their way out of a store. A request's layer seldom has more than a few.
pub(crate) type Records = SmallVec<[Record; 3]>;

/// When a component stops. A change shifts the layers, so their numbers mean something in one generation only.
#[derive(Clone, Copy)]
pub(crate) struct StopOrder<'a> {
    pub(crate) generation: u64,
    pub(crate) plan: &'a Plan,
    pub(crate) id: ComponentId,
}

/// What is behind a store's lock.
#[derive(Default)]
pub(crate) struct Contents {
    /// The records of a `service` are all in the entry of its plain id.
    entries: FxHashMap<SlotId, Entry>,
    /// The records of the `service` instances that singletons and keyed instances own, by their owners, with whom a
    /// change disposes them. They join `entries` when the whole store is to be disposed.
    owned: FxHashMap<SlotId, Vec<Record>>,
    /// Activations under way: one for each claimed slot, and those of `service` components.
    pub(crate) activations: usize,
    /// Disposals under way of instances that may hold others in this store.
    pub(crate) disposals: usize,
    /// The generation and number of the last layer that was taken out. It and those before it are no longer available.
    reached: Option<(u64, usize)>,
    /// Whether an instance has come in since the [`Layers`] were listed.
    has_news: bool,
    pub(super) is_aborted: bool,
    pub(super) is_watched: bool,
}

#[derive(Default)]
struct Entry {
    slot: Slot,
    /// Those of this component's instances, whoever owns them.
    records: Vec<Record>,
    /// For a `service`, its activations that count in this store.
    activations: usize,
    /// Whether it has been taken out with its layer.
    is_taken_with_layer: bool,
}

impl Entry {
    #[inline]
    fn take(&mut self, id: ComponentId, taken: &mut Records) {
        // A value that no record holds gets one, so that no `Drop` of the user's runs here. A factory's
        // instances each have their own.
        let is_held = |value: &Value| {
            self.records
                .iter()
                .any(|it| it.value.is(value) || it.label.member.is_some())
        };
        if let Some(value) = self.slot.retire().filter(|value| !is_held(value)) {
            taken.push(Record::bare(id, value));
        }
        self.records.reverse();
        while let Some(record) = self.records.pop() {
            taken.push(record);
        }
    }

    fn has_instances(&self) -> bool {
        matches!(self.slot, Slot::Active(_)) || !self.records.is_empty()
    }
}

/// The components of a store that have yet to be disposed, the next one last.
#[derive(Default)]
pub(crate) struct Layers {
    left: SmallVec<[Reverse<(usize, SlotId)>; 4]>,
    generation: Option<u64>,
}

/// Putting instances in.
impl Contents {
    pub(super) fn reserve(&mut self, components: usize) {
        self.entries.reserve(components);
    }

    /// Whether an activation of a component at this place in the order may begin.
    #[inline]
    pub(crate) fn admits(&self, order: StopOrder<'_>) -> bool {
        !self.is_aborted
            && self
                .reached
                .is_none_or(|reached| !self.is_past(order, reached))
    }

    fn is_past(
        &self,
        StopOrder {
            generation,
            plan,
            id,
        }: StopOrder<'_>,
        reached: (u64, usize),
    ) -> bool {
        let layer = plan.stop().layer_of(id);
        if generation == reached.0 {
            return layer <= reached.1;
        }
        let mut taken = self.entries.iter().filter(|(id, entry)| {
            entry.is_taken_with_layer && id.component.index() < plan.ids().len()
        });
        taken.any(|(&taken, _)| layer <= plan.stop().layer_of(taken.component))
    }

    #[inline]
    pub(crate) fn claim(
        &mut self,
        id: SlotId,
        order: StopOrder<'_>,
        claimant: ActivationId,
    ) -> Claim<'_> {
        if !self.admits(order) {
            return Claim::Refused;
        }
        let claim = self
            .entries
            .entry(id)
            .or_default()
            .slot
            .claim(claimant, Claimed { slot: id });
        self.activations += usize::from(matches!(claim, Claim::Activate(_)));
        claim
    }

    /// Counts an activation that claims no slot.
    pub(crate) fn begin_service(&mut self, id: ComponentId) {
        self.activations += 1;
        self.entries.entry(id.into()).or_default().activations += 1;
    }

    pub(super) fn end_service(&mut self, id: ComponentId) {
        self.activations -= 1;
        self.entries.entry(id.into()).or_default().activations -= 1;
    }

    /// Puts in an instance from outside, and gives the one that it replaces. If it cannot, it gives it back.
    pub(crate) fn give(
        &mut self,
        id: ComponentId,
        made: Made,
        may_replace: bool,
    ) -> Result<Option<Made>, Made> {
        self.has_news = true;
        match &mut self.entries.entry(id.into()).or_default().slot {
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
                        && self.entries.contains_key(&owner) =>
                {
                    &mut self.entry(owner).records
                }
                Some(owner) => self.owned.entry(owner).or_default(),
                None => &mut self.entry(record.component().into()).records,
            };
            list.push(record);
        }
        self.has_news = true;
    }

    fn entry(&mut self, id: SlotId) -> &mut Entry {
        self.entries.entry(id).or_default()
    }

    /// Files each owned record under its own component, whose layer it goes in.
    fn spread_owned(&mut self) {
        if !self.owned.is_empty() {
            for record in std::mem::take(&mut self.owned).into_values().flatten() {
                self.entry(record.component().into()).records.push(record);
            }
        }
    }

    /// Ends the activation that claimed the slot, and keeps the records of what it `owned`.
    #[inline]
    pub(super) fn settle(&mut self, id: SlotId, settled: Slot, owned: &mut Vec<Record>) -> Waiters {
        self.activations -= 1;
        self.has_news = true;
        let Some(entry) = self.entries.get_mut(&id) else {
            return Waiters::default();
        };
        let waiters = entry.slot.settle(settled);
        match &owned[..] {
            [] => {}
            [own] if own.component() == id.component && entry.records.is_empty() => {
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
        if let Slot::Active(made) = &self.entries.get(&id)?.slot {
            Some(&made.value)
        } else {
            None
        }
    }

    /// Whether the slot has never been filled, and is not about to be.
    pub(crate) fn is_idle(&self, id: SlotId) -> bool {
        self.entries
            .get(&id)
            .is_none_or(|entry| matches!(entry.slot, Slot::Idle))
    }

    /// The components that have been used here, in no order.
    pub(crate) fn components(&self) -> impl Iterator<Item = ComponentId> {
        self.entries.keys().map(|id| id.component)
    }

    /// Those with an instance. They may repeat.
    pub(crate) fn active(&self) -> impl Iterator<Item = ComponentId> {
        let own = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.has_instances());
        let owned = self.owned.values().flatten().map(Record::component);
        own.map(|(id, _)| id.component).chain(owned)
    }

    /// Those with an activation under way.
    pub(crate) fn activating(&self) -> impl Iterator<Item = ComponentId> {
        let is_activating =
            |entry: &Entry| entry.activations > 0 || matches!(entry.slot, Slot::Activating(..));
        self.entries
            .iter()
            .filter(move |(_, entry)| is_activating(entry))
            .map(|(id, _)| id.component)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &Record> {
        let own = self.entries.values().flat_map(|entry| &entry.records);
        own.chain(self.owned.values().flatten())
    }

    /// Whether the slot's instance has been taken out for good.
    pub(crate) fn is_gone(&self, id: SlotId) -> bool {
        self.entries
            .get(&id)
            .is_some_and(|entry| matches!(entry.slot, Slot::Gone))
    }

    /// The slots that have been claimed here, and not retired by a change.
    pub(crate) fn slots(&self) -> impl Iterator<Item = SlotId> {
        let claimed = self
            .entries
            .iter()
            .filter(|(_, entry)| !matches!(entry.slot, Slot::Idle) || entry.has_instances());
        claimed
            .map(|(&slot, _)| slot)
            .chain(self.owned.keys().copied())
    }
}

/// Taking instances out.
impl Contents {
    /// Moves all that there is of a component to `taken`, and retires its slot.
    pub(crate) fn take(&mut self, id: SlotId, taken: &mut Records) {
        self.spread_owned();
        for key in [id, id.component.into()] {
            self.entries
                .get_mut(&key)
                .into_iter()
                .for_each(|entry| entry.take(id.component, taken));
        }
    }

    /// Moves the records of the `service` instances that `owner` owns, and leaves its slot as it is.
    pub(crate) fn take_owned(&mut self, owner: SlotId, taken: &mut Records) {
        taken.extend(self.owned.remove(&owner).into_iter().flatten());
    }

    /// Moves the instance of a slot with all that it owns, and forgets the slot. Says whether it had an instance.
    pub(crate) fn retire(&mut self, id: SlotId, taken: &mut Records) -> bool {
        self.take_owned(id, taken);
        let Some(entry) = self.entries.get_mut(&id) else {
            return false;
        };
        let was_active = matches!(entry.slot, Slot::Active(_));
        let others = entry
            .records
            .extract_if(.., |record| record.owner != Some(id))
            .collect();
        entry.take(id.component, taken);
        entry.records = others;
        if entry.records.is_empty() && entry.activations == 0 && matches!(entry.slot, Slot::Gone) {
            self.entries.remove(&id);
        }
        was_active
    }

    /// The same ahead of the slot's node, which is still open. The slot then refuses activations until it is retired again.
    pub(crate) fn retire_early(&mut self, id: SlotId, taken: &mut Records) {
        self.retire(id, taken);
        self.entry(id).slot.retire();
    }

    /// Takes the tasks of the instances that `is_due` accepts, and leaves the rest of them.
    pub(crate) fn take_tasks(
        &mut self,
        is_due: impl Fn(&Record) -> bool,
    ) -> Vec<(Label, Box<Tasks>)> {
        self.spread_owned();
        let records = self
            .entries
            .values_mut()
            .flat_map(|entry| &mut entry.records)
            .filter(|record| is_due(record));
        records
            .filter_map(|record| Some((record.label.clone(), record.tasks.take()?)))
            .collect()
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
        if std::mem::take(&mut self.has_news)
            | (layers.generation.replace(generation) != Some(generation))
        {
            layers.left.clear();
            for (&id, _) in self
                .entries
                .iter()
                .filter(|(_, entry)| entry.has_instances())
            {
                layers
                    .left
                    .push(Reverse((order.layer_of(id.component), id)));
            }
            layers.left.sort_unstable();
        }
        let Some(&Reverse((layer, _))) = layers.left.last() else {
            return self.end();
        };
        self.reached = Some((generation, layer));
        while let Some(&Reverse((its_layer, id))) = layers.left.last()
            && its_layer == layer
        {
            layers.left.pop();
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.is_taken_with_layer = true;
                entry.take(id.component, taken);
            }
        }
    }

    /// A slot is still claimed here only if its provider blocks a thread. Those who wait for it ask again.
    fn end(&mut self) {
        self.is_aborted = true;
        if self.activations > 0 {
            self.entries
                .values_mut()
                .for_each(|entry| entry.slot = Slot::Gone);
        }
    }
}
