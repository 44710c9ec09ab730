use std::{ops::Range, sync::Arc};

use crate::{
    ComponentId, Configuration, Descriptor, Edge, EdgeKind, Graph, Link, Need, Omitted, Problem,
    ProblemKind, Scope, Selector, StopPlan, Tag, TypeKey,
    catalog::Catalog,
    diagnose::{DETAILED, Diagnoser},
    resolve::{Miss, resolve},
};

/// A valid system: its components, each need resolved once, and the order to start and stop in.
///
/// Methods that take a [`ComponentId`] panic on one from an unrelated plan.
#[derive(Debug)]
pub struct Plan {
    pub(crate) configuration: Configuration,
    pub(crate) catalog: Catalog,
    pub(crate) links: Links,
    pub(crate) graph: Graph,
    pub(crate) former: Vec<Edge>,
    pub(crate) stop: StopPlan,
    pub(crate) omitted: Vec<Omitted>,
    /// Those that were found while the components were rewritten.
    pub(crate) doubts: Vec<Problem>,
}

/// The links of all components, end to end.
#[derive(Debug, Default)]
pub(crate) struct Links {
    pub(crate) all: Vec<Link>,
    pub(crate) ranges: Vec<Range<usize>>,
}

impl Links {
    #[inline]
    pub(crate) fn of(&self, id: ComponentId) -> &[Link] {
        &self.all[self.ranges[id.index()].clone()]
    }
}

impl Plan {
    /// The configuration that it was made from, with replacements applied.
    pub fn configuration(&self) -> &Configuration {
        &self.configuration
    }

