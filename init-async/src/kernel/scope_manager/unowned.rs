//! `service` instances that were looked up outside any owner or request: in the registry, or by a keyed instance.
//!
//! A plain `Arc` cannot say when its last holder lets go, so these are swept: whenever their number
//! has doubled, which keeps memory flat at constant cost for each lookup, and on a timer.

use std::{sync::Arc, time::Duration};

use init_core::ComponentId;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{KeyStore, Orphans, OwnedPlace, Place, ScopeManager};
use crate::{
    instance::Outcome,
    kernel::{
        generation::{Generation, SharedNode},
        host::after,
        store::{Record, SlotId, Store},
    },
    rt,
};

const FEWEST_TO_SWEEP: usize = 64;
const SOONEST: Duration = Duration::from_millis(50);
const LATEST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Unowned {
    groups: Vec<Group>,
    /// How many groups the last sweep left.
    survivors: usize,
    has_timer: bool,
}

/// What one lookup made: the instances that it handed out, and all which those own.
struct Group {
    /// The registry, or the key whose instances they may hold.
    place: OwnedPlace,
    generation: Arc<Generation>,
    records: Vec<Record>,
    /// The position of each that was handed out, and how many of the records hold that same instance.
    /// A decorator that returns the `Arc` which it was given makes that more than one.
    handed_out: SmallVec<[(usize, usize); 1]>,
}

impl Group {
    fn new(place: OwnedPlace, generation: Arc<Generation>, records: Vec<Record>) -> Self {
        let mut holds = FxHashMap::<usize, usize>::default();
        records
            .iter()
            .for_each(|record| *holds.entry(record.value.address()).or_default() += 1);
        let handed_out = records
            .iter()
            .enumerate()
            .filter(|(_, record)| record.is_handed_out);
        Self {
            handed_out: handed_out
                .map(|(at, record)| (at, holds[&record.value.address()]))
                .collect(),
            place,
            generation,
            records,
        }
    }

    fn nodes(&self) -> impl Iterator<Item = &SharedNode> {
        self.records
            .iter()
            .map(|record| &self.generation.component(record.component()).node)
    }

    fn key(&self) -> Option<&Arc<KeyStore>> {
        if let OwnedPlace::Key(key) = &self.place {
            Some(key)
        } else {
            None
        }
    }

    fn is_in_use(&self) -> bool {
        self.handed_out
            .iter()
            .any(|&(at, own_holds)| self.records[at].value.has_more_holders_than(own_holds))
    }
}

/// How [`ScopeManager::keep_unowned`] went.
pub(crate) enum Kept {
    Yes,
    /// The caller should yield, so that a loop of lookups cannot starve the disposals that it causes.
    ShouldYield,
    /// The shutdown has given up on the component.
    Refused,
}

impl Kept {
    /// Gives `records` to a scope, to be disposed when that ends.
    pub(crate) fn in_store(store: &Store, records: &mut Vec<Record>) -> Self {
        let mut contents = store.lock();
        if contents.is_aborted() {
            return Self::Refused;
        }
        contents.keep(std::mem::take(records));
        Self::Yes
    }
}

/// What a sweep has taken.
struct Swept {
    orphans: Vec<Orphans>,
    /// Empty, but an old generation may hold the last of a value, which must be dropped outside the lock.
    _groups: Vec<Group>,
}

impl Swept {
    /// Says whether all were disposed without waiting.
    fn dispose_or_spawn(self) -> bool {
        self.orphans
            .into_iter()
            .map(Orphans::dispose_or_spawn)
            .fold(true, std::ops::BitAnd::bitand)
    }
}

impl ScopeManager {
    /// Takes the records of what a lookup of `id` made.
    pub(crate) fn keep_unowned(
        self: &Arc<Self>,
        place: Place<'_>,
        generation: &Arc<Generation>,
        id: ComponentId,
        records: &mut Vec<Record>,
    ) -> Kept {
        let mut unowned = self.unowned.lock();
        if generation.node(id).is_aborted() {
            return Kept::Refused;
        }
        if let Place::Key(key) = place
            && key.is_disposing()
        {
            return Kept::in_store(&key.store, records);
        }
        unowned.groups.push(Group::new(
            place.owned(),
            generation.clone(),
            std::mem::take(records),
        ));
        let is_due = unowned.groups.len() >= FEWEST_TO_SWEEP.max(2 * unowned.survivors);
        let swept = is_due.then(|| self.sweep(&mut unowned));
        let needs_timer = !std::mem::replace(&mut unowned.has_timer, true);
        drop(unowned);
        if needs_timer {
            self.host
                .runtime
                .spawn(Box::pin(Timer(Some(self.clone())).run()));
        }
        if swept.is_none_or(Swept::dispose_or_spawn) {
            Kept::Yes
        } else {
            Kept::ShouldYield
        }
    }

