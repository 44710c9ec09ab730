//! The keys of keyed components, with their types erased.

use std::{
    any::Any,
    hash::{Hash, Hasher},
    sync::Arc,
};

use super::Resolved;
use crate::{error::Error, instance::Value};

/// Takes the one need of `resolved`, which is for a key.
pub(crate) type TakeKey = fn(&mut Resolved<'_>) -> Result<Arc<dyn Key>, Error>;

pub(crate) trait Key: Any + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;

    fn feed(&self, hasher: &mut dyn Hasher);

    /// A clone that outlives the request: as a key, and as what providers are given.
    fn copy(&self) -> (Arc<dyn Key>, Value);
}

impl<K: Clone + Eq + Hash + Send + Sync + 'static> Key for K {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn feed(&self, mut hasher: &mut dyn Hasher) {
        self.hash(&mut hasher);
    }

    fn copy(&self) -> (Arc<dyn Key>, Value) {
        let copy = Arc::new(self.clone());
        (copy.clone(), Value::from_arc(copy))
    }
}

impl PartialEq for dyn Key {
    fn eq(&self, other: &Self) -> bool {
        self.equals(other)
    }
}

impl Eq for dyn Key {}

impl Hash for dyn Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.feed(hasher);
    }
}
