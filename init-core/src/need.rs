use crate::{EdgeKind, Selector, Tag, TypeKey};

/// How many matches a [`Need`] takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cardinality {
    /// Exactly one.
    One,
    /// One or none.
    Optional,
    /// Every match, in registration order.
    All,
}

/// One thing that a component asks for. A parameter has any number of these, most often one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Need {
    pub(crate) ty: Option<TypeKey>,
    pub(crate) selector: Selector,
    pub(crate) cardinality: Cardinality,
    pub(crate) edge: EdgeKind,
    pub(crate) parameter: u32,
    pub(crate) label: Option<&'static str>,
    /// The exact name of the target, which may be hidden from selectors.
    pub(crate) pin: Option<Box<Tag>>,
    pub(crate) keyed: bool,
    pub(crate) counted: bool,
    /// It is lazy only because each job is given the instance, and not the component that runs the jobs.
    pub(crate) for_each_job: bool,
    /// What to do if nothing matches, where the usual advice would mislead.
    pub(crate) fix: Option<&'static str>,
}

/// The position of the need for a key, which belongs to no parameter.
const KEY: u32 = u32::MAX;

impl Need {
    /// Asks for instances of `T`.
    pub const fn of<T: ?Sized + 'static>(cardinality: Cardinality) -> Self {
        Self::new(Some(TypeKey::of::<T>()), cardinality)
    }

    /// Asks for instances of the given type, or of any type.
    pub const fn new(ty: Option<TypeKey>, cardinality: Cardinality) -> Self {
        Self {
            ty,
            selector: Selector::new(),
            cardinality,
            edge: EdgeKind::Direct,
            parameter: 0,
            label: None,
            pin: None,
            keyed: false,
            counted: false,
            for_each_job: false,
            fix: None,
        }
    }

    /// Accepts only what `selector` picks as well.
    #[must_use]
    pub fn narrowed(mut self, selector: impl Into<Selector>) -> Self {
        self.selector = self.selector.and(selector);
        self
    }

    /// Asks for a way to get the instances later. Such a need may close a cycle.
    #[must_use]
    pub fn lazy(mut self) -> Self {
        self.edge = EdgeKind::Lazy;
        self
    }

    /// Makes it the need of a job's handler, which its component only passes on.
    #[doc(hidden)]
    #[must_use]
    pub fn for_each_job(mut self) -> Self {
        self.for_each_job = self.edge == EdgeKind::Direct;
        self.lazy()
    }

    /// The same question, asked now and for `cardinality` matches: what a supplier does when called.
    #[doc(hidden)]
    #[must_use]
    pub fn direct(self, cardinality: Cardinality) -> Self {
        Self {
            edge: EdgeKind::Direct,
            cardinality,
            ..self
        }
    }

    /// Requires the number of matches to be known at planning, which rules out factories.
    #[must_use]
    pub fn counted(mut self) -> Self {
        self.counted = true;
        self
    }

    /// Makes the selector a key for the parameter to read, which takes no part in matching.
    #[must_use]
    pub fn keyed(mut self) -> Self {
        self.keyed = true;
        self
    }

    /// Names the parameter or field, for messages and injection points.
    #[must_use]
    pub fn labelled(mut self, label: &'static str) -> Self {
        self.label = Some(label);
        self
    }

    /// Says what to do if nothing matches, in place of the usual advice.
    #[doc(hidden)]
    #[must_use]
    pub fn with_fix(mut self, fix: &'static str) -> Self {
        self.fix = Some(fix);
        self
    }

    /// The type asked for.
    pub fn type_key(&self) -> Option<TypeKey> {
        self.ty
    }

    /// What narrows the need beyond its type.
    pub fn selector(&self) -> &Selector {
        &self.selector
    }

    /// How many matches it takes.
    pub fn cardinality(&self) -> Cardinality {
        self.cardinality
    }

    /// The kind of edge it draws to its matches.
    pub fn edge_kind(&self) -> EdgeKind {
        self.edge
    }

    /// The position of the parameter it belongs to.
    pub fn parameter(&self) -> usize {
        self.parameter as usize
    }

    /// The name of the parameter or field, where known.
    pub fn label(&self) -> Option<&'static str> {
        self.label
    }

    /// Whether planning tied it to one component, as a decorator is tied to what it wraps.
    #[doc(hidden)]
    pub fn is_pinned(&self) -> bool {
        self.pin.is_some()
    }

    /// Whether it is how a [keyed](crate::Scope::Keyed) component finds its key.
    #[doc(hidden)]
    pub fn is_key(&self) -> bool {
        self.parameter == KEY
    }

    pub(crate) fn key(ty: TypeKey) -> Self {
        Self {
            parameter: KEY,
            ..Self::new(Some(ty), Cardinality::One)
        }
    }

    pub(crate) fn pin_to(&mut self, name: &Tag) {
        self.pin = Some(Box::new(name.clone()));
    }

    pub(crate) fn is_required(&self) -> bool {
        self.cardinality == Cardinality::One || self.edge == EdgeKind::After
    }

    /// Type and tags in one selector, for messages.
    pub(crate) fn wanted(&self, selector: &Selector) -> Selector {
        self.ty
            .map(Selector::from)
            .unwrap_or_default()
            .and(selector.clone())
    }

    /// Where in its component the need stands, for messages.
    pub(crate) fn place(&self) -> String {
        match (self.edge, self.label) {
            (EdgeKind::After, _) if self.is_pinned() => "the other's `.before(..)`".into(),
            (EdgeKind::After, _) => "`.after(..)`".into(),
            _ if self.is_key() => "its key".into(),
            (_, Some(label)) => format!("parameter {} (`{label}`)", self.parameter),
            (_, None) => format!("parameter {}", self.parameter),
        }
    }
}
