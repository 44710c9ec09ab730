//! Turns a node into a real component.

use std::{
    any::Any,
    marker::PhantomData,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use init_async::*;

use crate::{
    actor::{Actor, Source},
    event::{Asker, Birth, Event, InstanceId, ScopeId},
    hooks::{budget, with_hooks},
    scenario::{Action, Life, Node, NodeId, Scenario},
    source::{Bean, Version},
    world::World,
};

/// Tells a request-scoped instance which scope it is in.
pub struct Given(pub ScopeId);

impl Given {
    pub fn is_needed(scenario: &Scenario) -> bool {
        scenario.nodes.iter().any(|node| node.life == Life::Request)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(pub usize);

pub struct Unit {
    pub id: InstanceId,
    member: usize,
    pub actor: Actor,
    _held: Vec<Arc<Unit>>,
}

impl Drop for Unit {
    fn drop(&mut self) {
        self.actor.world.log(Event::Dropped(self.id));
    }
}

/// A factory's instance: a type of its own, which keeps the factory out of other lookups, and unsized.
pub type Member = dyn Any + Send + Sync;

pub fn units(members: Vec<Arc<Member>>) -> Vec<Arc<Unit>> {
    members.into_iter().map(Shape::unit).collect()
}

/// A type that a [`Unit`] is provided as.
pub trait Shape: Send + Sync + 'static {
    fn instance(unit: Unit) -> Instance<Self>;
    fn unit(this: Arc<Self>) -> Arc<Unit>;
}

impl Shape for Unit {
    fn instance(unit: Unit) -> Instance<Self> {
        Instance::new(unit)
    }

    fn unit(this: Arc<Self>) -> Arc<Unit> {
        this
    }
}

impl Shape for Member {
    fn instance(unit: Unit) -> Instance<Self> {
        Instance::from_arc(Arc::new(unit))
    }

    fn unit(this: Arc<Self>) -> Arc<Unit> {
        this.downcast().unwrap()
    }
}

struct Maker<T: ?Sized> {
    world: Arc<World>,
    id: NodeId,
    runs: AtomicUsize,
    shape: PhantomData<T>,
}

struct ManyMaker(Maker<Member>);

pub fn component(world: &Arc<World>, id: NodeId) -> Component {
    macro_rules! living {
        ($life:expr, $provider:expr) => {
            match $life {
                Life::Service => Component::service($provider),
                Life::Singleton => Component::singleton($provider),
                Life::Eager => Component::eager($provider),
                Life::Keyed => Component::singleton($provider).per::<Key>(),
                Life::Request => Component::request($provider),
            }
            .erase()
        };
    }
    let scenario = &world.scenario;
    let node = &scenario.nodes[id];
    let mut component = match (node.decorates, node.many) {
        (true, true) => Component::decorator(Maker::<Member>::new(world, id))
            .wrapping(scenario.address(id))
            .erase(),
        (true, false) => Component::decorator(Maker::<Unit>::new(world, id))
            .wrapping(scenario.address(id))
            .erase(),
        (false, true) => living!(node.life, ManyMaker(Maker::new(world, id))),
        (false, false) => living!(node.life, Maker::<Unit>::new(world, id)),
    };
    if node.exclusive {
        component = component.exclusive();
    }
    if node.retries > 0 {
        component = component.retry(budget(node.retries));
    }
    if node.needs_bean {
        component = component.when_available();
    }
    node.after
        .iter()
        .fold(component.name(format!("n{id}")), |it, to| {
            it.after(scenario.address(*to))
        })
}

/// The action that takes the node `id`.
pub fn action(world: &Arc<World>, id: NodeId, action: Action) -> Component {
    let address = world.scenario.address(id);
    let world = world.clone();
    let runs = AtomicUsize::new(0);
    let act = move |unit: Arc<Unit>| {
        let world = world.clone();
        let is_ok = action.bad_run != Some(runs.fetch_add(1, Relaxed));
        async move {
            world.pause(5).await;
            world.log(Event::Acted(unit.id, is_ok));
            is_ok.then_some(()).ok_or("planted")
        }
    };
    let component = Component::action(act)
        .name(format!("a{id}"))
        .arg(0, address);
    if action.reruns {
        component.rerun()
    } else {
        component
    }
}

impl<T: Shape + ?Sized> Maker<T> {
    fn new(world: &Arc<World>, id: NodeId) -> Self {
        Self {
            world: world.clone(),
            id,
            runs: AtomicUsize::new(0),
            shape: PhantomData,
        }
    }

    fn node(&self) -> &Node {
        &self.world.scenario.nodes[self.id]
    }

    /// For each direct edge but that to what it wraps, its target and whether it is taken as a list.
    fn direct(&self) -> impl Iterator<Item = (NodeId, bool)> {
        let direct = self.node().direct.iter().skip(self.node().decorates.into());
        direct.map(|to| (*to, self.world.scenario.nodes[*to].many))
    }

    async fn make(
        &self,
        mut arguments: Arguments,
        count: usize,
    ) -> Result<Vec<Instance<T>>, BoxError> {
        let (world, node) = (&self.world, self.node());
        let mut held = Vec::new();
        if node.decorates {
            held.push(T::unit(arguments.take()?));
        }
        for (_, is_list) in self.direct() {
            held.extend(if is_list {
                units(arguments.take()?)
            } else {
                vec![arguments.take::<Arc<Unit>>()?]
            });
        }
        let mut suppliers = Vec::new();
        for &to in &node.suppliers {
            let many = world.scenario.nodes[to].many;
            suppliers.push((
                to,
                if many {
                    Source::Many(arguments.take()?)
                } else {
                    Source::One(arguments.take()?)
                },
            ));
        }
        let actor = Actor {
            world: world.clone(),
            asker: Asker::Node(self.id),
            suppliers,
            lookup: node.lookup.then(|| arguments.take()).transpose()?,
            scope: None,
        };
        let scope = (node.life == Life::Request)
            .then(|| arguments.take::<Arc<Given>>())
            .transpose()?
            .map(|it| it.0);
        let key = (node.life == Life::Keyed)
            .then(|| arguments.take::<Arc<Key>>())
            .transpose()?
            .map(|it| it.0);

        let version = node
            .configured
            .then(|| arguments.take::<Arc<Version>>())
            .transpose()?
            .map(|it| it.0.version);

        let failure = world.log_on_drop(Event::Failed(self.id, key));
        let injected = held.len();
        let run = self.runs.fetch_add(1, Relaxed);
        let ends_well = run < node.good_runs || (run > node.good_runs && node.recovers);
        for got in actor.perform(&node.provider, ends_well).await? {
            match got {
                Ok(units) => held.extend(units),
                // Passed on, it would look as if the registry had refused this component's dependent.
                Err(error) if error.kind() == ErrorKind::ShuttingDown => {}
                Err(error) if !node.recovers => return Err(error.into()),
                Err(_) => {}
            }
        }
        failure.cancel();
        let ids = |units: &[Arc<Unit>]| units.iter().map(|unit| unit.id).collect();
        let instance = |member| {
            let (id, member) = (
                world.next_id(),
                if node.decorates {
                    held[0].member
                } else {
                    member
                },
            );
            let (injected, fetched) = (ids(&held[..injected]), ids(&held[injected..]));
            world.log(Event::Built(Birth {
                id,
                node: self.id,
                member,
                scope,
                key,
                version,
                injected,
                fetched,
            }));
            let unit = Unit {
                id,
                member,
                actor: actor.clone(),
                _held: held.clone(),
            };
            with_hooks(T::instance(unit), node)
        };
        Ok((0..count).map(instance).collect())
    }
}

#[async_trait]
impl<T: Shape + ?Sized> Provider for Maker<T> {
    type Value = T;

    fn declare(&self, parameters: &mut Parameters<'_>) {
        let (scenario, node) = (&self.world.scenario, self.node());
        if node.decorates {
            parameters.add::<Arc<T>>();
        }
        for (to, is_list) in self.direct() {
            let added = if is_list {
                parameters.add::<Vec<Arc<Member>>>()
            } else {
                parameters.add::<Arc<Unit>>()
            };
            added.select(scenario.address(to));
        }
        for &to in &node.suppliers {
            let many = scenario.nodes[to].many;
            let added = if many {
                parameters.add::<ListSupplier<Member>>()
            } else {
                parameters.add::<Supplier<Unit>>()
            };
            added.select(scenario.address(to));
        }
        if node.lookup {
            parameters.add::<Lookup>();
        }
        if node.life == Life::Request {
            parameters.add::<Arc<Given>>();
        }
        if node.life == Life::Keyed {
            parameters.add::<Arc<Key>>();
        }
        if node.configured {
            parameters.add::<Arc<Version>>();
        }
        if node.needs_bean {
            parameters.add::<Arc<Bean>>();
        }
    }

    async fn provide(&self, arguments: Arguments) -> Result<Instance<T>, BoxError> {
        Ok(self.make(arguments, 1).await?.remove(0))
    }
}

#[async_trait]
impl Factory for ManyMaker {
    type Value = Member;

    fn declare(&self, parameters: &mut Parameters<'_>) {
        self.0.declare(parameters);
    }

    async fn create(&self, arguments: Arguments) -> Result<Instances<Member>, BoxError> {
        let instances = self.0.make(arguments, 2).await?.into_iter().enumerate();
        Ok(instances
            .map(|(member, instance)| (format!("n{}.{member}", self.0.id), instance))
            .collect())
    }
}
