mod doubts;
mod reloading;

use std::{collections::VecDeque, fmt, hash::Hash, sync::Arc, time::Duration};

use init_core::{Configuration, Descriptor, Problem, ProblemKind, Selector, Tag, TypeKey};

use crate::{
    component::Component,
    error::Error,
    inject::with_token_fix,
    kernel::{Definition, Event, Generation, Lifecycle, Retention, Settings},
    linked,
    registry::Registry,
};

type Deferred = Box<dyn FnOnce(Builder) -> Builder + Send>;

/// Collects components, and checks them all at once in [`build`](Self::build).
#[derive(Default)]
#[must_use = "a builder does nothing until it is built"]
pub struct Builder {
    // Boxed, since the builder is moved by every call.
    configuration: Box<Configuration>,
    definitions: Vec<Arc<Definition>>,
    settings: Box<Settings>,
    reloading: Box<reloading::Reloading>,
    retentions: Vec<(TypeKey, Retention)>,
    deferred: VecDeque<Deferred>,
    /// What is registered along with other components, such as the given values that consumers need.
    implied: Vec<Component>,
    problems: Vec<Problem>,
}

impl Registry {
    /// Begins a registry.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Adds a component.
    pub fn register<T: ?Sized>(mut self, component: Component<T>) -> Self {
        let descriptor = self.enlist(component);
        self.configuration.add(descriptor);
        self
    }

    fn enlist<T: ?Sized>(&mut self, component: Component<T>) -> Descriptor {
        let mut parts = component.into_parts();
        self.implied.extend(parts.implied.take().map(|it| *it));
        parts.enlist(&mut self.definitions)
    }

    /// Registers `given`, unless scopes are given its type already.
    fn register_implied(self, given: Component) -> Self {
        let is_alike = |it: &Descriptor| {
            let code = self.definitions.get(it.token());
            it.types().first() == given.descriptor().types().first()
                && code.is_some_and(|code| code.source.is_given())
        };
        if self.configuration.iter().any(is_alike) {
            return self;
        }
        self.register(given)
    }

