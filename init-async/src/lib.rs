#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

// First, for its macro.
#[macro_use]
mod rt;

#[cfg(feature = "axum")]
pub mod axum;
#[cfg(feature = "builtins")]
pub mod builtins;
#[cfg(feature = "config")]
pub mod config;
#[cfg(feature = "cron")]
mod cron;
#[cfg(feature = "macros")]
mod macros;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(any(feature = "config", feature = "wiring"))]
mod text_file;
#[cfg(feature = "tonic")]
pub mod tonic;
#[cfg(feature = "wiring")]
mod wiring;

mod builder;
mod component;
mod error;
mod function;
mod handles;
mod health;
mod inject;
mod inspect;
mod instance;
mod jobs;
mod kernel;
mod leases;
mod linked;
mod provider;
mod registry;
mod signals;

pub use async_trait::async_trait;
pub use builder::Builder;
pub use component::{Component, Untyped};
#[cfg(feature = "cron")]
pub use cron::Cron;
pub use error::{BoxError, Error, ErrorKind};
pub use function::{Function, merge_first, merge_last};
pub use handles::{
    InUse, KeepOpen, ListSupplier, Lookup, OptionalSupplier, RequestScope, ShutdownHandle, Supplier,
};
pub use health::{Health, HealthCheck, Trouble, TroubleKind};
pub use init_core::{
    EdgeKind, Format, InjectionPoint, Problem, ProblemKind, Scope, Selector, Tag, TypeKey,
};
pub use inject::{
    AddedNeeds, AnyInstance, Callable, Dependency, Injectable, Invocable, Metadata, Named, Needs,
    OrDefault,
};
pub use inspect::{
    Changes, ComponentInfo, Explanation, HeldInstance, Listing, Relation, ShutdownReport,
    ShutdownStep, Status,
};
pub use instance::{
    Completion, Instance, Instances, IntoInstance, LeaseInfo, LeaseState, Outcome, Restart,
    Shareable,
};
#[doc(hidden)]
pub use instance::{Timetable, Upcoming};
pub use jobs::{JobStream, Jobs, Schedule, ScheduledTime};
pub use kernel::{
    ChangeKind, ChangeReport, Event, FinishedJob, JobStats, PastChange, Resolved, Retention,
    StartReport, StartStep, State,
};
pub use leases::{Acquisition, Holding, Leases, MemoryLeases};
#[cfg(feature = "macros")]
#[doc(hidden)]
pub use linked::slice as __linked;
#[cfg(feature = "macros")]
#[doc(hidden)]
pub use macros::support as __macros;
#[cfg(feature = "macros")]
pub use macros::{Dependency, checked, component, disposes};
pub use provider::{Arguments, Factory, Parameters, PointFactory, Provider};
pub use registry::Registry;
pub use tokio_util::sync::CancellationToken;

/// The runtime-free half: descriptors, configuration and plans.
pub use init_core;
