//! What a system of components *is*, apart from anything that runs it.
//!
//! [`Descriptor`]s go into a [`Configuration`]. Planning it gives either every [`Problem`] it has,
//! or a [`Plan`]: each parameter resolved, the dependency [`Graph`], and the order to start and stop
//! in. Nothing here does I/O or needs a runtime. Applications use `init-async`, which runs a plan.
//!
//! What is documented here is stable. Items hidden from the documentation are the plumbing between this
//! crate and `init-async`, which depends on one exact version, and may change in any release.
//!
//! ```
//! use init_core::{Cardinality, Configuration, Descriptor, Need, Scope};
//!
//! struct Db;
//!
//! let mut configuration = Configuration::new();
//! configuration.add(Descriptor::new("db", Scope::Singleton).providing::<Db>());
//! configuration.add(Descriptor::new("api", Scope::Eager).with_parameter([Need::of::<Db>(Cardinality::One)]));
//! let plan = configuration.plan().unwrap();
//!
//! let order: Vec<_> = plan.stop().layers().map(|layer| plan.descriptor(layer[0]).name().as_str()).collect();
//! assert_eq!(order, ["api", "db"]);
//! ```

mod binding;
mod catalog;
mod configuration;
mod descriptor;
mod diagnose;
mod edits;
mod expand;
mod export;
mod graph;
mod names;
mod need;
mod plan;
mod planner;
mod point;
mod problem;
mod reach;
mod resolve;
mod scope;
mod selector;
mod spelling;
mod stop;
mod tag;
mod tag_tree;
mod type_key;
mod validate;
mod warm_up;

pub use configuration::Configuration;
pub use descriptor::{Descriptor, Omitted, Yields};
pub use export::Format;
pub use graph::{ComponentId, Edge, EdgeKind, Graph};
#[doc(hidden)]
pub use names::Names;
pub use need::{Cardinality, Need};
pub use plan::Plan;
pub use point::InjectionPoint;
pub use problem::{Problem, ProblemKind};
pub use resolve::Link;
pub use scope::Scope;
pub use selector::Selector;
pub use spelling::nearest;
pub use stop::StopPlan;
pub use tag::Tag;
pub use type_key::TypeKey;
