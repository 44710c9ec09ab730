use std::{fmt, panic::Location, sync::Arc};

use rustc_hash::FxHashMap;

use crate::{
    Descriptor, InjectionPoint, Problem, Selector, Tag, TypeKey,
    binding::{Binding, Bindings},
    descriptor::Naming,
    tag_tree::TagTree,
};

/// Uniquely named components, and the rules that rearrange them. [`plan`](Self::plan) checks it.
///
/// No method here fails. A mistake is kept, so that planning reports all of them at once.
#[derive(Clone, Debug, Default)]
pub struct Configuration {
    pub(crate) components: Vec<Arc<Descriptor>>,
    names: FxHashMap<Tag, usize>,
    /// For each name that has collided, the last number given out.
    numbers: FxHashMap<Tag, usize>,
    /// The registrations of each function that has several, by what tells them apart.
    variants: FxHashMap<Variant, Arc<Descriptor>>,
    aliases: Vec<(Tag, TypeKey)>,
    pub(crate) rules: Rules,
}

type Variant = (Tag, Vec<Tag>, Vec<TypeKey>, Vec<crate::Need>, Vec<usize>);

#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    pub(crate) tags: Arc<TagTree>,
    pub(crate) bindings: Bindings,
    pub(crate) replacements: Vec<(Selector, Descriptor)>,
    pub(crate) roots: Vec<(Selector, &'static Location<'static>)>,
    pub(crate) primaries: FxHashMap<TypeKey, Tag>,
    pub(crate) choosers: FxHashMap<TypeKey, Chooser>,
    pub(crate) omitted: Vec<crate::Omitted>,
    pub(crate) edited: crate::edits::Edited,
    pub(crate) warms_up: bool,
    pub(crate) switches: Option<Switches>,
}

type ReadSwitch = dyn Fn(&str) -> Result<bool, Problem> + Send + Sync;

/// Says whether the switch at a path is on.
#[derive(Clone)]
pub(crate) struct Switches(pub(crate) Arc<ReadSwitch>);

impl fmt::Debug for Switches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Switches")
    }
}

type Choose = dyn Fn(&InjectionPoint) -> Option<Selector> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Chooser(pub(crate) Arc<Choose>);

impl fmt::Debug for Chooser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Chooser")
    }
}

impl Configuration {
    /// Makes an empty configuration.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a component. If its default name is taken it becomes `name#2`, `name#3` and so on.
    pub fn add(&mut self, mut descriptor: Descriptor) {
        let index = self.components.len();
        let taken = *self.names.entry(descriptor.name.clone()).or_insert(index);
        if taken != index {
            let holder = self.components[taken].clone();
            let number = self.next_name(&descriptor.name);
            if descriptor.naming == Naming::Given && holder.naming != Naming::Given {
                // A chosen name outranks a default, whichever came first.
                self.names.insert(descriptor.name.clone(), index);
                self.names.insert(number.clone(), taken);
                Arc::make_mut(&mut self.components[taken]).name = number;
            } else {
                if let Some(first) = self.duplicated(&descriptor, holder) {
                    descriptor.rare_mut().duplicate_of = Some(first);
                }
                self.names.insert(number.clone(), index);
                descriptor.name = number;
            }
        }
        self.components.push(Arc::new(descriptor));
    }

    fn next_name(&mut self, name: &Tag) -> Tag {
        let number = self.numbers.entry(name.clone()).or_insert(1);
        loop {
            *number += 1;
            let candidate = format!("{}#{number}", name.as_str());
            if !self.names.contains_key(candidate.as_str()) {
                return candidate.into();
            }
        }
    }

    /// The earlier component that `new` repeats, given the one that holds its name.
    fn duplicated(&mut self, new: &Descriptor, holder: Arc<Descriptor>) -> Option<Arc<Descriptor>> {
        match new.naming {
            Naming::Given => Some(holder),
            Naming::Type => None,
            Naming::Function => {
                let name = &new.name;
                let variant = |it: &Descriptor| {
                    let mut tags: Vec<_> = it.labels().skip(1).cloned().collect();
                    tags.sort_unstable();
                    let answers = it
                        .rare()
                        .answers
                        .iter()
                        .map(|(_, answer)| answer.token)
                        .collect();
                    (
                        name.clone(),
                        tags,
                        it.types.to_vec(),
                        it.needs.clone(),
                        answers,
                    )
                };
                if holder.naming == Naming::Function {
                    self.variants.entry(variant(&holder)).or_insert(holder);
                }
                let new = Arc::new(new.clone());
                let first = self.variants.entry(variant(&new)).or_insert(new.clone());
                if Arc::ptr_eq(first, &new) {
                    None
                } else {
                    Some(first.clone())
                }
            }
        }
    }

