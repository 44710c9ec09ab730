//! Typed caches of active singletons, read with no lock and no allocation.

use std::{
    any::Any,
    hash::{Hash, Hasher},
    hint::{black_box, cold_path},
    sync::{
        Arc, OnceLock, Weak,
        atomic::Ordering::{AcqRel, Acquire},
    },
};

use init_core::{ComponentId, Plan, TypeKey};
use rustc_hash::FxHasher;

use super::{
    CLOSING, Wiring,
    make::{self, Make},
};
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
        let Apart(hot) = self.0.get()?.downcast_ref::<Apart<T>>()?;
        // The downcast reads a `TypeId` back from the stack. While nothing else writes that place, Zen 4 reads
        // it too early, time after time, and starts over, which doubles a lookup. This write gets the same place.
        black_box(0_usize);
        hot.get(epoch)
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
        &self.0[hash(ty) % SEATS]
    }
}

/// What is known of plain requests for one type.
pub(super) struct Cell {
    pub(super) ty: TypeKey,
    /// The one component that answers them in the first wiring, if no rule bears on that.
    pub(super) sole: Option<ComponentId>,
    /// Set if that is [ordinary](super::ordinary).
    pub(super) make: Option<Make>,
    /// Used if its seat in the [`FrontRow`] is another type's.
    pub(super) seat: Seat,
}

impl Cell {
    fn new(ty: TypeKey) -> Self {
        Self { ty, sole: None, make: None, seat: Seat::default() }
    }
}

/// The type of a cell that is not in use. Nobody can ask for it.
enum Vacant {}

/// A [`Cell`] for each provided type. Types that a change brings in go into a further table.
///
/// It probes linearly. A `HashMap`'s search would be compiled anew for each type that is asked for.
pub(super) struct HotTable {
    /// A power of two of them, and at least half vacant.
    cells: Vec<Cell>,
    next: OnceLock<Box<HotTable>>,
}

impl HotTable {
    pub(super) fn new(Wiring { plan, recipes, .. }: &Wiring) -> Self {
        let mut table = Self::with_room(plan.types().count());
        for ty in plan.types() {
            let sole = plan.sole_provider(ty);
            table.insert(Cell { sole, make: sole.and_then(|id| make::for_recipe(recipes.of(id))), ..Cell::new(ty) });
        }
        table
    }

    fn with_room(types: usize) -> Self {
        let size = (2 * types).next_power_of_two();
        let mut cells = Vec::with_capacity(size);
        for _ in 0..size {
            cells.push(Cell::new(TypeKey::of::<Vacant>()));
        }
        Self { cells, next: OnceLock::new() }
    }

    fn insert(&mut self, cell: Cell) {
        let at = self.position(cell.ty);
        self.cells[at] = cell;
    }

    /// Where `ty` is, or else would go.
    fn position(&self, ty: TypeKey) -> usize {
        let mask = self.cells.len() - 1;
        let mut at = hash(ty) & mask;
        while self.cells[at].ty != ty && self.cells[at].ty != TypeKey::of::<Vacant>() {
            at = (at + 1) & mask;
        }
        at
    }

    #[inline(always)]
    pub(super) fn cell(&self, ty: &TypeKey) -> Option<&Cell> {
        match self.cells.get(hash(*ty) & self.cells.len().wrapping_sub(1)) {
            Some(cell) if cell.ty == *ty => Some(cell),
            _ => self.search(ty),
        }
    }

    #[cold]
    fn search(&self, &ty: &TypeKey) -> Option<&Cell> {
        let mut table = self;
        loop {
            let cell = &table.cells[table.position(ty)];
            if cell.ty == ty {
                return Some(cell);
            }
            table = table.next.get()?;
        }
    }

    /// Calls must not overlap.
    #[inline]
    pub(super) fn extend(&self, plan: &Plan) {
        let new: Vec<_> = plan.types().filter(|ty| self.search(ty).is_none()).collect();
        if !new.is_empty() {
            let (mut added, mut last) = (Self::with_room(new.len()), self);
            new.into_iter().for_each(|ty| added.insert(Cell::new(ty)));
            while let Some(next) = last.next.get() {
                last = next;
            }
            last.next.get_or_init(|| Box::new(added));
        }
    }
}

/// A constant, where the type is known.
#[inline(always)]
fn hash(ty: TypeKey) -> usize {
    let mut hasher = FxHasher::default();
    ty.hash(&mut hasher);
    hasher.finish() as usize
}
