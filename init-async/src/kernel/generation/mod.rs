//! A plan, with the code of its components and the singletons that are current under it.
//!
//! A generation never changes. A change makes a successor, which shares every definition, node and store
//! that the change does not touch. Work keeps the generation that it began under.

mod definition;
mod key_check;
mod node;
mod resolved;

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

pub(crate) use definition::{Called, Definition, ProviderFuture, Source};
use init_core::{ComponentId, Configuration, Descriptor, Link, Plan, Problem, ProblemKind, Tag};
pub(crate) use key_check::KeyCheck;
use node::SharedNode;
pub(crate) use node::{Node, Timing};
pub use resolved::Resolved;
pub(crate) use resolved::{Found, Purpose, Question, Values, mismatch};

use super::store::{Made, Store, Turn};
use crate::instance::Contracts;

/// Each request that waits writes to the count of its `Arc`, so the fields begin on another cache line.
#[repr(align(64))]
pub(crate) struct Generation {
    /// Unique in the process, and never 0.
    pub(crate) number: u64,
    pub(crate) plan: Plan,
    /// By descriptor token. It includes those of earlier generations, whose instances may live on.
    pub(crate) definitions: Vec<Arc<Definition>>,
    /// By component id.
    components: Vec<Planned>,
    /// The singletons, and the `service` instances that they own.
    pub(crate) singletons: Arc<Store>,
    needed_by_start: OnceLock<Vec<bool>>,
}

/// All that is needed to activate one component, in one place.
pub(crate) struct Planned {
    pub(crate) id: ComponentId,
    pub(crate) descriptor: Arc<Descriptor>,
    /// What each of its needs resolved to.
    pub(crate) links: Box<[Link]>,
    pub(crate) definition: Arc<Definition>,
    pub(crate) node: SharedNode,
}

impl Planned {
    /// Its instance, if it is an active singleton. The node may have one from a later generation, in which it is.
    #[inline]
    pub(crate) fn singleton(&self) -> Option<Made> {
        if self.descriptor.scope().is_singleton() { self.node.singleton() } else { None }
    }
}

impl Generation {
    /// Plans `configuration`, as the successor of `previous` if there is one.
    pub(crate) fn new(
        configuration: Configuration,
        definitions: Vec<Arc<Definition>>,
        previous: Option<&Self>,
    ) -> Result<Self, Vec<Problem>> {
        static NUMBERS: AtomicU64 = AtomicU64::new(1);
        let plan = plan(configuration, &definitions, previous.map(|it| &it.plan))?;
        let earlier = previous.map_or(&[][..], |it| &it.components);
        let nodes = earlier.iter().map(|it| it.node.clone()).chain(SharedNode::many(plan.ids().len() - earlier.len()));
        let planned = |(id, node)| Planned {
            id,
            descriptor: plan.descriptor(id).clone(),
            links: plan.links(id).into(),
            definition: definitions[plan.descriptor(id).token()].clone(),
            node,
        };
        let components = plan.ids().zip(nodes).map(planned).collect();
        let singletons =
            previous.map_or_else(|| Arc::new(Store::with_room_for(plan.ids().len())), |it| it.singletons.clone());
        let number = NUMBERS.fetch_add(1, Relaxed);
        Ok(Self { number, plan, definitions, components, singletons, needed_by_start: OnceLock::new() })
    }

    #[inline]
    pub(crate) fn component(&self, id: ComponentId) -> &Planned {
        &self.components[id.index()]
    }

    pub(crate) fn node(&self, id: ComponentId) -> &Node {
        &self.component(id).node
    }

    pub(crate) fn descriptor(&self, id: ComponentId) -> &Descriptor {
        &self.component(id).descriptor
    }

    pub(crate) fn name(&self, id: ComponentId) -> &Tag {
        self.descriptor(id).name()
    }

    #[inline]
    pub(crate) fn layer(&self, id: ComponentId) -> usize {
        self.plan.stop().layer_of(id)
    }

    #[inline]
    pub(crate) fn turn(&self, id: ComponentId) -> Turn<'_> {
        Turn { generation: self.number, plan: &self.plan, id }
    }

    #[inline]
    pub(crate) fn definition(&self, id: ComponentId) -> &Definition {
        &self.component(id).definition
    }

    pub(crate) fn contracts(&self, id: ComponentId) -> &Contracts {
        &self.definition(id).extras().contracts
    }

    /// Marks, by index, the components that a start activates.
    pub(crate) fn needed_by_start(&self) -> &[bool] {
        self.needed_by_start.get_or_init(|| self.plan.started_by_start())
    }
}

fn plan(
    configuration: Configuration,
    definitions: &[Arc<Definition>],
    previous: Option<&Plan>,
) -> Result<Plan, Vec<Problem>> {
    if let Some(stray) = configuration.iter().find(|it| it.token() >= definitions.len()) {
        let title =
            format!("`{}` has no code: it was added to the configuration instead of being registered", stray.name());
        return Err(vec![Problem::new(ProblemKind::Invalid, title).with_component(stray)]);
    }
    // A configuration with other problems has no plan, and its keys should be reported along with them.
    let has_keys = definitions.iter().any(|definition| !definition.extras().checks.is_empty());
    let unplanned = has_keys.then(|| configuration.clone());
    let planned = match previous {
        Some(previous) => previous.revise(configuration),
        None => configuration.plan(),
    };
    let Some(unplanned) = unplanned else { return planned };
    let components: Vec<_> = match &planned {
        Ok(plan) => plan.components().map(|(_, it)| &**it).collect(),
        Err(_) => unplanned.iter().collect(),
    };
    let bad_keys = key_check::run_all(&components, definitions);
    match planned {
        Ok(plan) if bad_keys.is_empty() => Ok(plan),
        Ok(_) => Err(bad_keys),
        Err(problems) => Err([problems, bad_keys].concat()),
    }
}