    /// Adds a [`Component::value`].
    #[track_caller]
    pub fn value<T: Send + Sync + 'static>(self, value: T) -> Self {
        self.register(Component::value(value))
    }

    /// Applies a function that registers a group of components.
    pub fn module(self, module: impl FnOnce(Self) -> Self) -> Self {
        module(self)
    }

    /// Puts `stub` in the place of the component that `selector` picks, whenever that is registered.
    ///
    /// The stub takes over its name, tags and primary, and keeps its own scope and contracts. Where
    /// several match, the primary one is replaced.
    pub fn replace<T: ?Sized>(mut self, selector: impl Into<Selector>, stub: Component<T>) -> Self {
        let stub = self.enlist(stub);
        self.configuration.replace(selector, stub);
        self
    }

    /// Makes everything tagged `tag` match `parent` too. A tag may have several parents.
    pub fn tag_is_a(mut self, tag: impl Into<Tag>, parent: impl Into<Tag>) -> Self {
        self.configuration.tag_is_a(tag, parent);
        self
    }

    /// Answers every parameter and lookup that asks for exactly `from` with what `to` picks.
    ///
    /// Bindings chain. A later binding of the same selector wins, so the application can overrule a module.
    ///
    /// ```
    /// # use init_async::{Component, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder().register(Component::value(1_u8).name("db/main")).bind("db/audit", "db/main").build()?;
    /// assert_eq!(*registry.select("db/audit").get::<u8>().await?, 1);
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn bind(mut self, from: impl Into<Selector>, to: impl Into<Selector>) -> Self {
        self.configuration.bind(from, to);
        self
    }

    /// Names a root. Once there is one, a component that is discovered or in a `checked!` list, or a config bean,
    /// is kept, and validated, only if a root or a component that was registered by hand needs it.
    ///
    /// What is reached only through a [`Lookup`](crate::Lookup) must be a root too. An eager component that was
    /// registered by hand still starts, with a warning if no root needs it and it is not outermost.
    ///
    /// An [outermost](Component::outermost) component, such as telemetry, is kept by every root. The exception is a discovered
    /// one that takes a `Lookup`, or needs something that does, as a server would.
    #[track_caller]
    pub fn root(mut self, selector: impl Into<Selector>) -> Self {
        self.configuration.root(selector);
        self
    }

    /// Has the start also make every singleton that a handler, a job, or a request-scoped or keyed component needs.
    ///
    /// A pool with a wrong password then fails the start, and not the first request of a service that has reported ready.
    /// A reload makes those that it adds, too. What is behind a [`Supplier`](crate::Supplier)
    /// stays lazy. The registry knows the handlers that have `#[handler]` and are discovered or in a `checked!` list; for
    /// what only others need, see [`Component::warm_up`].
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Instance, Registry};
    /// # struct Pool; struct Tx;
    /// async fn pool() -> Result<Instance<Pool>, &'static str> { Err("wrong password") }
    /// async fn tx(_: Arc<Pool>) -> Instance<Tx> { Instance::new(Tx) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let builder = Registry::builder().register(Component::singleton(pool)).register(Component::request(tx));
    /// assert!(builder.warm_up().build()?.start().await.is_err());
    /// # Ok(()) }
    /// ```
    pub fn warm_up(mut self) -> Self {
        self.configuration.warm_up();
        self
    }

    /// Says how many keys of type `K` keep their [keyed](Component::per) instances, and for how long.
    pub fn retain<K: Clone + Eq + Hash + Send + Sync + 'static>(
        mut self,
        retention: Retention,
    ) -> Self {
        self.retentions.push((TypeKey::of::<K>(), retention));
        self
    }

    /// Limits each run of a provider, not counting the wait for its parameters. The default is 60 s,
    /// and `None` is no limit.
    pub fn activation_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.activation = timeout.into();
        self
    }

    /// Limits each disposer, each task's stop, and the wait for an activation in flight or for open
    /// request scopes. The default is 10 s, and `None` is no limit.
    pub fn dispose_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.dispose = timeout.into();
        self.settings.limits.is_dispose_chosen = true;
        self
    }

    /// Limits how long the instances that a [restart](Registry::restart) or a reload has replaced stay in use: by
    /// requests, streams, a server's connections, and tasks that are finishing. That work is then ended, with a
    /// warning, and the instances are disposed. The default is ten minutes, and `None` is no limit.
    ///
    /// A program that sets a [dispose timeout](Self::dispose_timeout), and not this, has that as its limit. So do a
    /// `stop`, an exclusive component and the shutdown, since others wait for them.
    pub fn retire_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.chosen_retire = Some(timeout.into());
        self
    }

    /// Limits the whole shutdown. What is left then still stops, in order, sharing two more seconds.
    /// The default is 25 s, since Kubernetes kills at 30, and `None` is no limit.
    pub fn shutdown_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.shutdown = timeout.into();
        self
    }

    /// Limits each health check. The default is 800 ms, to fit a probe's one second, and `None` is no limit.
    pub fn health_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.health = timeout.into();
        self
    }

    /// Keeps a started registry working, though not ready, for this long after shutdown is asked for,
    /// so that load balancers can stop sending to it. It counts toward the shutdown timeout.
    pub fn drain_delay(mut self, delay: Duration) -> Self {
        self.settings.limits.drain_delay = delay;
        self
    }

    /// Has [`Registry::run`] end the process with status 1 if it is still alive this long after
    /// shutdown is asked for, also after `run` has returned. This covers a thread that is stuck in
    /// blocking code, which no other timeout can end. It is off by default.
    pub fn exit_deadline(mut self, deadline: impl Into<Option<Duration>>) -> Self {
        self.settings.limits.exit = deadline.into();
        self
    }

    /// Validates everything and makes the registry. It runs no provider and needs no runtime.
    ///
    /// # Errors
    ///
    /// Reports every [problem](Error::problems) at once.
    pub fn build(mut self) -> Result<Registry, Error> {
        while let Some(module) = self.deferred.pop_front() {
            self = module(self);
        }
        while let Some(given) = self.implied.pop() {
            self = self.register_implied(given);
        }
        let Self {
            configuration,
            definitions,
            settings,
            retentions,
            mut problems,
            ..
        } = self.finish_reloading();
        let limits = settings.limits;
        for (key, _) in retentions
            .iter()
            .filter(|(key, _)| configuration.iter().all(|it| it.keyed_by() != Some(*key)))
        {
            let problem = Problem::new(
                ProblemKind::Unmatched,
                format!("there is nothing to retain for the key `{key}`"),
            );
            problems
                .push(problem.with_help("name the type that a component gives to `.per::<Key>()`"));
        }
        if let Some(timeout) = limits
            .shutdown
            .filter(|timeout| !limits.drain_delay.is_zero() && *timeout <= limits.drain_delay)
        {
            let title = format!(
                "the drain delay of {:?} uses up the shutdown timeout of {timeout:?}",
                limits.drain_delay
            );
            problems.push(
                Problem::new(ProblemKind::Invalid, title)
                    .with_help("raise `shutdown_timeout`, or lower `drain_delay`"),
            );
        }
        let names: Vec<_> = configuration.iter().map(|it| it.name().clone()).collect();
        match Generation::new(*configuration, definitions, None) {
            Ok(generation) if problems.is_empty() => {
                doubts::report(&generation, &settings);
                generation.log_disabled(None);
                return Ok(Registry::new(Lifecycle::new(
                    generation, *settings, retentions,
                )));
            }
            Ok(_) => {}
            Err(mut more) => problems.append(&mut more),
        }
        let is_any_missing = problems.iter().any(|it| it.missing().is_some());
        let others = if is_any_missing {
            linked::other_than(names.iter())
        } else {
            Vec::new()
        };
        Err(Error::from_problems(
            problems
                .into_iter()
                .map(|it| linked::with_undiscovered(it, &others))
                .map(with_token_fix)
                .collect(),
        ))
    }
}

