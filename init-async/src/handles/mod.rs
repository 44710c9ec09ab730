//! The handles through which users reach a running registry.

mod changes;
mod inspections;
mod lookup;
mod scope;
mod shutdown;
mod supplier;

pub(crate) use changes::changes;
pub(crate) use inspections::inspections;
pub use lookup::Lookup;
pub(crate) use lookup::{EVERYTHING, lookups};
pub use scope::{InUse, KeepOpen, RequestScope};
pub use shutdown::ShutdownHandle;
pub use supplier::{ListSupplier, OptionalSupplier, Supplier};
