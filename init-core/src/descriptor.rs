use std::{panic::Location, sync::Arc};

use smallvec::SmallVec;

use crate::{Cardinality, EdgeKind, InjectionPoint, Need, Problem, Scope, Selector, Tag, TypeKey};

/// How many instances one activation of a component yields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Yields {
    /// Its own instance.
    One,
    /// Any number, whose names and tags are known only once it has run.
    Many,
    /// One or none for each injection point, whatever tags are asked for.
    PerPoint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Naming {
    Given,
    Function,
    Type,
}

/// Everything about a component except its code.
#[derive(Clone, Debug)]
pub struct Descriptor {
    pub(crate) name: Tag,
    pub(crate) naming: Naming,
    pub(crate) scope: Scope,
    pub(crate) location: &'static Location<'static>,
    pub(crate) types: SmallVec<[TypeKey; 1]>,
    pub(crate) tags: Vec<Tag>,
    pub(crate) needs: Vec<Need>,
    pub(crate) parameters: u32,
    pub(crate) yields: Yields,
    pub(crate) token: usize,
    pub(crate) primary: bool,
    pub(crate) dynamic: bool,
    pub(crate) fallback: bool,
    pub(crate) conditional: bool,
    pub(crate) discovered: bool,
    /// Reached by pinned needs only.
    pub(crate) hidden: bool,
    /// Gone from the configuration; keeps its id so that its instances still stop in order.
    pub(crate) retired: bool,
    /// Runs its second need's target once for each instance of its first.
    pub(crate) relay: bool,
    /// A decorator has taken over one of its types.
    pub(crate) wrapped: bool,
    rare: Option<Box<Rare>>,
}

/// What few components have, boxed to keep the others small.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rare {
    pub(crate) key: Option<Tag>,
    pub(crate) driven_by: Option<TypeKey>,
    pub(crate) per: Option<TypeKey>,
    /// The name of the component that this copy of a driven component stands for.
    pub(crate) driver: Option<Tag>,
    /// The name of the driver at the head of its chain of drivers.
    pub(crate) first_driver: Option<Tag>,
    pub(crate) decorates: Option<Selector>,
    /// The name of the innermost component under this decorator.
    pub(crate) wraps: Option<Tag>,
    pub(crate) point: Option<InjectionPoint>,
    pub(crate) answers: Vec<(usize, Descriptor)>,
    /// Positions given to `with_arg` that have no need to narrow.
    pub(crate) stray_args: Vec<usize>,
    /// The component whose name this one tried to take.
    pub(crate) duplicate_of: Option<Arc<Descriptor>>,
    pub(crate) problems: Vec<Problem>,
    /// Whether its instance is known to have work of its own, such as an `every`.
    pub(crate) has_work: bool,
    /// Problems that are to show the component, under the name that it ends up with.
    pub(crate) own_problems: Vec<Problem>,
    /// The paths of the settings that must all be true for it to be used.
    pub(crate) switches: Vec<Tag>,
    /// What must wait for it.
    pub(crate) before: Vec<Selector>,
    /// Whether it starts before all else, and stops after all else.
    pub(crate) is_outermost: bool,
    /// Whether the start makes the singletons that it needs.
    pub(crate) warms_up: bool,
    /// Set by planning on a singleton that is not eager, and that the start makes because of a `warm_up`.
    pub(crate) is_warmed: bool,
    /// Whether its jobs are the times of a schedule.
    pub(crate) is_scheduled: bool,
    /// The type of its jobs, if it is a consumer.
    pub(crate) consumes: Option<TypeKey>,
}

static PLAIN: Rare = Rare {
    key: None,
    driven_by: None,
    per: None,
    driver: None,
    first_driver: None,
    decorates: None,
    wraps: None,
    point: None,
    answers: Vec::new(),
    stray_args: Vec::new(),
    duplicate_of: None,
    problems: Vec::new(),
    has_work: false,
    own_problems: Vec::new(),
    switches: Vec::new(),
    before: Vec::new(),
    is_outermost: false,
    warms_up: false,
    is_warmed: false,
    is_scheduled: false,
    consumes: None,
};

