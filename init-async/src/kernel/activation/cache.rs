//! The kernel's one short cut: each thread remembers the active singletons that it has looked up.
//!
//! An entry holds for one generation, and is overwritten in the next. It is weak, so it keeps nothing alive.

use std::{
    any::{Any, TypeId},
    cell::RefCell,
    sync::{Arc, Weak},
};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::{kernel::scope_manager::is_in_a_run, rt};

/// Tells apart the entries of one type: the index of a component, or [`BY_TYPE`].
pub(super) type Index = u32;

/// The entry for a lookup that names nothing but the type.
pub(super) const BY_TYPE: Index = Index::MAX;

struct Cached<T: ?Sized> {
    generation: u64,
    instance: Weak<T>,
}

type Cache = FxHashMap<(TypeId, Index), Box<dyn Any>>;

rt::thread_local!(static ENTRIES: RefCell<Cache> = const { RefCell::new(Cache::with_hasher(FxBuildHasher)) });

#[inline]
pub(super) fn get<T: ?Sized + 'static>(generation: u64, key: Index) -> Option<Arc<T>> {
    let find = |entries: &RefCell<Cache>| {
        let entries = entries.borrow();
        let entry: &Cached<T> = entries.get(&(TypeId::of::<T>(), key))?.downcast_ref()?;
        if entry.generation == generation {
            entry.instance.upgrade()
        } else {
            None
        }
    };
    if is_in_a_run() {
        return None;
    }
    ENTRIES.try_with(find).ok()?
}

pub(super) fn put<T: ?Sized + 'static>(generation: u64, key: Index, instance: &Arc<T>) {
    let entry = Box::new(Cached {
        generation,
        instance: Arc::downgrade(instance),
    });
    // A thread that is ending has no use for it.
    drop(ENTRIES.try_with(|entries| entries.borrow_mut().insert((TypeId::of::<T>(), key), entry)));
}
