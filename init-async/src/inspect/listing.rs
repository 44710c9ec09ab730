use std::{
    fmt,
    panic::{Location, RefUnwindSafe, UnwindSafe},
    time::{Duration, SystemTime},
};

use init_core::{ComponentId, Descriptor, Omitted, Scope, Tag, TypeKey};

use super::{millis, table};
use crate::{
    instance::LeaseInfo,
    kernel::{Generation, JobStats, ScopeManager},
};

/// What a component is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// A singleton that has not been activated, or a component of another scope that can be.
    Idle,
    /// Its provider is running, or waiting for its dependencies.
    Activating,
    /// A singleton with its instance, a keyed component with any, or an action that has run.
    Active,
    /// Its layer of the shutdown is under way.
    Stopping,
    /// Its layer of the shutdown is over, or it has been [stopped](crate::Registry::stop).
    Stopped,
    /// It is not part of the registry, for this reason.
    LeftOut(String),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LeftOut(reason) => write!(f, "left out: {reason}"),
            other => f.pad(&format!("{other:?}").to_lowercase()),
        }
    }
}

/// One component, as it stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ComponentInfo {
    /// Its unique name.
    pub name: Tag,
    /// Its scope.
    pub scope: Scope,
    /// Its other tags.
    pub tags: Vec<Tag>,
    /// Its own type, then its contracts.
    pub provides: Vec<TypeKey>,
    /// The names of its instances, if it is a factory that has run.
    pub instances: Vec<Tag>,
    /// What it is doing.
    pub status: Status,
    /// Where it was declared.
    pub location: &'static Location<'static>,
    /// How long its provider ran. Known for singletons, and for what the start activated.
    pub activation_time: Option<Duration>,
    /// The generation that last renewed it. A registry begins with 1.
    pub generation: u32,
    /// For how many keys it has an instance, if it is keyed.
    pub keys: usize,
    /// How many tasks of a singleton have returned `Ok` though nothing asked them to stop.
    pub ended_tasks: usize,
    /// Its lease, while it stands for one since it runs [on one replica](crate::Component::on_one_replica). If a factory
    /// drives it, it has one for each instance.
    pub leases: Vec<LeaseInfo>,
    /// Its jobs, if it is a consumer or has a schedule, once that has begun.
    pub jobs: Option<JobStats>,
}

// It is a snapshot, which no panic can leave half changed. The errors in it would otherwise take these away.
impl UnwindSafe for ComponentInfo {}
impl RefUnwindSafe for ComponentInfo {}

impl ComponentInfo {
    fn new(descriptor: &Descriptor, status: Status) -> Self {
        Self {
            name: descriptor.name().clone(),
            scope: descriptor.scope(),
            tags: descriptor.tags().to_vec(),
            provides: descriptor.types().to_vec(),
            instances: Vec::new(),
            status,
            location: descriptor.location(),
            activation_time: None,
            generation: 1,
            keys: 0,
            ended_tasks: 0,
            leases: Vec::new(),
            jobs: None,
        }
    }

    pub(super) fn left_out(omitted: &Omitted) -> Self {
        Self::new(
            omitted.descriptor(),
            Status::LeftOut(omitted.reason().into()),
        )
    }

    pub(super) fn of(manager: &ScopeManager, generation: &Generation, id: ComponentId) -> Self {
        let node = generation.node(id);
        let slot = generation.component(id).slot();
        let stores = if generation.descriptor(id).scope() == Scope::Keyed {
            manager.key_stores()
        } else {
            Vec::new()
        };
        let keys = stores
            .iter()
            .filter(|key| key.store.lock().instance(slot).is_some())
            .count();
        let is_active = keys > 0 || generation.singletons.lock().instance(slot).is_some();
        let status = match (node.is_closed(), node.is_busy()) {
            (true, true) => Status::Stopping,
            (true, false) => Status::Stopped,
            _ if is_active => Status::Active,
            _ if node.is_activating() => Status::Activating,
            _ => Status::Idle,
        };
        let activation_time = node
            .timing
            .lock()
            .map(|timing| timing.ended.saturating_sub(timing.began));
        let instances = yielded(generation, id);
        Self {
            activation_time,
            instances,
            generation: slot.born + 1,
            keys,
            ended_tasks: *node.ended_tasks.lock(),
            leases: generation.definition(id).leases_of(generation.name(id)),
            jobs: manager.host.jobs.stats(id),
            ..Self::new(generation.descriptor(id), status)
        }
    }

