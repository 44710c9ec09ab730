//! Turns a configuration into a plan.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::{
    Cardinality, ComponentId, Configuration, Descriptor, Edge, EdgeKind, Graph, InjectionPoint,
    Link, Need, Plan, Problem, ProblemKind, Scope, Selector, StopPlan, TypeKey, Yields,
    binding::Bindings,
    catalog::{Catalog, Factories},
    configuration::Rules,
    diagnose::{DETAILED, Diagnoser},
    expand,
    graph::passing,
    plan::Links,
    resolve::{Miss, resolve},
    validate, warm_up,
};

impl Configuration {
    /// Validates the configuration and resolves every need, in time linear in components and edges.
    ///
    /// # Errors
    ///
    /// Returns every problem found, never an empty list.
    pub fn plan(self) -> Result<Plan, Vec<Problem>> {
        make(self, None, &[])
    }
}

impl Plan {
    /// Plans `configuration` as the successor of this plan.
    ///
    /// Components keep their ids by name. This plan's edges still order shutdown, since instances
    /// built under it may live on.
    ///
    /// # Errors
    ///
    /// As for [`Configuration::plan`].
    #[doc(hidden)]
    pub fn revise(&self, configuration: Configuration) -> Result<Plan, Vec<Problem>> {
        self.revise_reusing(configuration, &[])
    }

    /// The same, but new components take the `vacant` ids, which are those of removed ones, before any are added.
    ///
    /// # Errors
    ///
    /// As for [`Configuration::plan`].
    #[doc(hidden)]
    pub fn revise_reusing(
        &self,
        configuration: Configuration,
        vacant: &[ComponentId],
    ) -> Result<Plan, Vec<Problem>> {
        make(configuration, Some(self), vacant)
    }
}

fn make(
    mut configuration: Configuration,
    previous: Option<&Plan>,
    vacant: &[ComponentId],
) -> Result<Plan, Vec<Problem>> {
    let mut problems = Vec::new();
    configuration.rules.tags.check(&mut problems);
    let expand::Expanded {
        components,
        omitted,
        doubts,
    } = expand::all(&mut configuration, &mut problems);
    let rules = &configuration.rules;
    let mut catalog = match previous {
        Some(previous) => keep_ids(components, previous, vacant),
        None => Catalog::new(components, &rules.tags),
    };
    let (mut links, misses) = link_all(&catalog, rules);
    copy_per_point(&mut catalog, &mut links);
    let graph = draw(&catalog, &links);
    warm_up::apply(&mut catalog, &links, &graph, rules.warms_up);

    let diagnoser = |problems: &[Problem]| Diagnoser {
        catalog: &catalog,
        omitted: &omitted,
        detailed: problems.len() < DETAILED,
    };
    for (miss, askers) in &misses {
        let (id, at) = askers[0];
        problems.push(diagnoser(&problems).miss(&graph, &catalog.get(id).needs[at], miss, askers));
    }
    check_rules(&diagnoser(&problems), rules, &mut problems);

    let place = |from, to| {
        let mut linked = catalog.get(from).needs.iter().zip(links.of(from));
        let found =
            linked.find(|(need, link)| need.edge != EdgeKind::Lazy && link.targets.contains(&to));
        found.map(|(need, _)| need.place()).unwrap_or_default()
    };
    let former = previous
        .map(|previous| former_edges(previous, &catalog, &graph))
        .unwrap_or_default();
    let stop = StopPlan::new(&catalog, &graph, &former);
    if stop.is_none() {
        validate::cycles(&catalog, &graph, &place, &mut problems);
    }
    validate::outermost(&catalog, &mut problems);
    validate::keys(&catalog, &links, &mut problems);
    validate::captives(&catalog, &graph, &place, &mut problems);
    configuration.rules.edited = Default::default();
    match stop {
        Some(stop) if problems.is_empty() => Ok(Plan {
            configuration,
            catalog,
            links,
            graph,
            former,
            stop,
            omitted,
            doubts,
        }),
        _ => Err(problems),
    }
}