/// For integrations, such as those that read configuration.
impl Builder {
    /// Like [`module`](Self::module), but applied by `build()`, when everything else is registered.
    /// Deferred modules run in order, and one that a deferred module defers runs after the rest.
    pub fn defer(mut self, module: impl FnOnce(Self) -> Self + Send + 'static) -> Self {
        self.deferred.push_back(Box::new(module));
        self
    }

    /// Has `observer` called with each [`Event`], on the thread where it happens, so it must be quick. The
    /// feature `metrics` is made of this.
    pub fn observe(mut self, observer: impl Fn(&Event<'_>) + Send + Sync + 'static) -> Self {
        self.settings.observers.push(Box::new(observer));
        self
    }

    /// Makes `build()` fail, with this among its problems.
    pub fn report(mut self, problem: Problem) -> Self {
        self.problems.push(problem);
        self
    }

    /// The first `T` that was registered as a [value](Component::value).
    pub fn registered_value<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        let mut providers = self
            .configuration
            .iter()
            .filter(|it| it.provides(TypeKey::of::<T>()));
        providers.find_map(|it| {
            self.definitions
                .get(it.token())?
                .source
                .constant()?
                .recover()
        })
    }

    /// The descriptors and rules so far, to read or to edit. Components are added with
    /// [`register`](Self::register), and an edit must leave their parameters as they are.
    pub fn configuration_mut(&mut self) -> &mut Configuration {
        &mut self.configuration
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.configuration.iter().map(|it| it.name()).collect();
        f.debug_struct("Builder")
            .field("components", &names)
            .finish_non_exhaustive()
    }
}
