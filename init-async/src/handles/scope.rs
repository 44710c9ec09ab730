use std::{fmt, ops::Deref, sync::Arc};

use init_core::{Cardinality, Need, Selector, TypeKey};

use tokio_util::sync::CancellationToken;

use super::{EVERYTHING, Lookup, lookups};
use crate::{
    error::Error,
    instance::{Outcome, Value},
    kernel::{Giving, Place, Request, ScopeManager, Use, begin_on_open},
};

/// One unit of work, such as a request or a job, with its own instance of each
/// [request-scoped](crate::Component::request) component.
///
/// Clones are handles to the same scope. If the last is dropped before the scope is closed, it is
/// disposed in the background as [`Outcome::Dropped`].
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Component, Instance, Registry};
/// struct User(&'static str);
/// struct Greeting(String);
///
/// async fn greeting(user: Arc<User>) -> Instance<Greeting> {
///     Instance::new(Greeting(format!("hello, {}", user.0)))
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder()
///     .register(Component::given::<User>())
///     .register(Component::request(greeting))
///     .build()?;
///
/// let scope = registry.open_request()?.with(User("admin"))?;
/// assert_eq!(scope.get::<Greeting>().await?.0, "hello, admin");
/// scope.close().await?;
/// # registry.shutdown().await }
/// ```
#[must_use = "a scope that is not closed is disposed as dropped"]
pub struct RequestScope(Arc<Request>);

impl RequestScope {
    pub(crate) fn new(scope: Arc<Request>) -> Self {
        begin_on_open(&scope);
        Self(scope)
    }

    #[inline]
    pub(super) fn place(&self) -> Result<Place<'_>, Error> {
        self.0.check_open().map(|()| Place::Request(&self.0))
    }

    fn manager(&self) -> &Arc<ScopeManager> {
        &self.0.manager
    }

    #[inline]
    fn selector(&self) -> &Selector {
        EVERYTHING
    }

    /// Gives the scope its value of a type declared with [`Component::given`](crate::Component::given).
    ///
    /// # Errors
    ///
    /// Fails if the type was not declared, or if this scope has already been given or asked for it.
    pub fn with<T: Send + Sync + 'static>(self, value: T) -> Result<Self, Error> {
        self.give(TypeKey::of::<T>(), Value::new(value), Giving::Once)
            .map(|()| self)
    }

    /// Like [`with`](Self::with), but it also takes the place of an earlier value. Instances that have been
    /// made keep the one that they were given.
    ///
    /// # Errors
    ///
    /// Fails if the type was not declared, or the scope is closed. It also refuses another key once the scope has
    /// asked for a [keyed](crate::Component::per) instance, since it keeps those of the first.
    pub fn renew<T: Send + Sync + 'static>(&self, value: T) -> Result<(), Error> {
        let ty = TypeKey::of::<T>();
        let is_same_key = self
            .0
            .key_store(ty)
            .is_some_and(|store| store.key.equals(&value));
        self.give(
            ty,
            Value::new(value),
            if is_same_key {
                Giving::SameKey
            } else {
                Giving::Anew
            },
        )
    }

    fn give(&self, ty: TypeKey, value: Value, giving: Giving) -> Result<(), Error> {
        self.0.give(ty, value, giving)?;
        begin_on_open(&self.0);
        Ok(())
    }

    /// Whether an [`on_open`](crate::Component::on_open) component is waiting for a given value.
    #[doc(hidden)]
    pub fn awaits_values(&self) -> bool {
        begin_on_open(&self.0)
    }

    lookups!();

    /// Lookups in this scope, narrowed to what `selector` picks.
    pub fn select(&self, selector: impl Into<Selector>) -> Lookup {
        Lookup::new(Place::Request(&self.0).owned()).select(selector)
    }

    /// Closes the scope as [`Outcome::Succeeded`]. See [`close_as`](Self::close_as).
    ///
    /// # Errors
    ///
    /// As for `close_as`. `Ok` means that every disposer was told of success, and none failed.
    pub async fn close(&self) -> Result<(), Error> {
        self.0.close(Outcome::Succeeded).await
    }

    /// Waits for [guards](Self::keep_open) and activations in flight, then disposes all that the
    /// scope owns, dependents first. After a disposer fails, later layers are told [`Outcome::Failed`].
    ///
    /// The first call decides the outcome, and every caller waits for the one closing.
    ///
    /// # Errors
    ///
    /// Returns the first error of a disposer, with the others [related](Error::related). Closing as
    /// succeeded also fails if the scope was closed otherwise, by a shutdown, say.
    ///
    /// # Cancel safety
    ///
    /// Once polled, the closing goes on if the future is dropped.
    pub async fn close_as(&self, outcome: Outcome) -> Result<(), Error> {
        self.0.close(outcome).await
    }

    /// Disposes the request-scoped `T` now, as succeeded, after all in the scope that depends on it.
    /// The rest of the scope stays open. This commits a transaction before a response is streamed.
    ///
    /// # Errors
    ///
    /// Fails if a disposer does, and then so will [`close`](Self::close).
    pub async fn finish<T: ?Sized + 'static>(&self) -> Result<(), Error> {
        self.0.finish(&Need::of::<T>(Cardinality::One)).await
    }

    /// Keeps the scope open, for spawned work or an upgraded connection, until the guard is dropped.
    ///
    /// Closing waits for guards, so drop yours first, or close [through it](KeepOpen::close). A shutdown
    /// waits for them up to the dispose timeout.
    pub fn keep_open(&self) -> KeepOpen {
        self.0.add_guard();
        KeepOpen(self.clone())
    }

    /// Keeps the singletons and keyed instances that it has used alive after it has closed, until the guard is dropped.
    ///
    /// This is for an upgraded connection. What the scope owns is disposed as usual.
    pub fn keep_in_use(&self) -> InUse {
        InUse(self.0.add_use())
    }

    /// A token that is cancelled once a change has replaced something that it has used, or is about to stop it, or its
    /// key has been evicted. Work that lasts should then end soon, and begin again in a new scope.
    pub fn replaced(&self) -> CancellationToken {
        self.0.replaced()
    }

    /// Completes when a change or the shutdown can wait for it no longer. Drop its work then: the scope is about to be
    /// closed as dropped, and what it uses to be disposed. The future does not keep the scope open.
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe.
    pub fn cut(&self) -> impl Future<Output = ()> + Send + use<> {
        let request = self.0.clone();
        async move { request.cut().await }
    }

    /// Whether closing would have to wait for a [guard](Self::keep_open).
    pub fn is_kept_open(&self) -> bool {
        self.0.is_guarded()
    }

    /// Whether it owns an instance with a disposer or a task, so that closing it may fail.
    #[doc(hidden)]
    pub fn has_disposers(&self) -> bool {
        self.0.has_disposers()
    }

    /// Whether only singletons provide a `T`, so that looking one up needs nothing that the scope is given.
    #[doc(hidden)]
    pub fn is_singleton<T: ?Sized + 'static>(&self) -> bool {
        let generation = Place::Request(&self.0).generation();
        let providers = generation.plan.providers(TypeKey::of::<T>());
        providers
            .iter()
            .all(|&id| generation.descriptor(id).scope().is_singleton())
    }

    /// How it has been asked to close, if it has. A disposer may still fail.
    pub fn closed_as(&self) -> Option<Outcome> {
        self.0.outcome()
    }

    /// Whether it is a scope of the registry that `lookup` reaches.
    pub fn belongs_to(&self, lookup: &Lookup) -> bool {
        Arc::ptr_eq(&self.0.manager, lookup.manager())
    }
}