fn keep_ids(components: Vec<Arc<Descriptor>>, previous: &Plan, vacant: &[ComponentId]) -> Catalog {
    let known: Vec<_> = components
        .iter()
        .map(|it| previous.catalog.named(it.name.as_str()))
        .collect();
    let mut is_taken = vec![false; previous.catalog.all.len()];
    known
        .iter()
        .flatten()
        .for_each(|id| is_taken[id.index()] = true);
    let mut vacant: Vec<_> = vacant
        .iter()
        .rev()
        .copied()
        .filter(|id| !is_taken[id.index()])
        .collect();
    let remove = |(old, is_taken): (&Arc<Descriptor>, bool)| {
        if is_taken || old.retired {
            return old.clone();
        }
        let mut gone = Descriptor::clone(old);
        (gone.hidden, gone.retired, gone.needs) = (true, true, Vec::new());
        Arc::new(gone)
    };
    let mut all: Vec<_> = previous
        .catalog
        .all
        .iter()
        .zip(is_taken)
        .map(remove)
        .collect();
    let mut order = Vec::new();
    for (descriptor, known) in components.into_iter().zip(known) {
        let id = known
            .or_else(|| vacant.pop())
            .unwrap_or(ComponentId::at(all.len()));
        match all.get_mut(id.index()) {
            Some(place) => *place = descriptor,
            None => all.push(descriptor),
        }
        order.push(id);
    }
    Catalog::ordered(all, &order, &previous.catalog.tags).with_vacant(vacant)
}

fn former_edges(previous: &Plan, catalog: &Catalog, graph: &Graph) -> Vec<Edge> {
    // A singleton can be replaced only while it has no instance, so its old edges hold nothing up.
    let replaced = |id| {
        let old = previous.descriptor(id);
        let new = catalog.get(id);
        old.scope.is_singleton() && old.token != new.token
    };
    let mut earlier = passing(previous.graph.edges(), |edge| !replaced(edge.from));
    earlier.extend_from_slice(&previous.former);
    let earlier = Graph::new(graph.len(), earlier);
    let mut former = Vec::new();
    // For each target and kind of edge, the last component that was seen to have such an edge.
    let mut seen = vec![[None; EdgeKind::COUNT]; graph.len()];
    for id in catalog.ids() {
        let mut is_new =
            |edge: &Edge| seen[edge.to.index()][edge.kind as usize].replace(id) != Some(id);
        for edge in graph.dependencies(id) {
            is_new(edge);
        }
        for edge in earlier.dependencies(id) {
            if is_new(edge) {
                former.push(*edge);
            }
        }
    }
    former
}

/// A miss, and each component and need that it happened to.
type Misses = Vec<(Miss, Vec<(ComponentId, usize)>)>;

/// Where to find what a need came to: among the links, and among the misses if it is one.
#[derive(Clone, Copy)]
struct Answer {
    link: usize,
    miss: Option<usize>,
}

fn link_all(catalog: &Catalog, rules: &Rules) -> (Links, Misses) {
    type Question<'a> = (Option<TypeKey>, &'a Selector, Cardinality, bool, bool);
    let needs = catalog.all.iter().map(|it| it.needs.len()).sum();
    let mut links = Links {
        all: Vec::with_capacity(needs),
        ranges: Vec::with_capacity(catalog.all.len()),
    };
    let mut misses = Misses::new();
    // Many components asking one question of many candidates must not cost their product.
    let mut answers = FxHashMap::<Question<'_>, Answer>::default();
    for id in catalog.ids() {
        let asker = catalog.get(id);
        links
            .ranges
            .push(links.all.len()..links.all.len() + asker.needs.len());
        for (at, need) in asker.needs.iter().enumerate() {
            let question = (
                need.ty,
                &need.selector,
                need.cardinality,
                need.keyed,
                need.counted,
            );
            let impersonal = need.cardinality != Cardinality::All
                && need.pin.is_none()
                && asker.rare().driver.is_none()
                && !asker.is_open()
                && need.ty.is_none_or(|ty| !rules.choosers.contains_key(&ty));
            let answer = if impersonal
                && !answers.is_empty()
                && let Some(&known) = answers.get(&question)
            {
                links.all.push(links.all[known.link].clone());
                known
            } else {
                let (link, miss) = match resolve(catalog, rules, Some(asker), need) {
                    Ok(link) => (link, None),
                    Err(miss) => {
                        misses.push((miss, Vec::new()));
                        (Link::default(), Some(misses.len() - 1))
                    }
                };
                let answer = Answer {
                    link: links.all.len(),
                    miss,
                };
                let crowded = || need.ty.is_some_and(|ty| catalog.providers(ty).len() > 8);
                let by_name = || {
                    link.targets
                        .iter()
                        .any(|id| need.selector.has_tag(&catalog.get(*id).name))
                };
                if impersonal && (miss.is_some() || crowded() && !by_name()) {
                    answers.insert(question, answer);
                }
                links.all.push(link);
                answer
            };
            if let Some(miss) = answer.miss {
                misses[miss].1.push((id, at));
            }
        }
    }
    (links, misses)
}