impl Descriptor {
    /// Describes a component whose name was chosen, and so must be unique.
    #[track_caller]
    pub fn new(name: impl Into<Tag>, scope: Scope) -> Self {
        Self {
            name: name.into(),
            naming: Naming::Given,
            scope,
            location: Location::caller(),
            types: SmallVec::new(),
            tags: Vec::new(),
            needs: Vec::new(),
            parameters: 0,
            yields: Yields::One,
            token: usize::MAX,
            primary: false,
            dynamic: false,
            fallback: false,
            conditional: false,
            discovered: false,
            hidden: false,
            retired: false,
            relay: false,
            wrapped: false,
            rare: None,
        }
    }

    /// Describes a component named after its function. Two that nothing tells apart are duplicates.
    #[track_caller]
    pub fn for_function(path: impl Into<Tag>, scope: Scope) -> Self {
        Self {
            naming: Naming::Function,
            ..Self::new(path, scope)
        }
    }

    /// Describes a component named after a type. Names that collide are numbered.
    #[track_caller]
    pub fn for_type(name: impl Into<Tag>, scope: Scope) -> Self {
        Self {
            naming: Naming::Type,
            ..Self::new(name, scope)
        }
    }

    /// Gives it a chosen name.
    #[must_use]
    pub fn with_name(self, name: impl Into<Tag>) -> Self {
        Self {
            name: name.into(),
            naming: Naming::Given,
            ..self
        }
    }

    /// Gives it the default name of a function.
    #[must_use]
    pub fn with_path(self, path: impl Into<Tag>) -> Self {
        Self {
            name: path.into(),
            naming: Naming::Function,
            ..self
        }
    }

    /// Gives it a [key](Self::key).
    #[must_use]
    pub fn with_key(mut self, key: impl Into<Tag>) -> Self {
        self.rare_mut().key = Some(key.into());
        self
    }

    /// Changes its scope.
    #[must_use]
    pub fn with_scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    /// Adds a tag.
    #[must_use]
    pub fn with_tag(mut self, tag: impl Into<Tag>) -> Self {
        self.add_tag(tag.into());
        self
    }

    /// Takes its tags away.
    #[must_use]
    pub fn without_tags(self) -> Self {
        Self {
            tags: Vec::new(),
            ..self
        }
    }

