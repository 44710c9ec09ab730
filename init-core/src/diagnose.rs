//! Puts a need that could not be resolved into words.

use crate::{
    ComponentId, Descriptor, EdgeKind, Graph, Names, Need, Omitted, Problem, ProblemKind, Scope,
    Selector, Tag, TypeKey,
    catalog::{Catalog, Factories},
    nearest,
    problem::{Drawing, Row},
    resolve::Miss,
};

/// Searches and paths cost time linear in the system, so only this many problems get them.
pub(crate) const DETAILED: usize = 50;

pub(crate) struct Diagnoser<'a> {
    pub(crate) catalog: &'a Catalog,
    pub(crate) omitted: &'a [Omitted],
    pub(crate) detailed: bool,
}

impl Diagnoser<'_> {
    /// `askers` are all the components that missed in this way, each with the position of its need.
    pub(crate) fn miss(
        &self,
        graph: &Graph,
        need: &Need,
        miss: &Miss,
        askers: &[(ComponentId, usize)],
    ) -> Problem {
        let asker = askers.first().map(|(id, _)| &self.catalog.get(*id).name);
        let by = asker.map_or(String::new(), |name| format!(", which `{name}` needs"));
        match miss {
            Miss::Nothing(selector) => {
                let wanted = need.wanted(selector);
                let title = match asker {
                    Some(name) if need.edge == EdgeKind::After => {
                        format!("`{name}` is ordered after {wanted}, but there is none")
                    }
                    _ => format!("nothing provides {wanted}{by}"),
                };
                let problem =
                    self.with_askers(Problem::lacking(&wanted, title), graph, askers, &wanted);
                let would_match = |it: &Omitted| self.catalog.would_pick(&wanted, &it.descriptor);
                if let Some(fix) = need.fix
                    && !self.omitted.iter().any(would_match)
                {
                    return problem.with_help(fix);
                }
                let is_disabled = |it: &Omitted| it.is_disabled() && would_match(it);
                let fix = match need.edge {
                    _ if asker.is_some() && self.omitted.iter().any(is_disabled) => {
                        "turn the switch on, take an `Option`, or mark what needs it `when_available`"
                    }
                    EdgeKind::After => "register it, or remove the `.after(..)`",
                    _ if askers.is_empty() => "register a component that provides it",
                    _ => {
                        "register a component that provides it, or take an `Option` if it may be absent"
                    }
                };
                let problem = self.with_near_misses(problem, &wanted).with_help(fix);
                let problem = self.with_job_type(problem, need, askers);
                let is_scoped =
                    |(id, _): &(ComponentId, usize)| self.catalog.get(*id).scope == Scope::Request;
                if asker.is_some() && need.edge != EdgeKind::After && askers.iter().all(is_scoped) {
                    return problem.with_help(
                        "if each request brings its own, declare it with `Component::given`",
                    );
                }
                problem
            }
            Miss::Several(selector, candidates) => {
                let wanted = need.wanted(selector);
                let who = asker.map_or("the lookup".into(), |name| format!("`{name}`"));
                let named = wanted.to_string();
                let named = named.strip_prefix("a ").unwrap_or(&named);
                let title = format!(
                    "{who} needs one {named}, but {} components provide it",
                    candidates.len()
                );
                let problem = self.with_askers(
                    Problem::new(ProblemKind::Ambiguous, title),
                    graph,
                    askers,
                    &wanted,
                );
                let example = self.catalog.get(candidates[0]).key();
                let narrow = match asker {
                    Some(_) => {
                        format!(
                            "`.arg({}, {example:?})` or `#[inject(tag = {example:?})]`",
                            need.parameter
                        )
                    }
                    None => format!("`.select({example:?})`"),
                };
                let primaries = self.catalog.among(candidates, |it| it.primary).len();
                let mark = if primaries > 1 {
                    "leave `.primary()` on only one"
                } else {
                    "mark one `.primary()`"
                };
                let problem = match askers.iter().find(|(id, _)| candidates.contains(id)) {
                    Some(&(id, _)) => problem.with_help(make_it_a_decorator(self.catalog.get(id))),
                    None => problem,
                };
                self.with_candidates(problem, "candidates:", candidates)
                    .with_help(format!(
                        "{mark}, choose one with {narrow}, or ask for all of them"
                    ))
            }
            Miss::Uncountable(factory) => {
                let wanted = need.wanted(&need.selector);
                let title = format!(
                    "the number of {wanted}{by} suppliers of, is not known until a factory has run"
                );
                let problem = self.with_askers(
                    Problem::new(ProblemKind::Invalid, title),
                    graph,
                    askers,
                    &wanted,
                );
                self.with_candidates(problem, "factory:", &[*factory])
                    .with_help("take a `ListSupplier` or an `OptionalSupplier`, which count when they are asked")
            }
        }
    }

    /// Names the type of a consumer's jobs, if its handler lacks its first parameter and takes no job.
    fn with_job_type(
        &self,
        problem: Problem,
        need: &Need,
        askers: &[(ComponentId, usize)],
    ) -> Problem {
        let Some(asker) = askers.first().map(|(id, _)| self.catalog.get(*id)) else {
            return problem;
        };
        let is_taken = |job| asker.needs.iter().any(|it| it.ty == Some(job));
        match asker.rare().consumes {
            Some(job) if need.for_each_job && need.parameter == 0 && !is_taken(job) => problem
                .with_first_help(format!(
                    "if this is the job, take `Arc<{job}>`, as the source yields `{job}`"
                )),
            _ => problem,
        }
    }

    fn with_askers(
        &self,
        problem: Problem,
        graph: &Graph,
        askers: &[(ComponentId, usize)],
        wanted: &Selector,
    ) -> Problem {
        let row = |(id, at): (ComponentId, usize)| {
            let asker = self.catalog.get(id);
            Row::of(
                asker,
                format!("{} asks for {wanted}", asker.needs[at].place()),
            )
        };
        let Some((&first, others)) = askers.split_first() else {
            return problem;
        };
        let above = if self.detailed {
            graph.path_up(first.0, vec![true; graph.len()])
        } else {
            Vec::new()
        };
        let dependents = above
            .iter()
            .skip(1)
            .rev()
            .map(|&id| Row::of(self.catalog.get(id), ""));
        let path = dependents.chain([row(first)]).collect();
        let list = others.iter().copied().map(row).collect();
        problem
            .with_rows("", Drawing::Path, path)
            .with_rows("also needed by:", Drawing::List, list)
    }

    pub(crate) fn with_candidates(
        &self,
        problem: Problem,
        heading: &str,
        ids: &[ComponentId],
    ) -> Problem {
        let rows = ids
            .iter()
            .map(|&id| self.catalog.get(id))
            .map(|it| Row::of(it, traits(it)))
            .collect();
        problem.with_rows(heading, Drawing::List, rows)
    }

    /// Adds what comes closest to a selector that picks nothing.
    pub(crate) fn with_near_misses(&self, mut problem: Problem, wanted: &Selector) -> Problem {
        if !self.detailed {
            return problem;
        }
        let would_match = |Omitted { descriptor: it, .. }: &&Omitted| {
            !it.is_decorator()
                && wanted.types().all(|ty| it.provides(ty))
                && (it.is_open() || self.catalog.has_tags(it, wanted))
        };
        for Omitted {
            descriptor: it,
            reason,
            ..
        } in self.omitted.iter().filter(would_match).take(3)
        {
            problem = problem.with_help(format!(
                "`{}` would match, but was left out: {reason}",
                it.name
            ));
        }
        let ty = wanted.types().next();
        let tags = wanted.tags().collect::<Selector>();
        if let Some(ty) = ty {
            match self.catalog.providers(ty) {
                [] => problem = self.with_near_types(problem, ty),
                others => {
                    problem =
                        self.with_candidates(problem, &format!("`{ty}` is provided by:"), others)
                }
            }
            let tagged = if tags.is_empty() {
                Default::default()
            } else {
                self.catalog.matching(None, &tags, Factories::AsDeclared)
            };
            if let Some(it) = tagged.first().map(|id| self.catalog.get(*id)) {
                let own = it
                    .types
                    .first()
                    .map_or("nothing".into(), |own| format!("`{own}`"));
                problem =
                    problem.with_help(format!("`{}` has the tags, but provides {own}", it.name));
            }
        }
        self.near_tags(wanted)
            .into_iter()
            .fold(problem, Problem::with_help)
    }

    /// A hint for each tag that nothing of the type has, if another is spelled much like it.
    pub(crate) fn near_tags(&self, wanted: &Selector) -> Vec<String> {
        let ty = wanted.types().next();
        let candidates = self
            .catalog
            .all
            .iter()
            .filter(|it| !it.hidden && ty.is_none_or(|ty| it.provides(ty)));
        let known: Vec<_> = candidates
            .flat_map(|it| it.labels())
            .map(Tag::as_str)
            .collect();
        let hint = |tag: &Tag| {
            Some(format!(
                "did you mean {:?} for {tag:?}?",
                nearest(tag.as_str(), known.iter().copied())?
            ))
        };
        wanted
            .tags()
            .filter(|tag| !known.contains(&tag.as_str()))
            .filter_map(hint)
            .collect()
    }

    fn with_near_types(&self, problem: Problem, wanted: TypeKey) -> Problem {
        let mut types: Vec<_> = self
            .catalog
            .types()
            .map(|ty| (ty.short_name(), ty))
            .collect();
        types.sort_by_key(|(_, ty)| ty.name());
        let find = |test: &dyn Fn(&str) -> bool| {
            types.iter().find(|(name, _)| test(name)).map(|(_, ty)| *ty)
        };
        let source = |ty: TypeKey| {
            let at = self.catalog.get(self.catalog.providers(ty)[0]).location;
            format!("the component at {}:{}", at.file(), at.line())
        };
        let short = wanted.short_name();
        let near = nearest(bare(&short), types.iter().map(|(name, _)| bare(name)));
        let help = if let Some(ty) =
            find(&|name| name == format!("Arc<{short}>") || name == format!("Box<{short}>"))
        {
            format!(
                "{} provides `{}`: give it the bare value, or use `Instance::from_arc` or `Component::from_arc`",
                source(ty),
                ty.short_name()
            )
        } else if let Some(ty) = find(&|name| short == format!("Arc<{name}>")) {
            format!(
                "ask for `{}`, which comes in an `Arc` already",
                ty.short_name()
            )
        } else if let Some(ty) = find(&|name| name == short).filter(|ty| ty.name() == wanted.name())
        {
            format!(
                "{} provides another type of that name: are two versions of its crate linked?",
                source(ty)
            )
        } else if let Some(ty) =
            find(&|name| name == short).or_else(|| find(&|name| Some(bare(name)) == near))
            && ty.name().starts_with("dyn ") == short.starts_with("dyn ")
        {
            format!("did you mean `{ty}`, from {}?", source(ty))
        } else if let Some(contract) = short.strip_prefix("dyn ") {
            let stem = contract.split([' ', '<']).next().unwrap_or(contract);
            match find(&|name| !name.starts_with("dyn ") && stem.len() > 2 && name.contains(stem)) {
                Some(ty) => format!(
                    "if `{ty}` implements it, add `.provides::<{short}>(|it| it)`, or `provides = [{short}]`, to {}",
                    source(ty)
                ),
                None => format!(
                    "a component offers a trait object through `.provides::<{short}>(|it| it)`, or `provides = [{short}]`"
                ),
            }
        } else {
            let is_related = |name: &&String| {
                name.len().min(short.len()) > 1
                    && (name.contains(&*short) || short.contains(name.as_str()))
            };
            let mut names: Vec<_> = types
                .iter()
                .map(|(name, _)| name)
                .filter(is_related)
                .collect();
            if names.is_empty() {
                return problem;
            }
            names.sort_by_cached_key(|name| strsim::osa_distance(name, &short));
            format!(
                "the nearest types that are provided: {}",
                Names::of(names.iter().take(5), ", ")
            )
        };
        problem.with_help(help)
    }
}

/// The fix for a component that takes and provides one type.
pub(crate) fn make_it_a_decorator(wrapper: &Descriptor) -> String {
    format!(
        "`{}` takes what it provides: to wrap another provider, make it a `decorator` that returns that same type",
        wrapper.name
    )
}

/// What tells a candidate from the others.
fn traits(descriptor: &Descriptor) -> String {
    let tags = Names::of(descriptor.labels().skip(1), ", ");
    match (descriptor.primary, tags.is_empty()) {
        (true, true) => "primary".into(),
        (true, false) => format!("primary, tagged {tags}"),
        (false, true) => String::new(),
        (false, false) => format!("tagged {tags}"),
    }
}

fn bare(type_name: &str) -> &str {
    type_name.strip_prefix("dyn ").unwrap_or(type_name)
}
