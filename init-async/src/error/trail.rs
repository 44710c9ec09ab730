use std::sync::Arc;

/// A list that shares its tail, so that each step of a path of any length costs one allocation.
pub(crate) struct Trail<T>(Option<Arc<Step<T>>>);

struct Step<T> {
    item: T,
    rest: Trail<T>,
}

impl<T> Trail<T> {
    pub(crate) const EMPTY: Self = Self(None);

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn with_front(&self, item: T) -> Self {
        Self(Some(Arc::new(Step {
            item,
            rest: self.clone(),
        })))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::successors(self.0.as_deref(), |step| step.rest.0.as_deref())
            .map(|step| &step.item)
    }
}

impl<T> Clone for Trail<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Drop for Step<T> {
    // The derived drop would recurse once for each step.
    fn drop(&mut self) {
        while let Some(mut step) = self.rest.0.take().and_then(Arc::into_inner) {
            self.rest.0 = step.rest.0.take();
        }
    }
}
