#![doc = include_str!("../README.md")]

mod builder;
mod component;
mod error;
mod function;
mod handles;
mod health;
mod inject;
mod inspect;
mod instance;
mod kernel;
mod provider;
mod registry;
mod rt;
mod signals;
mod trail;
mod unwind;
mod value;

pub use async_trait::async_trait;
pub use builder::Builder;
pub use component::{Component, Untyped};
pub use error::{BoxError, Error, ErrorKind};
pub use function::{Function, merge_first, merge_last};
pub use handles::{KeepOpen, ListSupplier, Lookup, OptionalSupplier, RequestScope, ShutdownHandle, Supplier};
pub use health::{Check, Health};
pub use init_core::{Format, InjectionPoint, Problem, ProblemKind, Scope, Selector, Tag};
pub use inject::{Added, AnyInstance, Dependency, Injectable, Invocable, Metadata, Named, Needs, OrDefault};
pub use inspect::{
    ComponentInfo, Explanation, Listing, Relation, ShutdownReport, StartReport, StartStep, Status, StopStep,
};
pub use instance::{Completion, Instance, Instances, IntoInstance, Outcome, Restart};
pub use kernel::{Resolved, State};
pub use provider::{Arguments, Factory, Parameters, PointFactory, Provider};
pub use registry::Registry;
pub use tokio_util::sync::CancellationToken;

/// The runtime-free half: descriptors, configuration and plans.
pub use init_core;
