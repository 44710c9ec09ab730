use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use init_core::{ComponentId, Selector};

use super::{RequestScope, changes, inspections};
use crate::{
    error::Error,
    inject::{Dependency, Needs},
    kernel::{self, OwnedPlace, Place, Resolved, ScopeManager},
};

/// A constant, so that other crates can see that it is empty.
pub(crate) const EVERYTHING: &Selector = &Selector::new();

/// The methods that `Registry`, `Lookup` and `RequestScope` share. The type supplies `place`,
/// `manager` and `selector`.
macro_rules! lookups {
    () => {
        /// Gets the one `T`, activating it and its dependencies if need be.
        ///
        /// For an active singleton that this thread has asked for before, this allocates nothing and, outside a
        /// request scope, takes no lock.
        ///
        /// # Errors
        ///
        /// Fails if nothing matches, several do and none is primary, a provider fails, or the
        /// component has begun to stop. A failure is not kept: the next lookup tries again.
        ///
        /// # Cancel safety
        ///
        /// An activation belongs to the registry. Dropping the future leaves it running, and its
        /// result is disposed in due course.
        #[allow(
            clippy::manual_async_fn,
            reason = "this way callers can spawn it for any trait object"
        )]
        pub fn get<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> impl Future<Output = Result<std::sync::Arc<T>, Error>> + Send {
            async move {
                if let Some(cached) = self.place()?.cached(self.selector()) {
                    return Ok(cached);
                }
                let fetch = || {
                    self.place()?
                        .one(self.selector(), init_core::Cardinality::One)
                };
                $crate::kernel::ask(&self.manager().host, fetch)
                    .await?
                    .ok_or_else($crate::kernel::mismatch::<T>)
            }
        }

        /// Like [`get`](Self::get), but `None` if nothing matches.
        ///
        /// # Errors
        ///
        /// As for `get`. A provider that fails is still an error.
        pub async fn first<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> Result<Option<std::sync::Arc<T>>, Error> {
            if let Some(cached) = self.place()?.cached(self.selector()) {
                return Ok(Some(cached));
            }
            let fetch = || {
                self.place()?
                    .one(self.selector(), init_core::Cardinality::Optional)
            };
            $crate::kernel::ask(&self.manager().host, fetch).await
        }

        /// Like [`get`](Self::get), but with what `default` makes if nothing matches.
        ///
        /// ```
        /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
        /// let registry = init_async::Registry::builder().build()?;
        /// assert_eq!(*registry.get_or_else(|| std::sync::Arc::new(8080)).await?, 8080);
        /// # Ok(()) }
        /// ```
        ///
        /// # Errors
        ///
        /// As for [`first`](Self::first).
        pub async fn get_or_else<T: ?Sized + $crate::Shareable + 'static>(
            &self,
            default: impl FnOnce() -> std::sync::Arc<T>,
        ) -> Result<std::sync::Arc<T>, Error> {
            Ok(self.first().await?.unwrap_or_else(default))
        }

        /// Gets every `T`, in registration order, activating them concurrently.
        ///
        /// # Errors
        ///
        /// Fails if any of them does.
        pub async fn all<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> Result<Vec<std::sync::Arc<T>>, Error> {
            self.construct().await
        }

        /// A lazy [`get`](Self::get). It activates nothing.
        ///
        /// # Errors
        ///
        /// Fails if nothing matches, or several do and none is primary.
        pub fn supply<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> Result<$crate::Supplier<T>, Error> {
            self.fetch()?.now()
        }

        /// A lazy [`first`](Self::first).
        ///
        /// # Errors
        ///
        /// Fails if several match and none is primary.
        pub fn supply_first<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> Result<$crate::OptionalSupplier<T>, Error> {
            self.fetch()?.now()
        }

        /// A lazy [`all`](Self::all).
        ///
        /// # Errors
        ///
        /// Fails only on a closed request scope.
        pub fn supply_all<T: ?Sized + $crate::Shareable + 'static>(
            &self,
        ) -> Result<$crate::ListSupplier<T>, Error> {
            self.fetch()?.now()
        }

        /// Makes anything that could be a provider's parameter, such as a struct that derives
        /// [`Dependency`](trait@crate::Dependency) and was never registered.
        ///
        /// # Errors
        ///
        /// Lists everything that is lacking, with the nearest things available, and then activates
        /// nothing. Otherwise as for [`get`](Self::get).
        pub async fn construct<D: $crate::Dependency>(&self) -> Result<D, Error> {
            $crate::kernel::ask(&self.manager().host, || self.fetch()).await
        }

        /// Calls an async function with its parameters injected, and gives what it returns.
        ///
        /// # Errors
        ///
        /// As for [`construct`](Self::construct).
        pub async fn invoke<F, Args, Fut>(&self, function: F) -> Result<Fut::Output, Error>
        where
            // Named, since with `F::Output` a caller that injects a trait object could not be spawned.
            F: $crate::Invocable<Args, Output = Fut>,
            Fut: Future,
            Args: $crate::Dependency,
        {
            let arguments = self.construct().await?;
            Ok(function.call(arguments).await)
        }

        fn fetch<D: $crate::Dependency>(&self) -> Result<$crate::kernel::Fetch<D>, Error> {
            let mut needs = $crate::Needs::new();
            needs.add::<D>();
            needs.narrow(self.selector());
            self.place()?.several(needs.as_slice(), D::take)
        }
    };
}