    /// Every id, including those of components that a run-time change removed.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = ComponentId> + use<> {
        self.catalog.ids()
    }

    /// The components in use.
    pub fn components(&self) -> impl Iterator<Item = (ComponentId, &Arc<Descriptor>)> {
        self.ids()
            .zip(&self.catalog.all)
            .filter(|(_, descriptor)| !descriptor.retired)
    }

    /// The components that were left out.
    pub fn omitted(&self) -> &[Omitted] {
        &self.omitted
    }

    /// The description of a component.
    #[inline]
    pub fn descriptor(&self, id: ComponentId) -> &Arc<Descriptor> {
        self.catalog.get(id)
    }

    /// The component with this name.
    pub fn find(&self, name: &str) -> Option<ComponentId> {
        self.catalog
            .named(name)
            .filter(|id| !self.descriptor(*id).retired)
    }

    /// Every type that something provides.
    pub fn types(&self) -> impl Iterator<Item = TypeKey> {
        self.catalog.types()
    }

    /// The components that provide `ty`, in registration order.
    pub fn providers(&self, ty: TypeKey) -> &[ComponentId] {
        self.catalog.providers(ty)
    }

    /// What each of a component's [needs](Descriptor::needs) resolved to.
    #[inline]
    pub fn links(&self, id: ComponentId) -> &[Link] {
        self.links.of(id)
    }

    /// The dependency graph.
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// The order of shutdown.
    pub fn stop(&self) -> &StopPlan {
        &self.stop
    }

    /// The eager components and those that are warmed up, each after those that it waits for.
    pub fn start_order(&self) -> impl Iterator<Item = ComponentId> {
        let is_started =
            |&id: &ComponentId| self.descriptor(id).is_started() && !self.descriptor(id).retired;
        self.stop
            .layers()
            .rev()
            .flatten()
            .copied()
            .filter(is_started)
    }

    /// Whether the start is to make all singletons that requests and jobs need.
    #[doc(hidden)]
    pub fn warms_up(&self) -> bool {
        self.configuration.rules.warms_up
    }

    /// Splits `ids` into those to activate first, which are outermost, and the others.
    #[doc(hidden)]
    pub fn outermost_first(
        &self,
        ids: impl IntoIterator<Item = ComponentId>,
    ) -> (Vec<ComponentId>, Vec<ComponentId>) {
        ids.into_iter()
            .partition(|&id| self.descriptor(id).is_outermost())
    }

    /// Marks, by index, the components that a start activates.
    #[doc(hidden)]
    pub fn started_by_start(&self) -> Vec<bool> {
        self.graph.reach(self.start_order().collect(), |id, next| {
            next.extend(
                self.graph
                    .dependencies(id)
                    .iter()
                    .filter(|edge| edge.kind != EdgeKind::Lazy)
                    .map(|edge| edge.to),
            );
        })
    }

    /// The component, and all that it cannot be made without.
    #[doc(hidden)]
    pub fn required_by(&self, id: ComponentId) -> impl Iterator<Item = ComponentId> + use<> {
        let is_required = self.graph.reach(vec![id], |id, next| {
            let linked = self.descriptor(id).needs.iter().zip(self.links(id));
            let required =
                linked.filter(|(need, _)| need.is_required() && need.edge != EdgeKind::Lazy);
            next.extend(required.flat_map(|(_, link)| link.targets()));
        });
        self.ids().filter(move |id| is_required[id.index()])
    }

    /// Marks, by index, what has to stop before `openers` may be told to: all that depends on them,
    /// except what a request-scoped component needs, since open scopes outrank that order.
    #[doc(hidden)]
    pub fn stopping_before(&self, openers: &[ComponentId]) -> Vec<bool> {
        let order = self.stop.loosened.as_ref().unwrap_or(&self.graph);
        let dependents = openers
            .iter()
            .flat_map(|&id| order.dependents(id))
            .map(|edge| edge.from)
            .collect();
        let above = order.reach(dependents, |id, next| order.push_dependents(id, next));
        let used = order.reach(
            self.catalog.filter(|it| it.scope == Scope::Request),
            |id, next| {
                next.extend(
                    order
                        .dependencies(id)
                        .iter()
                        .chain(self.graph.dependencies(id))
                        .map(|edge| edge.to),
                );
            },
        );
        above
            .into_iter()
            .zip(used)
            .map(|(is_above, is_used)| is_above && !is_used)
            .collect()
    }

    /// Marks, by index, `ids` and all that depends on them without going through a singleton.
    #[doc(hidden)]
    pub fn with_dependents(&self, ids: &[ComponentId]) -> Vec<bool> {
        self.graph.reach(ids.to_vec(), |id, next| {
            let holders = self.graph.dependents(id).iter().map(|edge| edge.from);
            next.extend(holders.filter(|from| !self.descriptor(*from).scope.is_singleton()));
        })
    }

    /// Resolves a need that belongs to no component, as a manual lookup does.
    ///
    /// # Errors
    ///
    /// Fails if something required is missing, or several match where one is wanted.
    #[inline]
    pub fn resolve(&self, need: &Need) -> Result<Link, Problem> {
        resolve(&self.catalog, &self.configuration.rules, None, need)
            .map_err(|miss| self.explain(need, &miss))
    }

    /// Resolves it as an ordering would: to at least one component, by the tags that are declared.
    pub(crate) fn resolve_named(&self, need: &Need) -> Result<Link, Problem> {
        let ordering = Need {
            edge: EdgeKind::After,
            ..need.clone()
        };
        resolve(&self.catalog, &self.configuration.rules, None, &ordering)
            .map_err(|miss| self.explain(need, &miss))
    }

    /// What is valid, and probably not meant, such as a parameter that may go without, and whose tag is nearly another.
    #[doc(hidden)]
    pub fn doubts(&self) -> Vec<Problem> {
        let diagnoser = Diagnoser {
            catalog: &self.catalog,
            omitted: &self.omitted,
            detailed: true,
        };
        let needs = self.components().flat_map(|(id, it)| {
            it.needs
                .iter()
                .zip(self.links(id))
                .map(move |each| (it, each))
        });
        let unmatched =
            needs.filter(|(_, (need, link))| link.targets.is_empty() && !need.selector.is_empty());
        let doubt = |(asker, (need, link)): (&Arc<Descriptor>, (&Need, &Link))| {
            let wanted = need.wanted(link.selector(need));
            let is_left_out = self
                .omitted
                .iter()
                .any(|it| self.catalog.has_tags(&it.descriptor, &wanted));
            let hints = Some(diagnoser.near_tags(&wanted))
                .filter(|hints| !hints.is_empty() && !is_left_out)?;
            let title = format!(
                "{} of `{}` gets nothing, since there is no {wanted}",
                need.place(),
                asker.name
            );
            Some(hints.into_iter().fold(
                Problem::lacking(&wanted, title).with_component(asker),
                Problem::with_help,
            ))
        };
        let of_tags = unmatched.take(DETAILED).filter_map(doubt);
        self.doubts
            .iter()
            .cloned()
            .chain(of_tags)
            .chain(self.idle_work())
            .collect()
    }

    /// The components with work of their own that neither the start nor a request leads to.
    fn idle_work(&self) -> Vec<Problem> {
        let lazy = self.catalog.filter(|it| {
            it.rare().has_work && matches!(it.scope, Scope::Singleton | Scope::Service)
        });
        if lazy.is_empty() {
            return Vec::new();
        }
        let beginnings = self
            .catalog
            .filter(|it| it.is_started() || matches!(it.scope, Scope::Request | Scope::Keyed));
        let is_reached = self.graph.reach(beginnings, |id, next| {
            next.extend(self.graph.dependencies(id).iter().map(|edge| edge.to));
        });
        let doubt = |id| {
            let it = self.descriptor(id);
            let title = format!(
                "the work of `{}` will not run, since nothing that starts needs that component",
                it.name
            );
            Problem::new(ProblemKind::Invalid, title)
                .with_component(it)
                .with_help("make it `eager`")
        };
        lazy.into_iter()
            .filter(|id| !is_reached[id.index()])
            .map(doubt)
            .collect()
    }

    fn explain(&self, need: &Need, miss: &Miss) -> Problem {
        Diagnoser {
            catalog: &self.catalog,
            omitted: &self.omitted,
            detailed: true,
        }
        .miss(&self.graph, need, miss, &[])
    }

    /// Whether `selector` picks an instance that `factory` yielded with these tags, its name among them.
    #[doc(hidden)]
    pub fn accepts(&self, selector: &Selector, factory: ComponentId, tags: &[&Tag]) -> bool {
        self.catalog
            .tags
            .matches(selector, self.descriptor(factory), tags)
    }
}
