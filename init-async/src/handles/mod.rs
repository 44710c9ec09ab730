//! The handles through which users reach a running registry.

mod lookup;
mod scope;
mod shutdown;
mod supplier;

pub use lookup::Lookup;
pub(crate) use lookup::{EVERYTHING, lookups};
pub use scope::{KeepOpen, RequestScope};
pub use shutdown::ShutdownHandle;
pub use supplier::{ListSupplier, OptionalSupplier, Supplier};
