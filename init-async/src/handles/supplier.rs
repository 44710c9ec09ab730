use std::{fmt, marker::PhantomData, sync::Arc};

use init_core::{Cardinality, Need};

use super::RequestScope;
use crate::{
    error::{Error, ErrorKind},
    inject::{Dependency, Needs},
    kernel::{
        Hot, Place, Resolved, Route,
        single::{self, Rest},
    },
};

struct Single<T: ?Sized> {
    route: Route,
    hot: Hot<T>,
}

impl<T: ?Sized + Send + Sync + 'static> Single<T> {
    fn new(route: Route) -> Arc<Self> {
        Arc::new(Self { route, hot: Hot::default() })
    }

    /// With no `place`, it asks where the supplier came from.
    #[inline(always)]
    fn begin(&self, place: Option<Place<'_>>, cardinality: Cardinality) -> Result<Arc<T>, Rest> {
        match self.hot.get(self.route.origin.core.epoch()) {
            Some(value) => Ok(value),
            None => {
                std::hint::cold_path();
                self.route.single(place.unwrap_or_else(|| self.route.origin.place()), cardinality, &self.hot)
            }
        }
    }

    async fn optional(&self, place: Option<Place<'_>>) -> Result<Option<Arc<T>>, Error> {
        match self.begin(place, Cardinality::Optional) {
            Ok(value) => Ok(Some(value)),
            Err(rest) => single::optional(rest.await),
        }
    }
}

fn in_scope<'a>(route: &Route, scope: &'a RequestScope) -> Result<Place<'a>, Error> {
    let place = scope.place()?;
    if Arc::ptr_eq(place.core, &route.origin.core) {
        Ok(place)
    } else {
        Err(Error::new(ErrorKind::NoScope, "the request scope belongs to another registry than the supplier"))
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
pub struct Supplier<T: ?Sized>(Arc<Single<T>>);

impl<T: ?Sized + Send + Sync + 'static> Supplier<T> {
    /// Gets the instance, activating it if need be. For an active singleton this takes no lock and
    /// allocates nothing.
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
    #[inline]
    pub fn get(&self) -> impl Future<Output = Result<Arc<T>, Error>> + Send {
        single::required(
            #[inline(always)]
            move || self.0.begin(None, Cardinality::One),
        )
    }

    /// Gets the instance for a request scope. This is how a singleton reaches a request-scoped component.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get), and if the scope is closed.
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Arc<T>, Error> {
        let place = in_scope(&self.0.route, scope)?;
        single::required(|| self.0.begin(Some(place), Cardinality::One)).await
    }
}

/// A lazy handle to a `T` that may be absent. See [`Supplier`].
pub struct OptionalSupplier<T: ?Sized>(Arc<Single<T>>);

impl<T: ?Sized + Send + Sync + 'static> OptionalSupplier<T> {
    /// Gets the instance, or `None` if nothing matches.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get`].
    pub async fn get(&self) -> Result<Option<Arc<T>>, Error> {
        self.0.optional(None).await
    }

    /// Like [`get`](Self::get), for a request scope.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get_in`].
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Option<Arc<T>>, Error> {
        self.0.optional(Some(in_scope(&self.0.route, scope)?)).await
    }
}

/// A lazy handle to every `T`. See [`Supplier`].
pub struct ListSupplier<T: ?Sized>(Arc<ListRoute<T>>);

struct ListRoute<T: ?Sized> {
    route: Route,
    supplies: PhantomData<fn() -> Arc<T>>,
}

impl<T: ?Sized + Send + Sync + 'static> ListSupplier<T> {
    /// Gets every match, in registration order, activating them concurrently.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get`].
    pub async fn get(&self) -> Result<Vec<Arc<T>>, Error> {
        self.0.route.list(self.0.route.origin.place(), Dependency::take)?.finish().await
    }

    /// Like [`get`](Self::get), for a request scope.
    ///
    /// # Errors
    ///
    /// As for [`Supplier::get_in`].
    pub async fn get_in(&self, scope: &RequestScope) -> Result<Vec<Arc<T>>, Error> {
        self.0.route.list(in_scope(&self.0.route, scope)?, Dependency::take)?.finish().await
    }
}

macro_rules! handles {
    ($($name:ident)*) => {$(
        impl<T: ?Sized> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<T: ?Sized> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let tags: Vec<_> = self.0.route.need().selector().tags().collect();
                write!(f, "{}<{}>({tags:?})", stringify!($name), std::any::type_name::<T>())
            }
        }
    )*};
}

handles!(Supplier OptionalSupplier ListSupplier);

macro_rules! dependencies {
    ($($ty:ty, $cardinality:ident $(.$refine:ident())?, |$route:ident, $targets:pat_param| $make:expr;)*) => {$(
        impl<T: ?Sized + Send + Sync + 'static> Dependency for $ty {
            fn declare(needs: &mut Needs) {
                needs.push(Need::of::<T>(Cardinality::$cardinality).lazy()$(.$refine())?);
            }

            fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
                let ($route, $targets) = resolved.route::<T>()?;
                Ok($make)
            }
        }
    )*};
}

dependencies! {
    Supplier<T>, One, |route, _| Supplier(Single::new(route));
    OptionalSupplier<T>, Optional, |route, _| OptionalSupplier(Single::new(route));
    ListSupplier<T>, All, |route, _| ListSupplier(Arc::new(ListRoute { route, supplies: PhantomData }));
    Option<Supplier<T>>, Optional.counted(), |route, targets| (!targets.is_empty()).then(|| Supplier(Single::new(route)));
    Vec<Supplier<T>>, All.counted(), |route, targets| targets.iter().map(|id| Supplier(Single::new(route.to_component(*id)))).collect();
}