pub(crate) use lookups;

/// Access to any component, for code that learns only at run time what it needs.
///
/// As a parameter it counts as a supplier of everything: its component stops before all that does
/// not depend on it. Prefer ordinary parameters, which `build()` can check. A `Lookup` does not keep
/// the registry running.
#[derive(Clone)]
pub struct Lookup {
    place: OwnedPlace,
    selector: Selector,
    holder: Option<ComponentId>,
}

impl Lookup {
    pub(crate) fn new(place: OwnedPlace) -> Self {
        Self {
            place,
            selector: Selector::new(),
            holder: None,
        }
    }

    #[inline]
    fn place(&self) -> Result<Place<'_>, Error> {
        Ok(self.place.get())
    }

    #[inline]
    fn selector(&self) -> &Selector {
        &self.selector
    }

    lookups!();

    /// Narrows its lookups further, to what `selector` picks.
    pub fn select(&self, selector: impl Into<Selector>) -> Lookup {
        Self {
            selector: self.selector.clone().and(selector),
            place: self.place.clone(),
            holder: self.holder,
        }
    }

    /// Opens a request scope. A component can do so until it has drained, also during shutdown.
    ///
    /// # Errors
    ///
    /// Fails after that.
    pub fn open_request(&self) -> Result<RequestScope, Error> {
        self.place
            .get()
            .manager()
            .open_request(self.holder)
            .map(RequestScope::new)
    }

    pub(super) fn manager(&self) -> &Arc<ScopeManager> {
        self.place.get().manager()
    }

    inspections!();
    changes!();

    /// For a server's task that has been told to stop, and accepts no more: lets the tasks of the instance that
    /// replaces it begin, while it goes on to drain its connections. Outside a task it does nothing.
    pub fn make_way(&self) {
        kernel::make_way();
    }

    /// For the same task: completes when it must cut the connections that are left.
    ///
    /// That is at the [retire timeout](crate::Builder::retire_timeout) if a change has replaced its instance. In a
    /// shutdown, a `stop` or an exclusive restart others wait for it, and it has only `drain_timeout`.
    pub async fn out_of_time(&self, drain_timeout: Option<Duration>) {
        kernel::out_of_time(drain_timeout).await;
    }

    /// Whether the program has set a retire timeout.
    #[doc(hidden)]
    pub fn has_retire_timeout(&self) -> bool {
        self.place.host().clock.limits.chosen_retire.is_some()
    }

    /// Offers `thing`, such as a listening socket, to the instance that a restart makes in the place of this
    /// `Lookup`'s holder. The offer stands for as long as the holder keeps the `Arc`.
    pub fn hand_down<T: Send + Sync + 'static>(&self, thing: &Arc<T>) {
        let thing = Arc::downgrade(thing) as Weak<_>;
        let mut ledger = self.place.host().changes.lock();
        ledger
            .offered
            .retain(|(_, earlier)| earlier.strong_count() > 0 && !earlier.ptr_eq(&thing));
        ledger
            .offered
            .extend(self.holder.map(|holder| (holder, thing)));
    }

    /// For a provider that a restart runs: what its predecessor has [handed down](Self::hand_down).
    pub fn inherited<T: Send + Sync + 'static>(&self) -> Vec<Arc<T>> {
        let all = self.place.host().changes.lock().inheritance.clone();
        all.into_iter()
            .filter(|(id, _)| Some(*id) == self.holder)
            .filter_map(|(_, it)| it.downcast().ok())
            .collect()
    }

    /// Like [`hand_down`](Self::hand_down), but to every provider of a change that renews or removes the holder.
    #[doc(hidden)]
    pub fn leave_behind<T: Send + Sync + 'static>(&self, thing: &Arc<T>) {
        let thing = Arc::downgrade(thing) as Weak<_>;
        let mut ledger = self.place.host().changes.lock();
        let offered = &mut ledger.offered_to_all;
        offered.retain(|(_, earlier)| earlier.strong_count() > 0);
        offered.extend(self.holder.map(|holder| (holder, thing)));
    }

    /// What the components that the change under way renews or removes have [left behind](Self::leave_behind).
    #[doc(hidden)]
    pub fn left_behind<T: Send + Sync + 'static>(&self) -> Vec<Arc<T>> {
        let all = self.place.host().changes.lock().left_behind.clone();
        all.into_iter()
            .filter_map(|it| it.downcast().ok())
            .collect()
    }
}

impl Dependency for Lookup {
    fn declare(needs: &mut Needs) {
        needs.push_everything();
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(Self {
            holder: resolved.question.asker,
            ..Self::new(Place::of(resolved).owned())
        })
    }
}

impl fmt::Debug for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup")
            .field("selector", &self.selector)
            .field("in_request", &self.place.get().is_request())
            .finish_non_exhaustive()
    }
}
