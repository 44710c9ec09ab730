//! Whether and when the start makes a [`Component`].

use init_core::Descriptor;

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
}