    /// Its status, with its keys, its generation and its jobs where it has any to speak of.
    pub(super) fn state(&self) -> String {
        let keys = if self.keys > 0 {
            format!(" for {} key(s)", self.keys)
        } else {
            String::new()
        };
        let generation = if self.generation > 1 {
            format!(", generation {}", self.generation)
        } else {
            String::new()
        };
        let ended = match self.ended_tasks {
            0 => String::new(),
            count => format!(", {count} task(s) ended"),
        };
        let jobs = self.jobs.as_ref().map(summary).unwrap_or_default();
        let leases = self.leases.iter().map(|it| format!(", lease {}", it.state));
        let leases: String = leases.collect();
        format!("{}{keys}{generation}{ended}{leases}{jobs}", self.status)
    }

    pub(super) fn place(&self) -> String {
        format!("{}:{}", self.location.file(), self.location.line())
    }
}

/// The end of a component's state in the table. Times of day are given from now, in whole seconds.
fn summary(jobs: &JobStats) -> String {
    let seconds = |from: SystemTime, to: SystemTime| {
        let between = to.duration_since(from).unwrap_or_default();
        between.as_secs_f64().round()
    };
    let now = SystemTime::now();
    let mut text = format!("; {jobs}");
    if let Some(last) = jobs.last {
        let ago = seconds(last.began, now);
        text += &format!(
            "; the last began {ago} s ago and took {}",
            millis(last.duration)
        );
    }
    if let Some(next) = jobs.next_run {
        text += &format!("; the next is in {} s", seconds(now, next));
    }
    text
}

pub(crate) fn yielded(generation: &Generation, id: ComponentId) -> Vec<Tag> {
    let singletons = generation.singletons.lock();
    let members = singletons
        .instance(generation.component(id).slot())
        .and_then(|value| value.members())
        .unwrap_or_default();
    members
        .iter()
        .filter_map(|member| member.name.clone())
        .collect()
}

/// Every component of a registry. It prints as a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The number of the current generation. Each restart, stop or reload that changes anything adds 1.
    pub generation: u32,
    /// Those in use, then those that were left out.
    pub components: Vec<ComponentInfo>,
}

impl Listing {
    pub(crate) fn of(manager: &ScopeManager) -> Self {
        let generation = manager.host.generation();
        let used = generation
            .plan
            .components()
            .map(|(id, _)| ComponentInfo::of(manager, &generation, id));
        Self {
            generation: generation.ordinal + 1,
            components: used
                .chain(
                    generation
                        .plan
                        .omitted()
                        .iter()
                        .map(ComponentInfo::left_out),
                )
                .collect(),
        }
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |tags: &[Tag]| {
            tags.iter()
                .map(Tag::to_string)
                .collect::<Vec<_>>()
                .join(", ")
        };
        let rows = self.components.iter().map(|it| {
            let time = it.activation_time.map(millis).unwrap_or_default();
            let yields = if it.instances.is_empty() {
                String::new()
            } else {
                format!(", yields {}", list(&it.instances))
            };
            [
                it.name.to_string(),
                it.scope.to_string(),
                list(&it.tags),
                it.place(),
                time,
                format!("{}{yields}", it.state()),
            ]
        });
        table(
            f,
            "",
            [[
                "component",
                "scope",
                "tags",
                "source",
                "activation",
                "state",
            ]
            .map(String::from)]
            .into_iter()
            .chain(rows),
        )
    }
}
