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

pub(crate) use definition::{Definition, ProviderFuture, Source};
use init_core::{ComponentId, Configuration, Descriptor, Plan, Problem, ProblemKind, Tag};
pub(crate) use key_check::KeyCheck;
pub(crate) use node::{Node, Timing};
pub use resolved::Resolved;
pub(crate) use resolved::{Found, Purpose, Question, mismatch};

use super::store::{Store, Turn};
use crate::instance::Contracts;

pub(crate) struct Generation {
    /// Unique in the process, and never 0.
    pub(crate) number: u64,
    pub(crate) plan: Plan,
    /// By descriptor token. It includes those of earlier generations, whose instances may live on.
    pub(crate) definitions: Vec<Arc<Definition>>,
    /// By component id.
    nodes: Vec<Arc<Node>>,
    /// The singletons, and the `service` instances that they own.
    pub(crate) singletons: Arc<Store>,
    needed_by_start: OnceLock<Vec<bool>>,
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
        let (mut nodes, singletons) = previous.map(|it| (it.nodes.clone(), it.singletons.clone())).unwrap_or_default();
        nodes.resize_with(plan.ids().len(), Arc::default);
        let number = NUMBERS.fetch_add(1, Relaxed);
        Ok(Self { number, plan, definitions, nodes, singletons, needed_by_start: OnceLock::new() })
    }

    pub(crate) fn node(&self, id: ComponentId) -> &Node {
        &self.nodes[id.index()]
    }

    pub(crate) fn descriptor(&self, id: ComponentId) -> &Descriptor {
        self.plan.descriptor(id)
    }

    pub(crate) fn name(&self, id: ComponentId) -> &Tag {
        self.descriptor(id).name()
    }

    pub(crate) fn layer(&self, id: ComponentId) -> usize {
        self.plan.stop().layer_of(id)
    }

    pub(crate) fn turn(&self, id: ComponentId) -> Turn {
        Turn { generation: self.number, layer: self.layer(id) }
    }

    pub(crate) fn definition(&self, id: ComponentId) -> &Definition {
        &self.definitions[self.descriptor(id).token()]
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
