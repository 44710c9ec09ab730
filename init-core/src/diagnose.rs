//! Puts a need that could not be resolved into words.

use crate::{
    ComponentId, Descriptor, EdgeKind, Graph, Need, Omitted, Problem, ProblemKind, Selector, TypeKey,
    catalog::{Catalog, Factories},
    nearest,
    problem::{Drawing, Row},
    resolve::Miss,
    sort, spelling,
};

/// Searches and paths cost time linear in the system, so only this many problems get them.
pub(crate) const DETAILED: usize = 50;

pub(crate) struct Diagnoser<'a> {
    pub(crate) catalog: &'a Catalog,
    pub(crate) omitted: &'a [Omitted],
    pub(crate) detailed: bool,
}

impl Diagnoser<'_> {
    /// `askers` are all the components that missed in this way, with their needs.
    pub(crate) fn miss(&self, graph: &Graph, need: &Need, miss: &Miss, askers: &[(ComponentId, &Need)]) -> Problem {
        let by =
            askers.first().map(|(id, _)| format!(", which `{}` needs", self.catalog.get(*id).name)).unwrap_or_default();
        match miss {
            Miss::Nothing(selector) => {
                let wanted = need.wanted(selector);
                let title = match askers.first() {
                    Some((id, need)) if need.edge == EdgeKind::After => {
                        format!("`{}` is ordered after {wanted}, but there is none", self.catalog.get(*id).name)
                    }
                    _ => format!("nothing provides {wanted}{by}"),
                };
                let problem = self.with_askers(Problem::new(ProblemKind::Missing, title), graph, askers, &wanted);
                let fix = match need.edge {
                    EdgeKind::After => "register it, or remove the `.after(..)`",
                    _ if askers.is_empty() => "register a component that provides it",
                    _ => "register a component that provides it, or take an `Option` if it may be absent",
                };
                self.with_near_misses(problem, &wanted).with_help(fix)
            }
            Miss::Several(selector, candidates) => {
                let wanted = need.wanted(selector);
                let who =
                    askers.first().map_or("the lookup".into(), |(id, _)| format!("`{}`", self.catalog.get(*id).name));
                let title = format!("{who} needs one {wanted}, but {} components provide it", candidates.len());
                let problem = self.with_askers(Problem::new(ProblemKind::Ambiguous, title), graph, askers, &wanted);
                let example = self.catalog.get(candidates[0]).key();
                let narrow = match askers.first() {
                    Some((_, need)) => {
                        format!("`.arg({}, {example:?})` or `#[inject(tag = {example:?})]`", need.parameter)
                    }
                    None => format!("`.select({example:?})`"),
                };
                let primaries = candidates.iter().filter(|id| self.catalog.get(**id).primary).count();
                let mark = if primaries > 1 { "leave `.primary()` on only one" } else { "mark one `.primary()`" };
                self.with_candidates(problem, "candidates:", candidates)
                    .with_help(format!("{mark}, choose one with {narrow}, or ask for all of them"))
            }
            Miss::Uncountable(factory) => {
                let wanted = need.wanted(&need.selector);
                let title = format!("the number of {wanted}{by} suppliers of, is not known until a factory has run");
                let problem = self.with_askers(Problem::new(ProblemKind::Invalid, title), graph, askers, &wanted);
                self.with_candidates(problem, "factory:", &[*factory])
                    .with_help("take a `ListSupplier` or an `OptionalSupplier`, which count when they are asked")
            }
        }
    }

    fn with_askers(
        &self,
        problem: Problem,
        graph: &Graph,
        askers: &[(ComponentId, &Need)],
        wanted: &Selector,
    ) -> Problem {
        let row = |(id, need): &(ComponentId, &Need)| {
            Row::of(self.catalog.get(*id), format!("{} asks for {wanted}", need.place()))
        };
        let Some((first, others)) = askers.split_first() else { return problem };
        let above = if self.detailed { graph.path_up(first.0, |_| true) } else { Vec::new() };
        let mut path = Vec::new();
        for at in (1..above.len()).rev() {
            path.push(Row::of(self.catalog.get(above[at]), ""));
        }
        path.push(row(first));
        problem.with_rows("", Drawing::Path, path).with_rows(
            "also needed by:",
            Drawing::List,
            others.iter().map(row).collect(),
        )
    }

    pub(crate) fn with_candidates(&self, problem: Problem, heading: &str, ids: &[ComponentId]) -> Problem {
        let rows = ids.iter().map(|id| self.catalog.get(*id)).map(|it| Row::of(it, traits(it)));
        problem.with_rows(heading, Drawing::List, rows.collect())
    }

    /// Adds what comes closest to a selector that picks nothing.
    pub(crate) fn with_near_misses(&self, mut problem: Problem, wanted: &Selector) -> Problem {
        if !self.detailed {
            return problem;
        }
        let fits = |it: &Descriptor| {
            wanted.types().all(|ty| it.provides(ty)) && (it.is_open() || self.catalog.has_tags(it, wanted))
        };
        for Omitted { descriptor, reason } in self.omitted.iter().filter(|it| fits(&it.descriptor)).take(3) {
            problem = problem.with_help(format!("`{}` would match, but was left out: {reason}", descriptor.name));
        }
        let ty = wanted.types().next();
        let tags: Selector = wanted.tags().collect();
        if let Some(ty) = ty {
            match self.catalog.providers(ty) {
                [] => problem = self.with_near_types(problem, ty),
                others => problem = self.with_candidates(problem, &format!("`{ty}` is provided by:"), others),
            }
            let tagged = if tags.is_empty() {
                Default::default()
            } else {
                self.catalog.matching(None, &tags, Factories::AsDeclared)
            };
            if let Some(it) = tagged.first().map(|id| self.catalog.get(*id)) {
                let own = it.types.first().map_or("nothing".into(), |own| format!("`{own}`"));
                problem = problem.with_help(format!("`{}` has the tags, but provides {own}", it.name));
            }
        }
        let mut known = Vec::new();
        for it in self.catalog.all.iter().filter(|it| !it.hidden && ty.is_none_or(|ty| it.provides(ty))) {
            for label in it.labels() {
                known.push(label.as_str());
            }
        }
        for tag in wanted.tags() {
            if !known.contains(&tag.as_str())
                && let Some(near) = nearest(tag.as_str(), known.iter().copied())
            {
                problem = problem.with_help(format!("did you mean {near:?} for {tag:?}?"));
            }
        }
        problem
    }

    fn with_near_types(&self, problem: Problem, wanted: TypeKey) -> Problem {
        let mut types: Vec<_> = self.catalog.types().map(|ty| (ty.short_name(), ty)).collect();
        sort::by_rank(&mut types, |(_, ty)| (0, ty.name()));
        let find = |test: &dyn Fn(&str) -> bool| types.iter().find(|(name, _)| test(name)).map(|(_, ty)| *ty);
        let source = |ty: TypeKey| {
            let at = self.catalog.get(self.catalog.providers(ty)[0]).location;
            format!("the component at {}:{}", at.file(), at.line())
        };
        let short = wanted.short_name();
        let bare = |name: &'_ str| name.trim_start_matches("dyn ").to_owned();
        let bare_names: Vec<_> = types.iter().map(|(name, _)| bare(name)).collect();
        let near = nearest(&bare(&short), bare_names.iter().map(String::as_str));
        let help = if let Some(ty) = find(&|name| name == format!("Arc<{short}>") || name == format!("Box<{short}>")) {
            format!(
                "{} provides `{}`: give it the bare value, or make its instance with `Instance::from_arc`",
                source(ty),
                ty.short_name()
            )
        } else if let Some(ty) = find(&|name| name == short).filter(|ty| ty.name() == wanted.name()) {
            format!("{} provides another type of that name: are two versions of its crate linked?", source(ty))
        } else if let Some(ty) = find(&|name| name == short).or_else(|| find(&|name| Some(&*bare(name)) == near))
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
        } else if types.is_empty() {
            return problem;
        } else {
            sort::by_rank(&mut types, |(name, _)| (spelling::distance(name, &short), ""));
            let some: Vec<_> = types.iter().take(5).map(|(name, _)| format!("`{name}`")).collect();
            format!("the nearest types that are provided: {}", some.join(", "))
        };
        problem.with_help(help)
    }
}

/// What tells a candidate from the others.
fn traits(descriptor: &Descriptor) -> String {
    let tags: Vec<_> = descriptor.labels().skip(1).map(|tag| format!("`{tag}`")).collect();
    let tagged = (!tags.is_empty()).then(|| format!("tagged {}", tags.join(", ")));
    descriptor.primary.then(|| "primary".to_owned()).into_iter().chain(tagged).collect::<Vec<_>>().join(", ")
}
