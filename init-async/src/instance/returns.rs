//! The return types that providers and hooks may have.

use init_core::{Tag, Yields};

use super::{Instance, Instances, Raw};
use crate::error::BoxError;

/// What a provider gave, with its type erased.
pub(crate) enum Produced {
    One(Raw),
    Many(Vec<Yield>),
}

pub(crate) struct Yield {
    pub(crate) name: Tag,
    pub(crate) tags: Vec<Tag>,
    pub(crate) raw: Raw,
}

impl Produced {
    pub(crate) const NOTHING: Self = Self::Many(Vec::new());
}

mod sealed {
    /// Users can neither name nor make this, so they cannot implement the trait that returns it.
    #[allow(missing_debug_implementations)]
    pub struct Erased(pub(crate) Result<super::Produced, super::BoxError>);

    pub trait Sealed {}
}

use sealed::{Erased, Sealed};

/// What a provider may return: an [`Instance`], an `Option` of one, [`Instances`], or a `Result` of
/// any of these whose error converts into a [`BoxError`]. It is sealed.
///
/// `None` means that there is no such value: a request for an `Option` or a list goes without, and
/// one for an `Arc` fails.
#[diagnostic::on_unimplemented(
    message = "a provider cannot return `{Self}`",
    label = "must return `Instance<T>` or `Result<Instance<T>, E>`",
    note = "wrap the value: `Instance::new(value)`, or `Instance::from_arc(arc)` for an `Arc` or a trait object",
    note = "`E` must convert into `Box<dyn Error + Send + Sync>`",
    note = "a function that provides nothing is registered with `Component::action`, if it ends",
    note = "a loop or a server's future is a task: return `Instance::new(()).with_task(|_, stop| ..)`"
)]
pub trait IntoInstance: Sized {
    /// The type that the component provides.
    type Value: ?Sized + Send + Sync + 'static;

    #[doc(hidden)]
    const YIELDS: Yields = Yields::One;

    #[doc(hidden)]
    fn erase(self) -> Erased;
}

impl<T: ?Sized + Send + Sync + 'static> IntoInstance for Instance<T> {
    type Value = T;

    #[inline]
    fn erase(self) -> Erased {
        Erased(Ok(Produced::One(self.raw)))
    }
}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + Send + Sync + 'static> IntoInstance for Option<Instance<T>> {
    type Value = T;

    fn erase(self) -> Erased {
        self.map_or(Erased(Ok(Produced::NOTHING)), Instance::erase)
    }
}

impl<T: ?Sized + Send + Sync + 'static> IntoInstance for Instances<T> {
    type Value = T;
    const YIELDS: Yields = Yields::Many;

    fn erase(self) -> Erased {
        Erased(Ok(Produced::Many(self.members)))
    }
}

#[diagnostic::do_not_recommend]
impl<I: IntoInstance, E: Into<BoxError>> IntoInstance for Result<I, E> {
    type Value = I::Value;
    const YIELDS: Yields = I::YIELDS;

    #[inline]
    fn erase(self) -> Erased {
        self.map_or_else(|error| Erased(Err(error.into())), I::erase)
    }
}

/// `Send + Sync`, as every component's type must be. All such types implement it, and it is there for its error message.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a component, since it is not `Send + Sync`",
    label = "cannot be shared between threads",
    note = "a contract must say that it is, as in `trait Store: Send + Sync`",
    note = "in a struct, use `Arc` for `Rc`, and a `Mutex` or an atomic for a `RefCell` or `Cell`"
)]
pub trait Shareable: Send + Sync {}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + Send + Sync> Shareable for T {}

/// Any future. It is there for its error message.
#[diagnostic::on_unimplemented(
    message = "this function is not `async`: it returns `{Self}`",
    label = "must return a future",
    note = "write `async fn`, or `|| async {{ .. }}` for a closure",
    note = "`#[component]` and `Component::mapped` take plain functions"
)]
pub trait Asynchronous: Future<Output = Self::Awaited> {
    /// What it gives.
    type Awaited;
}

#[diagnostic::do_not_recommend]
impl<F: Future> Asynchronous for F {
    type Awaited = F::Output;
}

/// What an action, task, disposer or health check may return: `()`, or a `Result<(), E>` whose
/// error converts into a [`BoxError`]. It is sealed.
#[diagnostic::on_unimplemented(
    message = "an action, task, disposer or check cannot return `{Self}`",
    label = "must return `()` or `Result<(), E>`",
    note = "end the last expression with `;`, or map its value away with `.map(drop)`",
    note = "`E` must convert into `Box<dyn Error + Send + Sync>`"
)]
pub trait Completion: Sealed {
    /// The same, as a `Result`.
    ///
    /// # Errors
    ///
    /// Returns the error that `self` holds.
    fn into_result(self) -> Result<(), BoxError>;
}

impl Sealed for () {}

impl Completion for () {
    fn into_result(self) -> Result<(), BoxError> {
        Ok(())
    }
}

impl<E> Sealed for Result<(), E> {}

#[diagnostic::do_not_recommend]
impl<E: Into<BoxError>> Completion for Result<(), E> {
    fn into_result(self) -> Result<(), BoxError> {
        self.map_err(Into::into)
    }
}
