use std::{fmt, marker::PhantomData, sync::Arc};

use init_core::{Cardinality, Need};

use super::RequestScope;
use crate::{
    error::{Error, ErrorKind},
    inject::{Dependency, Metadata, Needs},
    instance::Shareable,
    kernel::{Place, Resolved, Route, ask, mismatch},
};

/// What each kind of supplier is.
struct Handle<T: ?Sized> {
    route: Arc<Route>,
    supplies: PhantomData<fn() -> Arc<T>>,
}

impl<T: ?Sized + Shareable + 'static> Handle<T> {
    fn new(route: Route) -> Self {
        Self {
            route: Arc::new(route),
            supplies: PhantomData,
        }
    }

    fn one(
        &self,
        scope: Option<&RequestScope>,
        cardinality: Cardinality,
    ) -> impl Future<Output = Result<Option<Arc<T>>, Error>> + Send {
        ask(self.route.place.host(), move || {
            self.route.one(self.place_of(scope)?, cardinality)
        })
    }

    fn list(
        &self,
        scope: Option<&RequestScope>,
    ) -> impl Future<Output = Result<Vec<Arc<T>>, Error>> + Send {
        ask(self.route.place.host(), move || {
            self.route.list(self.place_of(scope)?, Dependency::take)
        })
    }

    /// With no `scope`, it asks where the supplier came from.
    fn place_of<'a>(&'a self, scope: Option<&'a RequestScope>) -> Result<Place<'a>, Error> {
        let Some(scope) = scope else {
            return Ok(self.route.place.get());
        };
        let place = scope.place()?;
        if Arc::ptr_eq(place.manager(), self.route.place.get().manager()) {
            Ok(place)
        } else {
            Err(Error::new(
                ErrorKind::NoScope,
                "the request scope belongs to another registry than the supplier",
            ))
        }
    }
}

/// A lazy handle to the one `T`. It activates nothing until [`get`](Self::get), and is cheap to clone.
///
/// A supplier may close a cycle. Outside one, what it supplies stops after its holder, so a draining
/// task or a disposer can use it.
///
/// ```
/// # use init_async::{Component, Instance, Registry};
/// # struct Mailer;
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().register(Component::singleton(|| async { Instance::new(Mailer) })).build()?;
/// let mailer = registry.supply::<Mailer>()?; // nothing has run yet
/// mailer.get().await?;
/// # registry.shutdown().await }
/// ```
pub struct Supplier<T: ?Sized>(Handle<T>);

impl<T: ?Sized + Shareable + 'static> Supplier<T> {
    /// The name, tags and scope of what it would give now, without activating that. With a `Vec<Supplier<T>>`, this
    /// chooses among candidates.
    ///
    /// `None` for a factory's instance, which is not known until the factory has run.
    pub fn metadata(&self) -> Option<Metadata> {
        self.0.route.sole_target().map(|it| Metadata::declared(&it))
    }

    /// Gets the instance, activating it if need be. For an active singleton that this thread has asked for
    /// before, this allocates nothing and, outside a request scope, takes no lock.
    ///
    /// # Errors
    ///
    /// Fails if a provider does, if the component has begun to stop, if it needs a request scope and
    /// the supplier is not from one, or if the provider that awaits this is itself being waited for.
    /// That last check sees only what a provider awaits itself, not what it spawns.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the activation running, and its result is disposed in due course.
    #[expect(
        clippy::manual_async_fn,
        reason = "this way callers can spawn it for any trait object"
    )]
    pub fn get(&self) -> impl Future<Output = Result<Arc<T>, Error>> + Send {
        async move {
            if let Some(cached) = self.0.route.cached() {
                return Ok(cached);
            }
            self.0
                .one(None, Cardinality::One)
                .await?
                .ok_or_else(mismatch::<T>)
        }
    }

    /// Gets the instance for a request scope. This is how a singleton reaches a request-scoped component.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get), and if the scope is closed.
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Arc<T>, Error> {
        self.0
            .one(Some(scope), Cardinality::One)
            .await?
            .ok_or_else(mismatch::<T>)
    }
}

/// A lazy handle to a `T` that may be absent. See [`Supplier`].
pub struct OptionalSupplier<T: ?Sized>(Handle<T>);

impl<T: ?Sized + Shareable + 'static> OptionalSupplier<T> {
    /// Gets the instance, or `None` if nothing matches.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get`].
    pub async fn get(&self) -> Result<Option<Arc<T>>, Error> {
        if let Some(cached) = self.0.route.cached() {
            return Ok(Some(cached));
        }
        self.0.one(None, Cardinality::Optional).await
    }

    /// Like [`get`](Self::get), for a request scope.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get_in`].
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Option<Arc<T>>, Error> {
        self.0.one(Some(scope), Cardinality::Optional).await
    }
}

/// A lazy handle to every `T`. See [`Supplier`].
pub struct ListSupplier<T: ?Sized>(Handle<T>);

impl<T: ?Sized + Shareable + 'static> ListSupplier<T> {
    /// Gets every match, in registration order, activating them concurrently.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get`].
    pub async fn get(&self) -> Result<Vec<Arc<T>>, Error> {
        self.0.list(None).await
    }

    /// Like [`get`](Self::get), for a request scope.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get_in`].
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Vec<Arc<T>>, Error> {
        self.0.list(Some(scope)).await
    }
}

macro_rules! handles {
    ($($name:ident)*) => {$(
        impl<T: ?Sized> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self(Handle { route: self.0.route.clone(), supplies: PhantomData })
            }
        }

        impl<T: ?Sized> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let tags: Vec<_> = self.0.route.need.selector().tags().collect();
                write!(f, "{}<{}>({tags:?})", stringify!($name), std::any::type_name::<T>())
            }
        }
    )*};
}

handles!(Supplier OptionalSupplier ListSupplier);

macro_rules! dependencies {
    ($($ty:ty, $cardinality:ident $(.$refine:ident())?, |$route:ident, $targets:pat_param, $generation:pat_param| $make:expr;)*) => {$(
        impl<T: ?Sized + Shareable + 'static> Dependency for $ty {
            fn declare(needs: &mut Needs) {
                needs.push(Need::of::<T>(Cardinality::$cardinality).lazy()$(.$refine())?);
            }

            fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
                let ($route, $targets) = Route::take::<T>(resolved)?;
                let $generation = resolved.generation;
                Ok($make)
            }
        }
    )*};
}

dependencies! {
    Supplier<T>, One, |route, _, _| Supplier(Handle::new(route));
    OptionalSupplier<T>, Optional, |route, _, _| OptionalSupplier(Handle::new(route));
    ListSupplier<T>, All, |route, _, _| ListSupplier(Handle::new(route));
    Option<Supplier<T>>, Optional.counted(), |route, targets, _| (!targets.is_empty()).then(|| Supplier(Handle::new(route)));
    Vec<Supplier<T>>, All.counted(), |route, targets, generation| targets.iter().map(|id| Supplier(Handle::new(route.to_component(generation, *id)))).collect();
}