    /// The components, in registration order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Descriptor> {
        self.components.iter().map(|descriptor| &**descriptor)
    }

    /// The component with this name.
    pub fn get(&self, name: &str) -> Option<&Descriptor> {
        self.names.get(name).map(|&index| &*self.components[index])
    }

    /// Rewrites the component with this name, which it keeps. Returns whether there was one.
    pub fn update(&mut self, name: &str, edit: impl FnOnce(Descriptor) -> Descriptor) -> bool {
        let Some(&index) = self.names.get(name) else {
            return false;
        };
        let old = &self.components[index];
        let mut new = edit(Descriptor::clone(old));
        new.name = old.name.clone();
        self.components[index] = Arc::new(new);
        true
    }

    /// Keeps only the components that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&Descriptor) -> bool) {
        self.components.retain(|descriptor| keep(descriptor));
        self.names = self
            .components
            .iter()
            .enumerate()
            .map(|(index, it)| (it.name.clone(), index))
            .collect();
        self.variants
            .retain(|_, first| self.names.contains_key(&first.name));
        for descriptor in &mut self.components {
            if let Some(first) = &descriptor.rare().duplicate_of
                && !self.names.contains_key(&first.name)
            {
                Arc::make_mut(descriptor).rare_mut().duplicate_of = None;
            }
        }
    }

    /// Adds the components and rules of `other` after its own.
    pub fn merge(&mut self, other: Configuration) {
        for descriptor in other.components {
            self.add(Arc::unwrap_or_clone(descriptor));
        }
        let Rules {
            tags,
            bindings,
            replacements,
            roots,
            primaries,
            choosers,
            omitted,
            edited: _,
            warms_up,
            switches,
        } = other.rules;
        for (tag, parent) in tags.pairs() {
            self.tag_is_a(tag, parent);
        }
        self.aliases.extend(other.aliases);
        self.rules.bindings.0.extend(bindings.0);
        self.rules.replacements.extend(replacements);
        self.rules.roots.extend(roots);
        self.rules.primaries.extend(primaries);
        self.rules.choosers.extend(choosers);
        self.rules.omitted.extend(omitted);
        self.rules.warms_up |= warms_up;
        self.rules.switches = self.rules.switches.take().or(switches);
    }

    /// Makes everything tagged `tag` match `parent` too.
    pub fn tag_is_a(&mut self, tag: impl Into<Tag>, parent: impl Into<Tag>) {
        Arc::make_mut(&mut self.rules.tags).add(tag.into(), parent.into());
    }

    /// Every tag that a component has or an is-a rule mentions. May repeat.
    pub fn tags(&self) -> impl Iterator<Item = &Tag> {
        let related = self
            .rules
            .tags
            .pairs()
            .flat_map(|(tag, parent)| [tag, parent]);
        self.iter().flat_map(Descriptor::tags).chain(related)
    }

    /// Gives a type a name by which files can refer to it, whatever its path becomes.
    pub fn name_type(&mut self, ty: TypeKey, name: impl Into<Tag>) {
        self.aliases.push((name.into(), ty));
    }

    /// The names of types: those given, then the path of each provided type, without `dyn`. May repeat.
    pub fn type_names(&self) -> impl Iterator<Item = (&str, TypeKey)> {
        let paths = self
            .iter()
            .flat_map(Descriptor::types)
            .map(|ty| (ty.name().trim_start_matches("dyn "), *ty));
        self.aliases
            .iter()
            .map(|(name, ty)| (name.as_str(), *ty))
            .chain(paths)
    }

    /// Puts `stub` in the place of the component that `selector` picks, with its name, tags and primary.
    pub fn replace(&mut self, selector: impl Into<Selector>, stub: Descriptor) {
        self.rules.replacements.push((selector.into(), stub));
    }

    /// Answers requests for `from` with what `to` picks. The latest binding of a selector wins.
    #[track_caller]
    pub fn bind(&mut self, from: impl Into<Selector>, to: impl Into<Selector>) {
        self.rules.bindings.0.push(Binding {
            from: from.into(),
            to: to.into(),
            location: Location::caller(),
        });
    }

    /// Notes a component that is not there, so that listings, and errors that ask for it, can say why.
    pub fn omit(&mut self, descriptor: Descriptor, reason: impl Into<String>) {
        self.rules
            .omitted
            .push(crate::Omitted::new(Arc::new(descriptor), reason.into()));
    }

    /// Says how to tell whether the switch at a path is on.
    #[doc(hidden)]
    pub fn read_switches(
        &mut self,
        read: impl Fn(&str) -> Result<bool, Problem> + Send + Sync + 'static,
    ) {
        self.rules.switches = Some(Switches(Arc::new(read)));
    }

    /// Forgets what one reading of the sources gave to [`omit`](Self::omit) and [`read_switches`](Self::read_switches).
    #[doc(hidden)]
    pub fn forget_reading(&mut self) {
        self.rules.switches = None;
        self.rules.omitted.clear();
    }

    /// Keeps what `selector` picks. Once there is a root, unneeded discovered components are left out.
    #[track_caller]
    pub fn root(&mut self, selector: impl Into<Selector>) {
        self.rules.roots.push((selector.into(), Location::caller()));
    }

    /// Forgets the roots, and has every component kept only if a later root needs it.
    #[doc(hidden)]
    pub fn unroot(&mut self) {
        self.rules.roots.clear();
        let stubs = self.rules.replacements.iter_mut().map(|(_, stub)| stub);
        let all = self.components.iter_mut().map(Arc::make_mut).chain(stubs);
        all.for_each(|it| it.discovered = true);
    }

    /// Has the start make each singleton that a request-scoped component, a keyed one or a job needs.
    #[doc(hidden)]
    pub fn warm_up(&mut self) {
        self.rules.warms_up = true;
    }

    /// Makes the named component the primary one for `ty`, over any that is marked primary.
    pub fn set_primary(&mut self, ty: TypeKey, name: impl Into<Tag>) {
        self.rules.primaries.insert(ty, name.into());
    }

    /// Has `choose` narrow each request for a single `ty`. No singleton may provide `ty`.
    pub fn set_chooser(
        &mut self,
        ty: TypeKey,
        choose: impl Fn(&InjectionPoint) -> Option<Selector> + Send + Sync + 'static,
    ) {
        self.rules.choosers.insert(ty, Chooser(Arc::new(choose)));
    }
}
