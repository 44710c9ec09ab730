//! Typed caches of active singletons, read with no lock and no allocation.

use std::{
    any::Any,
    hash::{Hash, Hasher},
    hint::cold_path,
    sync::{
        Arc, OnceLock, Weak,
        atomic::Ordering::{AcqRel, Acquire},
    },
};

use init_core::{ComponentId, Plan, TypeKey};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHasher};

use super::CLOSING;
use crate::rt::AtomicU64;

/// The answer to one question. Nothing in it can be overwritten without a lock, so it keeps an
/// entry for each component that has ever been the answer, stamped with the last epoch it was.
pub(crate) struct Hot<T: ?Sized> {
    epoch: AtomicU64,
    answer: OnceLock<(Weak<T>, ComponentId)>,
    next: OnceLock<Box<Hot<T>>>,
}

impl<T: ?Sized> Default for Hot<T> {
    fn default() -> Self {
        Self { epoch: AtomicU64::new(0), answer: OnceLock::new(), next: OnceLock::new() }
    }
}

impl<T: ?Sized> Hot<T> {
    #[inline(always)]
    pub(crate) fn get(&self, epoch: u64) -> Option<Arc<T>> {
        let mut entry = self;
        while entry.epoch.load(Acquire) != epoch {
            cold_path();
            entry = entry.next.get()?;
        }
        entry.answer.get()?.0.upgrade()
    }

    /// `epoch` must have been read before the wiring that `id` was resolved in.
    pub(super) fn fill(&self, epoch: u64, id: ComponentId, value: &Arc<T>) {
        if epoch != CLOSING {
            let mut entry = self;
            while entry.answer.get_or_init(|| (Arc::downgrade(value), id)).1 != id {
                entry = entry.next.get_or_init(Box::default);
            }
            entry.epoch.fetch_max(epoch, AcqRel);
        }
    }
}

/// On a cache line of its own. It is made just after the instance, whose count every lookup writes.
#[repr(align(64))]
struct Apart<T: ?Sized>(Hot<T>);

/// Room for the [`Hot`] of the first type that takes it.
#[derive(Default)]
pub(super) struct Seat(OnceLock<Box<dyn Any + Send + Sync>>);

impl Seat {
    #[inline(always)]
    pub(super) fn get<T: ?Sized + 'static>(&self, epoch: u64) -> Option<Arc<T>> {
        self.0.get()?.downcast_ref::<Apart<T>>()?.0.get(epoch)
    }

    /// `None` if another type has it.
    pub(super) fn take<T: ?Sized + Send + Sync + 'static>(&self) -> Option<&Hot<T>> {
        Some(&self.0.get_or_init(|| Box::new(Apart::<T>(Hot::default()))).downcast_ref::<Apart<T>>()?.0)
    }
}

const SEATS: usize = 256;

/// Seats that types share by their hash. That is a constant, so finding one costs nothing, whereas
/// a search of the [`HotTable`] costs more than all the rest of a lookup.
pub(super) struct FrontRow([Seat; SEATS]);

impl FrontRow {
    pub(super) const fn new() -> Self {
        Self([const { Seat(OnceLock::new()) }; SEATS])
    }

    #[inline(always)]
    pub(super) fn seat(&self, ty: TypeKey) -> &Seat {
        let mut hasher = FxHasher::default();
        ty.hash(&mut hasher);
        &self.0[hasher.finish() as usize % SEATS]
    }
}

/// What is known of plain requests for one type.
#[derive(Default)]
pub(super) struct Cell {
    /// The one ordinary component that answers them in the first wiring.
    pub(super) sole: Option<ComponentId>,
    /// Used if its seat in the [`FrontRow`] is another type's.
    pub(super) seat: Seat,
}

/// A [`Cell`] for each provided type. Types that a change brings in go into a further table.
pub(super) struct HotTable {
    cells: FxHashMap<TypeKey, Cell>,
    next: OnceLock<Box<HotTable>>,
}

impl HotTable {
    pub(super) fn new(plan: &Plan) -> Self {
        let mut cells = FxHashMap::with_capacity_and_hasher(plan.types().size_hint().0, FxBuildHasher);
        for ty in plan.types() {
            cells.insert(ty, Cell { sole: plan.sole_provider(ty), seat: Seat::default() });
        }
        Self { cells, next: OnceLock::new() }
    }

    #[inline]
    pub(super) fn cell(&self, ty: TypeKey) -> Option<&Cell> {
        let mut table = self;
        loop {
            match table.cells.get(&ty) {
                Some(cell) => return Some(cell),
                None => table = table.next.get()?,
            }
        }
    }

    /// Calls must not overlap.
    pub(super) fn extend(&self, types: impl Iterator<Item = TypeKey>) {
        let cells = types.filter(|ty| self.cell(*ty).is_none()).map(|ty| (ty, Cell::default())).collect();
        let added = Self { cells, next: OnceLock::new() };
        if !added.cells.is_empty()
            && let Some(last) = std::iter::successors(Some(self), |table| table.next.get().map(|next| &**next)).last()
        {
            last.next.get_or_init(|| Box::new(added));
        }
    }
}
