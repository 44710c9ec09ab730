//! The keys whose provider or task has failed. A failed key has no store to remember that in.

use std::{collections::VecDeque, sync::Arc};

use init_core::TypeKey;

use super::KeyStore;
use crate::{
    error::Error,
    kernel::{
        generation::{Generation, Key},
        store::SlotId,
    },
    rt::{Mutex, catch_panic},
};

/// Clients choose keys, so only the latest troubles are kept.
const MOST_KEPT: usize = 1000;

#[derive(Clone)]
pub(crate) struct KeyTrouble {
    pub(crate) ty: TypeKey,
    pub(crate) key: Arc<dyn Key>,
    pub(crate) slot: SlotId,
    pub(crate) is_of_task: bool,
    pub(crate) error: Error,
}

/// A key's `Eq` runs under this lock.
#[derive(Default)]
pub(crate) struct KeyTroubles(Mutex<VecDeque<KeyTrouble>>);

impl KeyTrouble {
    pub(crate) fn is_of(&self, key: &dyn Key) -> bool {
        catch_panic(|| *self.key == *key).unwrap_or(false)
    }
}

impl KeyTroubles {
    pub(crate) fn add(&self, store: &KeyStore, slot: SlotId, is_of_task: bool, error: &Error) {
        self.end(store, slot);
        let mut all = self.0.lock();
        all.push_back(KeyTrouble {
            ty: store.ty,
            key: store.key.clone(),
            slot,
            is_of_task,
            error: error.clone(),
        });
        let _oldest = if all.len() > MOST_KEPT {
            all.pop_front()
        } else {
            None
        };
        drop(all);
    }

    /// For a key that has an instance in this slot again, or is no longer known.
    pub(crate) fn end(&self, store: &KeyStore, slot: SlotId) {
        self.remove(|trouble| trouble.slot == slot && trouble.is_of(&*store.key));
    }

    /// Ends those of the nodes that `current` does not have.
    pub(crate) fn keep_current(&self, current: &Generation) {
        self.remove(|trouble| !current.has_slot(trouble.slot));
    }

    pub(super) fn remove(&self, is_over: impl Fn(&KeyTrouble) -> bool) {
        let mut all = self.0.lock();
        if all.iter().any(&is_over) {
            let (_over, left): (VecDeque<_>, _) = all.drain(..).partition(is_over);
            *all = left;
            drop(all);
        }
    }

    pub(crate) fn all(&self) -> Vec<KeyTrouble> {
        self.0.lock().iter().cloned().collect()
    }
}
