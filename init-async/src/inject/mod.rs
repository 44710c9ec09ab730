//! What a parameter can be, and what a provider can be.

pub(crate) mod callable;
mod metadata;
mod standard;
mod token;

use std::{fmt, sync::Arc};

pub use callable::{Callable, Injectable, Invocable};
use init_core::{Cardinality, Descriptor, EdgeKind, Need, Problem, Selector, TypeKey};
pub use metadata::{AnyInstance, Metadata, Named};
use smallvec::SmallVec;
pub use standard::OrDefault;
pub(crate) use token::with_token_fix;

use crate::{
    error::Error,
    instance::Value,
    kernel::{KeyCheck, Resolved},
};

/// A type that can be a provider's parameter.
///
/// | Parameter | Gets | If nothing matches |
/// |---|---|---|
/// | `Arc<T>` | the one match | `build()` fails |
/// | `Option<Arc<T>>` | the one match | `None` |
/// | [`OrDefault<T>`] | the one match | `T::default()` |
/// | `Vec<Arc<T>>` | every match, in registration order | empty |
/// | `HashMap<String, Arc<T>>`, `BTreeMap<..>` | every match, by name | empty |
/// | [`Named<T>`], alone, in an `Option` or in a `Vec` | the same with name, tags and scope | as for `Arc<T>` |
/// | [`AnyInstance`], alone, in an `Option` or in a `Vec` | what has the tags, of any type | as for `Arc<T>` |
/// | [`Supplier<T>`](crate::Supplier), alone, in an `Option` or in a `Vec` | a lazy handle for each match | as for `Arc<T>` |
/// | [`OptionalSupplier<T>`](crate::OptionalSupplier), [`ListSupplier<T>`](crate::ListSupplier) | one lazy handle | `None` or empty from `get()` |
/// | [`Lookup`](crate::Lookup) | access to everything | |
/// | [`ShutdownHandle`](crate::ShutdownHandle) | the means to ask for shutdown | |
/// | [`InjectionPoint`](crate::InjectionPoint) | who asks, in a per-point factory | |
/// | a tuple of these, or a struct that derives `Dependency` | each part | |
///
/// A parameter declares its needs apart from taking them, so that mistakes show at `build()`. A new
/// kind is made of existing ones:
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Dependency, Error, Needs, Resolved};
/// # struct Db;
/// struct Replica(Arc<Db>);
///
/// impl Dependency for Replica {
///     fn declare(needs: &mut Needs) {
///         needs.add::<Arc<Db>>().select("db/replica");
///     }
///
///     fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
///         Dependency::take(resolved).map(Self)
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be injected",
    label = "has a parameter of type `{Self}`",
    note = "take a component as `Arc<T>`, not as `T`, `&T` or `Box<T>`; `T` must be `Send + Sync + 'static`",
    note = "other forms are `Option<Arc<T>>`, `Vec<Arc<T>>`, `Supplier<T>`, `Lookup` and `ShutdownHandle`",
    note = "a struct of dependencies needs `#[derive(Dependency)]`"
)]
pub trait Dependency: Sized + Send + 'static {
    /// Says what it needs.
    fn declare(needs: &mut Needs);

    /// Takes what it declared, in the same order. All of it is ready.
    ///
    /// # Errors
    ///
    /// Fails where a factory did not yield what is required.
    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error>;
}

/// Collects what a [`Dependency`] declares.
pub struct Needs {
    list: SmallVec<[Need; 2]>,
    /// Where each parameter's needs end. A parameter is what is added at depth 0.
    ends: SmallVec<[usize; 4]>,
    depth: usize,
    dynamic: bool,
    checks: Vec<KeyCheck>,
    /// The provider as a value, if others can inject it.
    pub(crate) itself: Option<(TypeKey, Value)>,
}

impl Needs {
    pub(crate) fn new() -> Self {
        Self {
            list: SmallVec::new(),
            ends: SmallVec::new(),
            depth: 0,
            dynamic: false,
            checks: Vec::new(),
            itself: None,
        }
    }