impl Clone for RequestScope {
    fn clone(&self) -> Self {
        self.0.add_handle();
        Self(self.0.clone())
    }
}

impl Drop for RequestScope {
    fn drop(&mut self) {
        self.0.remove_handle();
    }
}

impl fmt::Debug for RequestScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestScope")
            .field("open", &self.0.is_open())
            .finish_non_exhaustive()
    }
}

/// Keeps what a [`RequestScope`] has used alive. See [`keep_in_use`](RequestScope::keep_in_use).
#[must_use = "the instances are kept only while the guard lives"]
pub struct InUse(#[expect(dead_code, reason = "it acts when it is dropped")] Use);

impl fmt::Debug for InUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("InUse")
    }
}

/// Keeps a [`RequestScope`] open, and derefs to it.
#[derive(Debug)]
#[must_use = "the scope is kept open only while the guard lives"]
pub struct KeepOpen(RequestScope);

impl KeepOpen {
    /// Gives the guard up, and [closes](RequestScope::close) the scope, which would otherwise wait for it.
    ///
    /// # Errors
    ///
    /// As for [`RequestScope::close_as`].
    pub async fn close(self) -> Result<(), Error> {
        self.close_as(Outcome::Succeeded).await
    }

    /// Gives the guard up, and closes the scope as `outcome`.
    ///
    /// # Errors
    ///
    /// As for [`RequestScope::close_as`].
    pub async fn close_as(self, outcome: Outcome) -> Result<(), Error> {
        let scope = self.0.clone();
        drop(self);
        scope.close_as(outcome).await
    }
}

impl Deref for KeepOpen {
    type Target = RequestScope;

    fn deref(&self) -> &RequestScope {
        &self.0
    }
}

impl Drop for KeepOpen {
    fn drop(&mut self) {
        self.0.0.remove_guard();
    }
}
