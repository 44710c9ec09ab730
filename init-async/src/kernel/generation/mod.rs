//! A plan, with the code of its components and the singletons that are current under it.
//!
//! A generation never changes. A change makes another, which shares every definition, node and store that the
//! change does not touch. Work keeps the generation that it began under, so it reads the plan without a lock.
//!
//! There are three ways to derive one generation from another:
//!
//! - A *revision* only changes the wiring. It keeps all nodes, and the ordinal.
//! - A *successor* renews some nodes, and has the next ordinal. The generation numbers that users see count these.
//! - A *view* is never current. It is an old generation with some newer nodes, for requests that have kept their old
//!   instances through one change and moved on through another.
//!
//! # The states of a node
//!
//! A [`Node`] is the part of a component that does change.
//!
//! ```text
//!           switch           switch          no holds           time is up
//!   staged ───────▶ current ───────▶ replaced ───────▶ closed ─────────────▶ aborted
//! ```
//!
//! The nodes of the first generation begin as current. A shutdown closes a current node, and a change that fails
//! aborts its staged ones.
//!
//! # Who moves it, and why that is safe
//!
//! - Only the lifecycle marks, closes or aborts a node. Activations and disposals only count themselves on it.
//! - The flags and the counts share one atomic word. So an activation that counts itself either sees that the node is
//!   closed, or is seen by whoever closes it.
//! - A replaced node stays open while there is a [`Hold`] on it. Each request that kept the old instances has one, and
//!   so has each old node whose instances were given this one's. So users end first, and holders before what they hold.

mod definition;
mod key;
mod key_check;
mod leaving;
mod node;
mod resolved;
mod switch;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub(crate) use definition::{Called, Definition, ProviderFuture, Source};
use init_core::{
    ComponentId, Configuration, Descriptor, EdgeKind, Link, Plan, Problem, ProblemKind, Scope, Tag,
    TypeKey,
};
pub(crate) use key::{Key, TakeKey};
pub(crate) use key_check::KeyCheck;
pub(crate) use leaving::Leaving;
pub(crate) use node::{Closure, Hold, Mark, Node, SharedNode, Timing};
pub use resolved::Resolved;
pub(crate) use resolved::{Found, Purpose, Question, Values, mismatch};
use rustc_hash::FxHashMap;
pub(crate) use switch::{Slots, Switch};

use super::store::{Made, SlotId, StopOrder, Store};
use crate::instance::Contracts;

/// Each request that waits writes to the count of its `Arc`, so the fields begin on another cache line.
#[repr(align(64))]
pub(crate) struct Generation {
    /// Unique in the process, and never 0.
    pub(crate) number: u64,
    /// How many successors there have been in this registry, up to this one.
    pub(crate) ordinal: u32,
    pub(crate) plan: Arc<Plan>,
    /// By descriptor token. It includes those that edits have replaced, whose instances may live on.
    pub(crate) definitions: Vec<Arc<Definition>>,
    /// By component id.
    components: Vec<Planned>,
    /// The singletons, and the `service` instances that they own.
    pub(crate) singletons: Arc<Store>,
    pub(crate) stopped: BTreeMap<ComponentId, Stopped>,
    key_takers: Vec<(TypeKey, TakeKey)>,
    /// The components that each request scope makes unasked, each with the given values that it needs first.
    pub(crate) on_open: Vec<(ComponentId, Vec<ComponentId>)>,
    needed_by_start: OnceLock<Vec<bool>>,
    /// For a view, the generation that each of its newer components was taken from.
    homes: FxHashMap<ComponentId, Arc<Self>>,
}

/// What a restart must know of a stopped component.
#[derive(Clone, Copy)]
pub(crate) struct Stopped {
    /// Whether the `stop` named it. If not, it was stopped for holding a component that was named.
    pub(crate) is_named: bool,
    pub(crate) was_active: bool,
    /// The component whose failed rebuild has left it absent, and whose next try brings it back.
    pub(crate) broken_by: Option<ComponentId>,
}