    /// Adds a type that it provides. The first is its own, the rest are contracts.
    #[must_use]
    pub fn providing<T: ?Sized + 'static>(self) -> Self {
        self.with_type(TypeKey::of::<T>())
    }

    /// Like [`providing`](Self::providing), for a type known as data.
    #[must_use]
    pub fn with_type(mut self, ty: TypeKey) -> Self {
        if !self.provides(ty) {
            self.types.push(ty);
        }
        self
    }

    /// Takes a type away.
    #[must_use]
    pub fn without_type(mut self, ty: TypeKey) -> Self {
        self.types.retain(|provided| *provided != ty);
        self
    }

    /// Says where it was declared, if that is not where it was made.
    #[must_use]
    pub fn with_location(self, location: &'static Location<'static>) -> Self {
        Self { location, ..self }
    }

    /// Adds a parameter with these needs.
    #[must_use]
    pub fn with_parameter(mut self, needs: impl IntoIterator<Item = Need>) -> Self {
        let needs = needs.into_iter();
        // Most components have a need or two, and a registry may have very many components.
        self.needs.reserve_exact(needs.size_hint().0);
        for need in needs {
            // Parameters come before orderings, so a runtime can read needs in parameter order.
            let at = self
                .needs
                .iter()
                .rposition(|need| need.edge != EdgeKind::After && !need.is_key())
                .map_or(0, |last| last + 1);
            self.needs.insert(
                at,
                Need {
                    parameter: self.parameters,
                    ..need
                },
            );
        }
        self.parameters += 1;
        self
    }

    /// Narrows the needs of a parameter. A position with none is a problem at planning.
    #[must_use]
    pub fn with_arg(mut self, position: usize, selector: impl Into<Selector>) -> Self {
        let selector = selector.into();
        if self.needs_of(position).next().is_none() {
            self.rare_mut().stray_args.push(position);
        }
        for need in self.needs_of(position) {
            need.selector = std::mem::take(&mut need.selector).and(selector.clone());
        }
        self
    }

    /// Names a parameter, for messages and injection points.
    #[must_use]
    pub fn with_label(mut self, position: usize, label: &'static str) -> Self {
        for need in self.needs_of(position) {
            need.label.get_or_insert(label);
        }
        self
    }

    /// Has a private component answer a parameter, in place of the registered ones.
    #[must_use]
    pub fn with_answer(mut self, position: usize, answer: Descriptor) -> Self {
        let answers = &mut self.rare_mut().answers;
        answers.retain(|(earlier, _)| *earlier != position);
        answers.push((position, answer));
        self
    }

    /// Orders it after everything `selector` picks, which must be something.
    #[must_use]
    pub fn with_after(mut self, selector: impl Into<Selector>) -> Self {
        self.needs.push(Need {
            edge: EdgeKind::After,
            ..Need::new(None, Cardinality::All).narrowed(selector)
        });
        self
    }

    /// Has the start make the singletons that it needs, and itself if it is one.
    #[doc(hidden)]
    #[must_use]
    pub fn warm_up(mut self) -> Self {
        self.rare_mut().warms_up = true;
        self
    }

    /// Has it, and what it needs, start before all else and stop after all else.
    #[doc(hidden)]
    #[must_use]
    pub fn outermost(mut self) -> Self {
        self.rare_mut().is_outermost = true;
        self.warm_up()
    }

    /// Orders everything that `selector` picks, which must be something, after it.
    #[doc(hidden)]
    #[must_use]
    pub fn with_before(mut self, selector: impl Into<Selector>) -> Self {
        self.rare_mut().before.push(selector.into());
        self
    }

    /// Leaves it out while the setting at `path` is false.
    #[doc(hidden)]
    #[must_use]
    pub fn with_switch(mut self, path: impl Into<Tag>) -> Self {
        self.rare_mut().switches.push(path.into());
        self
    }

    /// Says that its instance has work of its own, which runs only once something has made it.
    #[doc(hidden)]
    #[must_use]
    pub fn with_work(mut self) -> Self {
        self.rare_mut().has_work = true;
        self
    }

    /// Says that it is a consumer of jobs of this type.
    #[doc(hidden)]
    #[must_use]
    pub fn consuming(mut self, job: TypeKey) -> Self {
        self.rare_mut().consumes = Some(job);
        self
    }

    /// Says that it runs a job at each time of a schedule.
    #[doc(hidden)]
    #[must_use]
    pub fn scheduled(mut self) -> Self {
        self.rare_mut().is_scheduled = true;
        self
    }

    /// Says how many instances an activation yields.
    #[must_use]
    pub fn with_yields(self, yields: Yields) -> Self {
        Self { yields, ..self }
    }

    /// Attaches a number by which a runtime finds the component's code. Copies keep it.
    #[doc(hidden)]
    pub fn set_token(&mut self, token: usize) {
        self.token = token;
    }

    /// Its token, and those of its answers.
    #[doc(hidden)]
    pub fn tokens(&self) -> Vec<usize> {
        let answers = self
            .rare()
            .answers
            .iter()
            .flat_map(|(_, answer)| answer.tokens());
        answers.chain([self.token]).collect()
    }

    /// Adds `offset` to its token and to those of its answers.
    #[doc(hidden)]
    #[must_use]
    pub fn offset_tokens(mut self, offset: usize) -> Self {
        if let Some(rare) = &mut self.rare {
            let answers = std::mem::take(&mut rare.answers).into_iter();
            rare.answers = answers
                .map(|(position, answer)| (position, answer.offset_tokens(offset)))
                .collect();
        }
        Self {
            token: self.token.saturating_add(offset),
            ..self
        }
    }

    /// Makes it win where several match and one is wanted.
    #[must_use]
    pub fn primary(self) -> Self {
        Self {
            primary: true,
            ..self
        }
    }

    /// Says that it can look up anything at run time, so it stops before all that it can.
    #[must_use]
    pub fn dynamic(self) -> Self {
        Self {
            dynamic: true,
            ..self
        }
    }

    /// Says whether to use it only for types that nothing else provides.
    #[must_use]
    pub fn with_fallback(self, fallback: bool) -> Self {
        Self { fallback, ..self }
    }

    /// Leaves it out, instead of failing, if something it requires is absent.
    #[must_use]
    pub fn when_available(self) -> Self {
        Self {
            conditional: true,
            ..self
        }
    }

    /// Leaves it out if the configuration has roots and none of them needs it.
    #[must_use]
    pub fn discovered(self) -> Self {
        Self {
            discovered: true,
            ..self
        }
    }

    /// Has planning fail with `problem`, unless the component is replaced or left out.
    #[must_use]
    pub fn with_problem(mut self, problem: Problem) -> Self {
        self.rare_mut().problems.push(problem);
        self
    }

    /// The same, and the problem shows the component as it is at planning.
    #[doc(hidden)]
    #[must_use]
    pub fn with_own_problem(mut self, problem: Problem) -> Self {
        self.rare_mut().own_problems.push(problem);
        self
    }

    /// Makes one copy of it for each instance of `driver`.
    #[must_use]
    pub fn driven_by(mut self, driver: TypeKey) -> Self {
        self.rare_mut().driven_by = Some(driver);
        self
    }

    /// Makes a singleton [keyed](Scope::Keyed) by `key`. For any other scope this is a problem at planning.
    #[doc(hidden)]
    #[must_use]
    pub fn per(mut self, key: TypeKey) -> Self {
        if self.scope == Scope::Singleton {
            self.scope = Scope::Keyed;
        }
        self.set_key_type(Some(key));
        self
    }

    /// Makes it wrap every component of its own type that `selector` picks.
    #[must_use]
    pub fn decorating(mut self, selector: impl Into<Selector>) -> Self {
        self.rare_mut().decorates = Some(selector.into());
        self
    }

    /// Its unique name.
    pub fn name(&self) -> &Tag {
        &self.name
    }

    /// The name that its instance goes by, which need not be unique: its driver's for a driven
    /// component, its entry's for a config bean, the wrapped one's for a decorator, else its name.
    pub fn key(&self) -> &Tag {
        self.rare().key.as_ref().unwrap_or(self.innermost())
    }

    /// Its scope.
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// The type of its key, if it is [keyed](Scope::Keyed).
    pub fn keyed_by(&self) -> Option<TypeKey> {
        self.rare().per
    }

    /// Where it was declared.
    pub fn location(&self) -> &'static Location<'static> {
        self.location
    }

    /// The types it provides.
    pub fn types(&self) -> &[TypeKey] {
        &self.types
    }

    /// Whether it provides `ty`.
    pub fn provides(&self, ty: TypeKey) -> bool {
        self.types.contains(&ty)
    }

    /// Its tags, apart from its name and key.
    pub fn tags(&self) -> &[Tag] {
        &self.tags
    }

    /// Its needs: those of its parameters in order, then its orderings.
    pub fn needs(&self) -> &[Need] {
        &self.needs
    }

    /// How many instances an activation yields.
    pub fn yields(&self) -> Yields {
        self.yields
    }

    /// The number given to [`set_token`](Self::set_token).
    #[doc(hidden)]
    pub fn token(&self) -> usize {
        self.token
    }

    /// Whether the start makes it without its being asked for, since it is eager or is warmed up.
    #[doc(hidden)]
    pub fn is_started(&self) -> bool {
        self.scope == Scope::Eager || self.rare().is_warmed
    }

    /// Whether it is marked outermost.
    #[doc(hidden)]
    pub fn is_outermost(&self) -> bool {
        self.rare().is_outermost
    }

    /// Whether it runs a job at each time of a schedule.
    #[doc(hidden)]
    pub fn is_scheduled(&self) -> bool {
        self.rare().is_scheduled
    }

    /// Whether it is a consumer, or is scheduled.
    #[doc(hidden)]
    pub fn runs_jobs(&self) -> bool {
        self.rare().consumes.is_some() || self.is_scheduled()
    }

    /// The paths of its switches.
    #[doc(hidden)]
    pub fn switches(&self) -> &[Tag] {
        &self.rare().switches
    }

    /// Whether it is marked primary.
    pub fn is_primary(&self) -> bool {
        self.primary
    }

    /// Whether planning made it to carry a driven component or a decorator over a factory.
    ///
    /// A relay has no code of its own. Its first need is the factory, and its second is the
    /// component to run once for each of the factory's instances.
    #[doc(hidden)]
    pub fn is_relay(&self) -> bool {
        self.relay
    }

    /// Whether it is only run, and provides nothing.
    #[doc(hidden)]
    pub fn is_action(&self) -> bool {
        self.types.is_empty() && !self.wrapped
    }

    /// Whether planning made it for one instance of a driver.
    #[doc(hidden)]
    pub fn is_driven(&self) -> bool {
        self.rare().driver.is_some()
    }

    /// Whether it is used only for types that nothing else provides.
    pub fn is_fallback(&self) -> bool {
        self.fallback
    }

    /// Whether it wraps other components.
    pub fn is_decorator(&self) -> bool {
        self.rare().wraps.is_some() || self.rare().decorates.is_some()
    }

    /// The injection point that this copy of a [`Yields::PerPoint`] component serves.
    #[doc(hidden)]
    pub fn point(&self) -> Option<&InjectionPoint> {
        self.rare.as_ref()?.point.as_ref()
    }

    pub(crate) fn rare(&self) -> &Rare {
        self.rare.as_deref().unwrap_or(&PLAIN)
    }

    pub(crate) fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    pub(crate) fn set_key_type(&mut self, key: Option<TypeKey>) {
        self.needs.retain(|need| !need.is_key());
        self.needs.extend(key.map(Need::key));
        self.rare_mut().per = key;
    }

    /// The name of the component under all decorators.
    pub(crate) fn innermost(&self) -> &Tag {
        self.rare().wraps.as_ref().unwrap_or(&self.name)
    }

    /// What it has in common with its drivers, and with all else that they drive.
    pub(crate) fn family(&self) -> &Tag {
        self.rare()
            .first_driver
            .as_ref()
            .unwrap_or(self.innermost())
    }

    /// Every tag that it answers to, before is-a parents. Its name is the first.
    pub(crate) fn labels(&self) -> impl Iterator<Item = &Tag> {
        let Rare { key, wraps, .. } = self.rare();
        std::iter::once(&self.name)
            .chain(key)
            .chain(wraps)
            .chain(&self.tags)
    }

    /// Whether it may answer to tags that planning cannot see.
    pub(crate) fn is_open(&self) -> bool {
        self.yields != Yields::One || self.rare().driven_by.is_some()
    }

    pub(crate) fn add_tag(&mut self, tag: Tag) {
        if !self.tags.contains(&tag) {
            // Most components have one tag, or none.
            self.tags.reserve_exact(usize::from(self.tags.is_empty()));
            self.tags.push(tag);
        }
    }

    pub(crate) fn needs_of(&mut self, position: usize) -> impl Iterator<Item = &mut Need> {
        self.needs
            .iter_mut()
            .filter(move |need| need.edge != EdgeKind::After && need.parameter() == position)
    }
}

/// A component that planning left out, and why.
#[derive(Clone, Debug)]
pub struct Omitted {
    pub(crate) descriptor: Arc<Descriptor>,
    pub(crate) reason: String,
    /// The path of the switch that turned it, or something that it needs, off.
    pub(crate) switch: Option<Tag>,
}

impl Omitted {
    pub(crate) fn new(descriptor: Arc<Descriptor>, reason: String) -> Self {
        Self {
            descriptor,
            reason,
            switch: None,
        }
    }

    /// Whether a switch is the reason.
    #[doc(hidden)]
    pub fn is_disabled(&self) -> bool {
        self.switch.is_some()
    }

    /// The component.
    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    /// Why it is not in the plan.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}
