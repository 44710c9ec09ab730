use std::{fmt, sync::Arc};

use init_core::{InjectionPoint, Selector, Tag, TypeKey};

use crate::{
    component::Component,
    error::Error,
    handles::{EVERYTHING, Lookup, RequestScope, ShutdownHandle, changes, inspections, lookups},
    inspect::{warn_if_idle, warn_of_jobs_cut_short},
    kernel::{Host, Lifecycle, Place, ScopeManager},
    rt, signals,
};

/// A validated set of components, and their instances. Clones are handles to the same registry.
///
/// End it with [`shutdown`](Self::shutdown) or [`run`](Self::run). Dropping the last handle without
/// that warns and disposes in the background, which a runtime that is ending will not wait for.
///
/// It needs a Tokio runtime with timers enabled, except to be built. Its singletons, their tasks and the
/// shutdown run on the runtime that it was started on or, before the start, built on, whichever runtime asks.
#[derive(Clone)]
pub struct Registry {
    lifecycle: Arc<Lifecycle>,
}

/// Starting and stopping.
impl Registry {
    pub(crate) fn new(lifecycle: Lifecycle) -> Self {
        Self {
            lifecycle: Arc::new(lifecycle),
        }
    }

    fn manager(&self) -> &Arc<ScopeManager> {
        &self.lifecycle.manager
    }

    fn host(&self) -> &Host {
        self.lifecycle.host()
    }

    /// Activates the eager components and runs the actions. Independent providers run concurrently,
    /// each from the moment that its own dependencies are ready. Calling it twice is one start.
    ///
    /// # Errors
    ///
    /// After a failure, all that was built is disposed, and then the first cause is returned with
    /// later errors [related](Error::related). If shutdown was asked for first, the error is
    /// [`ShuttingDown`](crate::ErrorKind::ShuttingDown).
    ///
    /// # Cancel safety
    ///
    /// Once polled, the start goes on if the future is dropped.
    pub async fn start(&self) -> Result<(), Error> {
        self.lifecycle.start().await
    }

    /// Stops everything, layer by layer: first, concurrently, all that nothing depends on.
    ///
    /// There is one shutdown, and every caller gets its outcome. Called from inside a provider, task
    /// or disposer, which the shutdown would wait for, it only asks and returns `Ok`.
    ///
    /// # Errors
    ///
    /// Returns the failure that caused the shutdown, if one did, and the error of every task and
    /// disposer that failed, panicked or ran out of time.
    ///
    /// # Cancel safety
    ///
    /// Once polled, the shutdown goes on if the future is dropped.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.lifecycle.shutdown().await
    }

    /// Listens for ctrl-c and SIGTERM, starts if need be, and returns when the registry has stopped.
    ///
    /// A signal, also during the start, is an orderly stop. A second one, at least half a second
    /// later, prints what is still stopping and exits with 128 plus its number. That holds after this has
    /// returned too, and once the runtime is ending, as while it waits for a blocking job, any signal exits.
    /// Only this and [`run_once`](Self::run_once) touch signals.
    ///
    /// If there is no `tracing` subscriber, the crate's warnings and errors go to standard error while this runs, along
    /// with those of `build()`. One of them says so if the start has left nothing running.
    ///
    /// # Errors
    ///
    /// As for [`shutdown`](Self::shutdown): a failed start or task is returned here.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the registry as it is. Signals cannot be given their default action back, so they
    /// are still obeyed while no other call is under way: the first stops the registry, and a second exits.
    pub async fn run(&self) -> Result<(), Error> {
        let _printing = self.print_unheard();
        let mut listening = signals::listen(&self.lifecycle.manager)?;
        self.lifecycle.begin_start();
        let meanwhile = async {
            if self.started().await.is_ok() {
                warn_if_idle(self.host());
            }
            listening.reload_on_hangups().await
        };
        let Ok(outcome) = rt::unless(self.lifecycle.stopped(), meanwhile).await;
        outcome
    }

    /// Like [`run`](Self::run), but it shuts down as soon as it has started. This is for a program of
    /// [actions](Component::action), such as a migration command. It does not wait for a consumer or a schedule, and
    /// warns of one.
    ///
    /// # Errors
    ///
    /// As for `run`. If a signal comes before the actions have finished, the error is
    /// [`ShuttingDown`](crate::ErrorKind::ShuttingDown), so that the program does not pass for a success.
    pub async fn run_once(&self) -> Result<(), Error> {
        let _printing = self.print_unheard();
        let _listening = signals::listen(&self.lifecycle.manager)?;
        match self.start().await {
            Ok(()) => {
                warn_of_jobs_cut_short(self.host());
                self.shutdown().await
            }
            Err(error) => self.stopped().await.and(Err(error)),
        }
    }

    /// An outermost component may install a subscriber, which should then get what `build()` has logged.
    fn print_unheard(&self) -> rt::Printing {
        let plan = self.host().generation().plan.clone();
        rt::Printing::begin(plan.components().any(|(_, it)| it.is_outermost()))
    }

    /// Waits until someone else's start has completed. A late caller gets the result at once.
    ///
    /// # Errors
    ///
    /// Fails as soon as the start has failed, or shutdown has been asked for before it completed.
    pub async fn started(&self) -> Result<(), Error> {
        self.lifecycle.started().await
    }

    /// Waits until the registry has stopped, without asking for that. A late caller gets the outcome at once.
    ///
    /// # Errors
    ///
    /// As for [`shutdown`](Self::shutdown).
    pub async fn stopped(&self) -> Result<(), Error> {
        self.lifecycle.stopped().await
    }

    /// A handle that can ask for shutdown, and does not keep the registry running.
    pub fn shutdown_handle(&self) -> ShutdownHandle {
        ShutdownHandle(self.lifecycle.manager.clone())
    }
}