/// All that is needed to activate one component, in one place.
#[derive(Clone)]
pub(crate) struct Planned {
    pub(crate) id: ComponentId,
    /// The ordinal of the generation that made its node.
    pub(crate) born: u32,
    pub(crate) descriptor: Arc<Descriptor>,
    /// What each of its needs resolved to.
    pub(crate) links: Box<[Link]>,
    pub(crate) definition: Arc<Definition>,
    pub(crate) node: SharedNode,
}

impl Planned {
    #[inline]
    pub(crate) fn slot(&self) -> SlotId {
        SlotId {
            component: self.id,
            born: self.born,
        }
    }

    pub(crate) fn hold(&self) -> Hold {
        Hold::new(self.slot(), self.node.clone())
    }

    /// Its instance, if it is an active singleton. The node may have one from a later generation, in which it is.
    #[inline]
    pub(crate) fn singleton(&self) -> Option<Made> {
        if self.descriptor.scope().is_singleton() {
            self.node.singleton()
        } else {
            None
        }
    }
}

impl Generation {
    /// Plans `configuration`, as a revision of `previous` if there is one.
    pub(crate) fn new(
        configuration: Configuration,
        definitions: Vec<Arc<Definition>>,
        previous: Option<&Self>,
    ) -> Result<Self, Vec<Problem>> {
        let plan = plan(
            configuration,
            &definitions,
            previous.map(|it| &*it.plan),
            &[],
        )?;
        Ok(Self::assemble(plan, definitions, previous, None))
    }

    /// The same for a plan that has been made.
    pub(crate) fn revision(&self, plan: Plan, definitions: Vec<Arc<Definition>>) -> Self {
        Self::assemble(plan, definitions, Some(self), None)
    }

    /// The components that are marked in `renewed` get new nodes.
    pub(crate) fn successor(
        &self,
        mut plan: Plan,
        definitions: Vec<Arc<Definition>>,
        renewed: &[bool],
    ) -> Self {
        plan.forget_former_edges(renewed);
        Self::assemble(plan, definitions, Some(self), Some(renewed))
    }

    fn assemble(
        plan: Plan,
        definitions: Vec<Arc<Definition>>,
        previous: Option<&Self>,
        renewed: Option<&[bool]>,
    ) -> Self {
        let ordinal = previous.map_or(0, |it| it.ordinal + u32::from(renewed.is_some()));
        let kept = |id: ComponentId| {
            previous?
                .components
                .get(id.index())
                .filter(|_| renewed.is_none_or(|renewed| !renewed[id.index()]))
        };
        let planned = |id| Planned {
            id,
            born: kept(id).map_or(ordinal, |it| it.born),
            descriptor: plan.descriptor(id).clone(),
            links: plan.links(id).into(),
            definition: definitions[plan.descriptor(id).token()].clone(),
            node: kept(id).map(|it| it.node.clone()).unwrap_or_default(),
        };
        let mut key_takers: Vec<_> = definitions
            .iter()
            .filter_map(|it| it.extras().key)
            .collect();
        key_takers.dedup_by_key(|(ty, _)| *ty);
        Self {
            number: next_number(),
            ordinal,
            components: plan.ids().map(planned).collect(),
            singletons: previous.map_or_else(
                || Store::with_room_for(plan.ids().len()).into(),
                |it| it.singletons.clone(),
            ),
            stopped: previous.map(|it| it.stopped.clone()).unwrap_or_default(),
            key_takers,
            on_open: on_open(&plan, &definitions),
            needed_by_start: OnceLock::new(),
            homes: FxHashMap::default(),
            plan: Arc::new(plan),
            definitions,
        }
    }