/// Gives each injection point that a per-point factory serves its own singleton copy of it.
fn copy_per_point(catalog: &mut Catalog, links: &mut Links) {
    if catalog.all.iter().all(|it| it.yields != Yields::PerPoint) {
        return;
    }
    for id in catalog.filter(|it| !it.retired) {
        let asker = catalog.get(id).clone();
        for (at, need) in asker.needs.iter().enumerate() {
            if need.pin.is_some() || need.edge == EdgeKind::After {
                continue;
            }
            let link = links.ranges[id.index()].start + at;
            let point =
                InjectionPoint::new(Some(&asker.name), need, links.all[link].selector(need));
            for target in &mut links.all[link].targets {
                let factory = *target;
                if catalog.get(factory).yields != Yields::PerPoint {
                    continue;
                }
                let mut copy = Descriptor::clone(catalog.get(factory));
                copy.name = format!("{}[{}.{at}]", copy.name.as_str(), asker.name.as_str()).into();
                (copy.scope, copy.hidden) = (Scope::Singleton, true);
                copy.rare_mut().point = Some(point.clone());
                copy.rare_mut().key = Some(catalog.get(factory).key().clone());
                *target = catalog.put_hidden(copy);
                // The copy shares the factory's links.
                links.ranges.resize(catalog.all.len(), 0..0);
                links.ranges[target.index()] = links.ranges[factory.index()].clone();
            }
        }
    }
}

fn draw(catalog: &Catalog, links: &Links) -> Graph {
    let mut edges = Vec::with_capacity(links.all.len());
    for id in catalog.ids() {
        for (need, link) in catalog.get(id).needs.iter().zip(links.of(id)) {
            edges.extend(
                link.targets()
                    .iter()
                    .map(|&to| Edge::new(id, to, need.edge)),
            );
        }
    }
    Graph::new(catalog.all.len(), edges)
}

fn check_rules(diagnoser: &Diagnoser<'_>, rules: &Rules, problems: &mut Vec<Problem>) {
    let catalog = diagnoser.catalog;
    for binding in &rules.bindings.0 {
        let ty = binding.from.types().next();
        let Some(end) = rules.bindings.follow(ty, &binding.to) else {
            problems.push(Bindings::loop_problem(binding));
            continue;
        };
        let wanted = Need::new(ty, Cardinality::All).wanted(end);
        // A binding may be for a slice of the system that the roots left out.
        let left_out = || {
            diagnoser
                .omitted
                .iter()
                .any(|it| catalog.has_tags(&it.descriptor, end))
        };
        if catalog.matching(ty, end, Factories::MayMatch).is_empty() && !left_out() {
            let from = &binding.from;
            let at = binding.location;
            let title = format!(
                "{from} is bound to {wanted} at {}:{}, but there is none",
                at.file(),
                at.line()
            );
            problems.push(
                diagnoser.with_near_misses(Problem::new(ProblemKind::Unmatched, title), &wanted),
            );
        }
    }
    for (&ty, name) in &rules.primaries {
        let named = catalog.among(catalog.providers(ty), |it| {
            it.innermost() == name && !it.is_open()
        });
        if named.is_empty()
            && !rules.edited.types.contains(&ty)
            && !diagnoser.omitted.iter().any(|it| {
                it.descriptor.name == *name && (it.descriptor.discovered || it.is_disabled())
            })
        {
            let title = format!(
                "`{name}` cannot be the primary `{ty}`: no component of that name provides one"
            );
            problems.push(diagnoser.with_near_misses(
                Problem::new(ProblemKind::Unmatched, title),
                &Selector::from(ty).and(name),
            ));
        }
    }
    for &ty in rules.choosers.keys() {
        let shared = catalog.among(catalog.providers(ty), |it| it.scope.is_singleton());
        if catalog.providers(ty).is_empty() && !rules.edited.types.contains(&ty) {
            let problem = Problem::new(
                ProblemKind::Unmatched,
                format!("nothing provides `{ty}`, so there is nothing to choose from"),
            );
            problems.push(diagnoser.with_near_misses(problem, &ty.into()));
        } else if !shared.is_empty() {
            let problem = Problem::new(
                ProblemKind::Invalid,
                format!("`{ty}` cannot be chosen by injection point: singletons provide it"),
            );
            problems.push(
                diagnoser
                    .with_candidates(problem, "", &shared)
                    .with_help("change its primary, or make these `service` components"),
            );
        }
    }
}