/// Lookups. They work before the start too.
impl Registry {
    #[inline]
    fn place(&self) -> Result<Place<'_>, Error> {
        Ok(Place::Registry(&self.lifecycle.manager))
    }

    #[inline]
    fn selector(&self) -> &Selector {
        EVERYTHING
    }

    lookups!();

    /// The same lookups, narrowed to what `selector` picks.
    pub fn select(&self, selector: impl Into<Selector>) -> Lookup {
        Lookup::from(self).select(selector)
    }

    /// Opens a request scope, at a cost that does not depend on the size of the registry.
    ///
    /// # Errors
    ///
    /// Fails once a shutdown has begun to wait for the open ones.
    pub fn open_request(&self) -> Result<RequestScope, Error> {
        self.lifecycle
            .manager
            .open_request(None)
            .map(RequestScope::new)
    }
}

/// Changing it while it runs.
impl Registry {
    changes!();
}

/// Edits of the wiring that leave all instances as they are. Each is validated like a `build()`, and applies whole or not at all. Later
/// lookups and injections see it, through existing suppliers too; instances keep what they were given.
impl Registry {
    /// Replaces a component as [`Builder::replace`](crate::Builder::replace) does. The replacement
    /// is activated on first use, also if it is eager and the start is over.
    ///
    /// # Errors
    ///
    /// Fails if the result is not valid, or the component is a singleton or keyed one that is already active. For
    /// that there is [`restart_with`](Self::restart_with).
    pub fn replace<T: ?Sized>(
        &self,
        selector: impl Into<Selector>,
        component: Component<T>,
    ) -> Result<(), Error> {
        let selector = selector.into();
        let mut definitions = Vec::new();
        let descriptor = component.into_parts().enlist(&mut definitions);
        self.lifecycle.revise(&definitions, |configuration, base| {
            configuration.replace(selector.clone(), descriptor.clone().offset_tokens(base))
        })
    }

    /// Makes the named component the one that a request for a single `T` gets.
    ///
    /// ```
    /// # use init_async::{Component, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder()
    ///     .register(Component::value(1_u8).name("blue").primary())
    ///     .register(Component::value(2_u8).name("green"))
    ///     .build()?;
    /// let supplier = registry.supply::<u8>()?;
    /// registry.set_primary::<u8>("green")?;
    /// assert_eq!(*supplier.get().await?, 2);
    /// # registry.shutdown().await }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if no component of that name provides `T`, or the result is not valid.
    pub fn set_primary<T: ?Sized + 'static>(&self, name: impl Into<Tag>) -> Result<(), Error> {
        let name = name.into();
        self.lifecycle.revise(&[], |configuration, _| {
            configuration.set_primary(TypeKey::of::<T>(), &name)
        })
    }

    /// Has `choose` pick the implementation of `T` for each injection point. `None` leaves the choice
    /// as it was.
    ///
    /// For parameters it is called now, and at each later change, so that its choices are validated.
    /// For manual lookups it is called each time.
    ///
    /// # Errors
    ///
    /// Fails if a singleton provides `T`, or a choice is not valid.
    pub fn set_selector_fn<T: ?Sized + 'static>(
        &self,
        choose: impl Fn(&InjectionPoint) -> Option<Selector> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        let choose = Arc::new(choose);
        self.lifecycle.revise(&[], |configuration, _| {
            let choose = choose.clone();
            configuration.set_chooser(TypeKey::of::<T>(), move |point| choose(point));
        })
    }
}

/// Seeing the system.
impl Registry {
    inspections!();
}

impl From<&Registry> for Lookup {
    fn from(registry: &Registry) -> Self {
        Self::new(Place::Registry(&registry.lifecycle.manager).owned())
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let components = self.host().generation().plan.components().count();
        f.debug_struct("Registry")
            .field("state", &self.state())
            .field("components", &components)
            .finish()
    }
}