    /// Declares all that `D` needs.
    pub fn add<D: Dependency>(&mut self) -> AddedNeeds<'_> {
        self.add_with(D::declare)
    }

    fn add_with(&mut self, declare: fn(&mut Self)) -> AddedNeeds<'_> {
        let from = self.list.len();
        self.depth += 1;
        declare(self);
        self.depth -= 1;
        if self.depth == 0 {
            self.ends.push(self.list.len());
        }
        AddedNeeds(&mut self.list[from..])
    }

    /// Declares a need for a part of the one `T`, such as an entry of the configuration.
    ///
    /// The parameter's selector then does not choose among components. It is the key of that part, and
    /// [`Resolved::take_keyed`] gives it back. If `T` is a [`Component::value`](crate::Component::value),
    /// `check` is run on the key by `build()`.
    pub fn add_keyed<T: Send + Sync + 'static>(
        &mut self,
        check: fn(&T, &Selector) -> Result<(), Problem>,
    ) {
        let verify = move |value: Value, key: &Selector| {
            value.recover().map_or(Ok(()), |value| check(&value, key))
        };
        self.checks.push(KeyCheck {
            need: self.list.len(),
            verify: Box::new(verify),
            digest: None,
        });
        self.push(Need::of::<T>(Cardinality::One).keyed());
    }

    /// Says how to sum up the part that the last [`add_keyed`](Self::add_keyed) asks for. A reload then restarts the
    /// component only if that differs.
    #[doc(hidden)]
    pub fn digest_keyed<T: Send + Sync + 'static>(
        &mut self,
        digest: fn(&T, &Selector) -> Option<u64>,
    ) {
        if let Some(check) = self.checks.last_mut() {
            check.digest = Some(Box::new(move |value, key| digest(&*value.recover()?, key)));
        }
    }

    /// Says what to do if nothing matches the last need, in place of the usual advice.
    #[doc(hidden)]
    pub fn fix_if_missing(&mut self, fix: &'static str) {
        if let Some(last) = self.list.last_mut() {
            *last = last.clone().with_fix(fix);
        }
    }

    pub(crate) fn push(&mut self, need: Need) {
        self.list.push(need);
    }

    pub(crate) fn push_everything(&mut self) {
        self.dynamic = true;
    }

    /// Has all that was declared so far resolved without being activated, and gives the kinds of edge that it had.
    pub(crate) fn make_lazy(&mut self) -> Vec<EdgeKind> {
        let edges = self.list.iter().map(Need::edge_kind).collect();
        AddedNeeds(&mut self.list).edit(Need::for_each_job);
        edges
    }

    pub(crate) fn as_slice(&self) -> &[Need] {
        &self.list
    }

    pub(crate) fn narrow(&mut self, selector: &Selector) {
        AddedNeeds(&mut self.list).select(selector.clone());
    }

    /// Moves what was declared into the parameters of `descriptor`.
    pub(crate) fn describe(&mut self, descriptor: Descriptor) -> Descriptor {
        let mut needs = self.list.drain(..);
        let mut from = 0;
        let lengths = self
            .ends
            .iter()
            .map(|&end| end - std::mem::replace(&mut from, end));
        let descriptor = lengths.fold(descriptor, |it, length| {
            it.with_parameter(needs.by_ref().take(length))
        });
        if self.dynamic {
            descriptor.dynamic()
        } else {
            descriptor
        }
    }

    pub(crate) fn take_checks(&mut self) -> Vec<KeyCheck> {
        std::mem::take(&mut self.checks)
    }
}

impl fmt::Debug for Needs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.fmt(f)
    }
}

/// The needs that one `add` declared, for refining.
#[derive(Debug)]
pub struct AddedNeeds<'a>(&'a mut [Need]);

impl AddedNeeds<'_> {
    /// Narrows them, as [`Component::arg`](crate::Component::arg) does.
    pub fn select(self, selector: impl Into<Selector>) -> Self {
        let selector = selector.into();
        if selector.is_empty() {
            self
        } else {
            self.edit(|need| need.narrowed(selector.clone()))
        }
    }

    /// Names them, for error messages and injection points.
    pub fn name(self, name: &'static str) -> Self {
        self.edit(|need| {
            if need.label().is_none() {
                need.labelled(name)
            } else {
                need
            }
        })
    }

    fn edit(self, edit: impl Fn(Need) -> Need) -> Self {
        self.0
            .iter_mut()
            .for_each(|need| *need = edit(need.clone()));
        self
    }
}

impl<'a> Resolved<'a> {
    /// Takes what [`Needs::add_keyed`] declared, with its key.
    ///
    /// # Errors
    ///
    /// Fails if that is not the next need.
    pub fn take_keyed<T: Send + Sync + 'static>(
        &mut self,
    ) -> Result<(Arc<T>, &'a Selector), Error> {
        self.keyed()
    }
}
