//! Whether and when the start makes a [`Component`].

use init_core::{Descriptor, Selector};

use super::Component;

/// Starting.
impl<T: ?Sized> Component<T> {
    /// [`Builder::warm_up`](crate::Builder::warm_up) for this component alone: the start makes the singletons that it or
    /// its jobs need.
    ///
    /// A singleton is made itself, which suits one that only handlers unknown to the registry ask for.
    pub fn warm_up(self) -> Self {
        self.map_descriptor(Descriptor::warm_up)
    }

    /// Has a singleton, and what it needs, start before all else and stop after all else, as telemetry must.
    ///
    /// The same order holds among what one change renews. Several outermost components start together, unless they depend
    /// on each other. If one installs a `tracing` subscriber, that is given the warnings that `build()` had nobody to tell.
    ///
    /// It stops last even if it holds a [`Lookup`](crate::Lookup), whose lookups of what has stopped then fail. A lookup
    /// before the start does not wait for it.
    ///
    /// ```
    /// # use init_async::{Component, Instance};
    /// # struct Telemetry; impl Telemetry { fn flush(&self) {} }
    /// async fn telemetry() -> Instance<Telemetry> {
    ///     Instance::new(Telemetry).on_dispose(|it| async move { it.flush() })
    /// }
    ///
    /// let component = Component::eager(telemetry).outermost();
    /// ```
    pub fn outermost(self) -> Self {
        self.map_descriptor(Descriptor::outermost)
    }

    /// Orders everything that `selector` picks [`after`](Self::after) it, for when those cannot be edited.
    ///
    /// It is activated before them and stops after them, and a [root](crate::Builder::root) that keeps one of them keeps it
    /// too. Picking nothing is an error, unless a match has been left out.
    pub fn before(self, selector: impl Into<Selector>) -> Self {
        self.map_descriptor(|it| it.with_before(selector))
    }
}
