use std::{ops::Index, sync::Arc};

/// A list that each wiring shares with the one before it, and may add to.
pub(crate) struct Table<T> {
    /// Those of the first wiring, in one allocation.
    first: Arc<[T]>,
    added: Vec<Arc<T>>,
}

impl<T> Table<T> {
    pub(crate) fn new(first: Arc<[T]>) -> Self {
        Self { first, added: Vec::new() }
    }

    pub(super) fn with(&self, more: impl Iterator<Item = Arc<T>>) -> Self {
        let mut added = Vec::new();
        for item in &self.added {
            added.push(item.clone());
        }
        for item in more {
            added.push(item);
        }
        Self { first: self.first.clone(), added }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.first.len() + self.added.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).map(|at| &self[at])
    }
}

impl<T> Index<usize> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, at: usize) -> &T {
        self.first.get(at).unwrap_or_else(|| {
            std::hint::cold_path();
            &self.added[at - self.first.len()]
        })
    }
}