    /// This generation, but with the components of `next` in the place of those that `is_given_up` accepts.
    fn view(&self, next: &Arc<Self>, is_given_up: impl Fn(&Planned) -> bool) -> Self {
        let known = |id: ComponentId| {
            self.components
                .get(id.index())
                .filter(|_| !self.plan.has_removed(id))
        };
        let given_up = self.components.iter().filter(|it| is_given_up(it));
        let mut needed = given_up
            .flat_map(|it| &next.component(it.id).links)
            .flat_map(Link::targets);
        // The old plan answers lookups, unless the new components need what it has never heard of.
        let frame = if needed.all(|&id| known(id).is_some()) {
            self
        } else {
            &**next
        };
        let mut homes = self.homes.clone();
        let is_newer = |&id: &ComponentId| known(id).is_none_or(&is_given_up);
        homes.extend(
            frame
                .plan
                .ids()
                .filter(is_newer)
                .map(|id| (id, next.clone())),
        );
        let choose = |planned: &Planned| match known(planned.id) {
            Some(own) if is_given_up(own) => next.component(own.id).clone(),
            Some(own) => own.clone(),
            None => planned.clone(),
        };
        Self {
            number: next_number(),
            ordinal: self.ordinal,
            plan: frame.plan.clone(),
            definitions: frame.definitions.clone(),
            components: frame.components.iter().map(choose).collect(),
            singletons: self.singletons.clone(),
            stopped: next.stopped.clone(),
            key_takers: next.key_takers.clone(),
            on_open: frame.on_open.clone(),
            needed_by_start: OnceLock::new(),
            homes,
        }
    }

    /// The generation under which a view must make the shared instances of one of its newer components.
    ///
    /// Others will use those too, so they must be given nothing old that the view has kept.
    pub(crate) fn home_of(&self, id: ComponentId) -> Option<&Arc<Self>> {
        self.homes.get(&id)
    }

    pub(crate) fn key_taker(&self, key: TypeKey) -> Option<TakeKey> {
        self.key_takers
            .iter()
            .find(|(ty, _)| *ty == key)
            .map(|(_, take)| *take)
    }

    /// Whether this is the slot that the generation has for its component.
    pub(crate) fn has_slot(&self, slot: SlotId) -> bool {
        self.components
            .get(slot.component.index())
            .is_some_and(|it| it.born == slot.born)
    }

    #[inline]
    pub(crate) fn component(&self, id: ComponentId) -> &Planned {
        &self.components[id.index()]
    }

    /// The components whose instances the provider of `id` is given.
    pub(crate) fn injected(&self, id: ComponentId) -> impl Iterator<Item = &Planned> {
        let component = self.component(id);
        let needs = component.descriptor.needs().iter().zip(&component.links);
        let direct = needs.filter(|(need, _)| need.edge_kind() == EdgeKind::Direct);
        direct
            .flat_map(|(_, link)| link.targets())
            .map(|&target| self.component(target))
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
    pub(crate) fn stop_order(&self, id: ComponentId) -> StopOrder<'_> {
        StopOrder {
            generation: self.number,
            plan: &self.plan,
            id,
        }
    }

    #[inline]
    pub(crate) fn definition(&self, id: ComponentId) -> &Definition {
        &self.component(id).definition
    }

    pub(crate) fn contracts(&self, id: ComponentId) -> &Contracts {
        &self.definition(id).extras().contracts
    }

    /// Logs each component that a switch has turned off, unless it was off in the `earlier` generation too.
    pub(crate) fn log_disabled(&self, earlier: Option<&Self>) {
        for it in self.plan.omitted().iter().filter(|it| it.is_disabled()) {
            let name = it.descriptor().name();
            let is_same = |other: &init_core::Omitted| {
                other.is_disabled() && other.descriptor().name() == name
            };
            if !earlier.is_some_and(|earlier| earlier.plan.omitted().iter().any(is_same)) {
                report!(info, "`{name}` is left out: {}", it.reason());
            }
        }
    }