    /// For a registry that has moved. The timer on its old runtime may never fire.
    pub(crate) fn renew_timer(self: &Arc<Self>) {
        if self.unowned.lock().has_timer {
            self.host
                .runtime
                .spawn(Box::pin(Timer(Some(self.clone())).run()));
        }
    }

    /// Counts what it takes on the nodes and in the keys before the lock is released, so that no shutdown or eviction misses it.
    fn sweep(self: &Arc<Self>, unowned: &mut Unowned) -> Swept {
        // A shutdown may be past looking at a closed node's count. It will collect that group itself.
        let is_let_go =
            |group: &mut Group| !group.is_in_use() && !group.nodes().any(|node| node.is_closed());
        let mut swept: Vec<_> = unowned.groups.extract_if(.., is_let_go).collect();
        unowned.survivors = unowned.groups.len();
        unowned
            .groups
            .shrink_to(2 * unowned.survivors + FEWEST_TO_SWEEP);
        let place_of = |group: &Group| group.key().map(|key| (key.ty.name(), key.serial));
        swept.sort_by_key(place_of);
        let of_one_place = |groups: &mut [Group]| {
            let nodes = groups.iter().flat_map(Group::nodes).cloned().collect();
            let records = groups
                .iter_mut()
                .flat_map(|group| std::mem::take(&mut group.records))
                .collect();
            Orphans::counted_on(nodes, groups[0].place.get(), records, Outcome::Dropped)
        };
        let orphans = swept
            .chunk_by_mut(|a, b| place_of(a) == place_of(b))
            .map(of_one_place)
            .collect();
        Swept {
            orphans,
            _groups: swept,
        }
    }

    pub(crate) fn has_unowned_of(&self, key: &Arc<KeyStore>) -> bool {
        self.unowned
            .lock()
            .groups
            .iter()
            .filter_map(Group::key)
            .any(|its| Arc::ptr_eq(its, key))
    }

    /// Moves them all to the stores of their places, for the shutdown to dispose in their layers.
    pub(crate) fn adopt_unowned(&self) {
        self.adopt_unowned_of(|_, _| true);
    }

    /// The same for the lookups that `is_due` accepts, by what was looked up and for which key. Gives
    /// those keys.
    pub(crate) fn adopt_unowned_of(
        &self,
        is_due: impl Fn(SlotId, Option<&Arc<KeyStore>>) -> bool,
    ) -> Vec<Arc<KeyStore>> {
        let is_due = |group: &mut Group| {
            group
                .records
                .first()
                .and_then(|record| record.owner)
                .is_none_or(|slot| is_due(slot, group.key()))
        };
        let mut adopted = Vec::new();
        let mut unowned = self.unowned.lock();
        let mut groups: Vec<_> = unowned.groups.extract_if(.., is_due).collect();
        for group in &mut groups {
            adopted.extend(group.key().cloned());
            let records = std::mem::take(&mut group.records);
            group
                .place
                .get()
                .store(&group.generation)
                .lock()
                .keep(records);
        }
        drop(unowned);
        adopted
    }
}

/// Runs for as long as there are unowned instances.
struct Timer(Option<Arc<ScopeManager>>);

impl Timer {
    async fn run(mut self) {
        let mut pause = SOONEST;
        while let Some(manager) = &self.0
            && !rt::within(after(Some(pause)), async {
                drop(manager.host.status.outcome().await)
            })
            .await
        {
            let swept = manager.sweep(&mut manager.unowned.lock());
            swept.dispose_or_spawn();
            pause = LATEST.min(pause * 2);
            let mut unowned = manager.unowned.lock();
            if unowned.groups.is_empty() {
                unowned.has_timer = false;
                drop(unowned);
                self.0 = None;
            }
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(manager) = &self.0 {
            manager.unowned.lock().has_timer = false;
        }
    }
}