    /// Marks, by index, the components that a start activates.
    pub(crate) fn needed_by_start(&self) -> &[bool] {
        self.needed_by_start
            .get_or_init(|| self.plan.started_by_start())
    }
}

fn next_number() -> u64 {
    static NUMBERS: AtomicU64 = AtomicU64::new(1);
    NUMBERS.fetch_add(1, Relaxed)
}

fn on_open(plan: &Plan, definitions: &[Arc<Definition>]) -> Vec<(ComponentId, Vec<ComponentId>)> {
    let code = |id| &definitions[plan.descriptor(id).token()];
    let due = plan
        .components()
        .filter(|&(id, it)| it.scope() == Scope::Request && code(id).extras().is_on_open);
    due.map(|(id, _)| {
        (
            id,
            plan.required_by(id)
                .filter(|&id| code(id).source.is_given())
                .collect(),
        )
    })
    .collect()
}

/// Validates and plans `configuration`. New components may take the `vacant` ids of `previous`.
pub(crate) fn plan(
    configuration: Configuration,
    definitions: &[Arc<Definition>],
    previous: Option<&Plan>,
    vacant: &[ComponentId],
) -> Result<Plan, Vec<Problem>> {
    if let Some(stray) = configuration
        .iter()
        .find(|it| it.token() >= definitions.len())
    {
        let title = format!(
            "`{}` has no code: it was added to the configuration instead of being registered",
            stray.name()
        );
        return Err(vec![
            Problem::new(ProblemKind::Invalid, title).with_component(stray),
        ]);
    }
    let mut problems: Vec<_> = configuration
        .iter()
        .filter_map(|it| misuse(it, &definitions[it.token()]))
        .collect();
    // A configuration with other problems has no plan, and its keys should be reported along with them.
    let has_keys = definitions
        .iter()
        .any(|definition| !definition.extras().checks.is_empty());
    let unplanned = has_keys.then(|| configuration.clone());
    let planned = match previous {
        Some(previous) => previous.revise_reusing(configuration, vacant),
        None => configuration.plan(),
    };
    if let Some(unplanned) = unplanned {
        let components: Vec<_> = match &planned {
            Ok(plan) => plan.components().map(|(_, it)| &**it).collect(),
            Err(_) => unplanned.iter().collect(),
        };
        problems.append(&mut key_check::run_all(&components, definitions));
    }
    match planned {
        Ok(plan) if problems.is_empty() => Ok(plan),
        Ok(_) => Err(problems),
        Err(others) => Err([others, problems].concat()),
    }
}

/// An option that cannot mean anything for this kind of component.
fn misuse(descriptor: &Descriptor, definition: &Definition) -> Option<Problem> {
    let extras = definition.extras();
    let source = &definition.source;
    let scope = descriptor.scope();
    let has_no_provider = || source.is_given() || source.constant().is_some();
    let (what, help) = if extras.is_exclusive && matches!(scope, Scope::Service | Scope::Request) {
        (
            format!("is a {scope} component, so it cannot be exclusive"),
            "make it a singleton, or remove `exclusive`",
        )
    } else if extras.is_on_open && (scope != Scope::Request || source.is_given()) {
        (
            "cannot be made when a scope opens".into(),
            "make it a `request` component, or remove `on_open`",
        )
    } else if extras.reruns && !descriptor.is_action() {
        (
            "is no action, so it cannot be run again".into(),
            "remove `rerun`: other components are made anew with what they hold",
        )
    } else if extras.retry.is_some() && has_no_provider() {
        ("has no provider to retry".into(), "remove `retry`")
    } else if extras.key.is_some() && has_no_provider() {
        (
            "has no provider to run for each key".into(),
            "call `.per::<Key>()` on a `Component::singleton`",
        )
    } else {
        return None;
    };
    let problem = Problem::new(
        ProblemKind::Invalid,
        format!("`{}` {what}", descriptor.name()),
    );
    Some(problem.with_component(descriptor).with_help(help))
}
