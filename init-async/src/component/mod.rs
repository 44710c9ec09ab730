//! What is registered.

mod make;
mod sources;
mod starting;

use std::{fmt, hash::Hash, marker::PhantomData, sync::Arc, time::Duration};

use init_core::{Descriptor, Problem, ProblemKind, Scope, Selector, Tag, TypeKey};

pub(crate) use make::function_path;

use crate::{
    instance::{Contract, Restart, Shareable},
    kernel::{Definition, Source},
};

/// A provider, with its scope and all that selects, orders and limits it.
///
/// A provider is an `async fn` or closure whose parameters are its [dependencies](crate::Dependency)
/// and which returns an [`Instance`](crate::Instance), or a `Result` of one.
///
/// ```
/// # use init_async::{Component, Instance};
/// # trait Mailer: Send + Sync {} struct Smtp; impl Mailer for Smtp {}
/// async fn smtp() -> Instance<Smtp> { Instance::new(Smtp) }
///
/// let component = Component::singleton(smtp).provides::<dyn Mailer>(|it| it).tag("mail/bulk").primary();
/// ```
///
/// Its default name is the function's path or, for a closure or value, the name of the type that it
/// provides, numbered where those collide. Errors point at the line that made the component.
#[must_use = "a component does nothing until it is registered"]
pub struct Component<T: ?Sized = Untyped> {
    parts: Parts,
    provides: PhantomData<fn() -> Arc<T>>,
}

/// Stands for the type of a [`Component`] that provides nothing, or whose type has been
/// [erased](Component::erase).
#[derive(Debug)]
pub struct Untyped(PhantomData<*const ()>);

pub(crate) struct Parts {
    descriptor: Descriptor,
    definition: Definition,
    answers: Vec<(usize, Parts)>,
    /// What is registered along with it: the `Component::given` that it needs, or its provider as a value.
    pub(crate) implied: Option<Box<Component>>,
}

impl Parts {
    /// Moves the code into `definitions`, where the descriptor's token finds it.
    pub(crate) fn enlist(mut self, definitions: &mut Vec<Arc<Definition>>) -> Descriptor {
        if let Some(problem) = self.unfit_for_a_lease() {
            self.descriptor = self.descriptor.with_problem(problem);
        }
        self.descriptor.set_token(definitions.len());
        definitions.push(Arc::new(self.definition));
        self.answers
            .into_iter()
            .fold(self.descriptor, |it, (at, answer)| {
                it.with_answer(at, answer.enlist(definitions))
            })
    }

    fn unfit_for_a_lease(&self) -> Option<Problem> {
        self.definition.extras().leases.as_ref()?;
        let it = &self.descriptor;
        let problem = |cause: &str, help: &str| {
            let title = format!(
                "`{}` cannot run on one replica, since it {cause}",
                it.name()
            );
            Some(
                Problem::new(ProblemKind::Invalid, title)
                    .with_component(it)
                    .with_help(help),
            )
        };
        let what = match it.scope() {
            _ if it.is_action() => "an action".into(),
            _ if self.definition.source.constant().is_some() => "a value".into(),
            // Every program's closures have this default name, so programs that share a store would share the lease.
            Scope::Eager if it.name().as_str().starts_with("init_async::") => {
                return problem(
                    "has no name of its own",
                    "call `.name(..)`, which also names its lease",
                );
            }
            Scope::Singleton | Scope::Eager => return None,
            scope => format!("of the scope `{scope}`"),
        };
        let help = "`on_one_replica` is for a schedule, a consumer, or a singleton with tasks";
        problem(&format!("is {what}"), help)
    }
}

impl<T: ?Sized> Component<T> {
    fn from_parts(parts: Parts) -> Self {
        Self {
            parts,
            provides: PhantomData,
        }
    }

    pub(crate) fn into_parts(self) -> Parts {
        self.parts
    }

    pub(crate) fn implying<G>(mut self, given: Component<G>) -> Self {
        self.parts.implied = Some(Box::new(given.erase()));
        self
    }

    pub(crate) fn definition_mut(&mut self) -> &mut Definition {
        &mut self.parts.definition
    }

    pub(crate) fn map_source(
        mut self,
        wrap: impl FnOnce(Box<dyn Source>) -> Box<dyn Source>,
    ) -> Self {
        self.parts.definition.source = wrap(self.parts.definition.source);
        self
    }

    /// Everything about it but its code.
    pub fn descriptor(&self) -> &Descriptor {
        &self.parts.descriptor
    }

    /// Edits the descriptor directly, for integrations that need more than the methods here.
    pub fn map_descriptor(mut self, edit: impl FnOnce(Descriptor) -> Descriptor) -> Self {
        self.parts.descriptor = edit(self.parts.descriptor);
        self
    }

    /// Gives it a name, which must be unique. The name is also a tag.
    pub fn name(self, name: impl Into<Tag>) -> Self {
        self.map_descriptor(|it| it.with_name(name))
    }

    /// Adds a tag.
    pub fn tag(self, tag: impl Into<Tag>) -> Self {
        self.map_descriptor(|it| it.with_tag(tag))
    }

    /// Offers the same instance under a contract as well. `cast` is `|it| it`.
    ///
    /// It should return the instance itself, since that `Arc` is what tells when an unowned
    /// `service` has been dropped.
    pub fn provides<C: ?Sized + Shareable + 'static>(mut self, cast: fn(Arc<T>) -> Arc<C>) -> Self
    where
        T: Send + Sync + 'static,
    {
        self.parts
            .definition
            .extras_mut()
            .contracts
            .push(Contract::new(cast));
        self.map_descriptor(Descriptor::providing::<C>)
    }

    /// Makes it win where several components match and one is wanted.
    pub fn primary(self) -> Self {
        self.map_descriptor(Descriptor::primary)
    }

    /// Narrows the parameter at `position`, from 0, to what `selector` picks.
    pub fn arg(self, position: usize, selector: impl Into<Selector>) -> Self {
        self.map_descriptor(|it| it.with_arg(position, selector))
    }

    /// Answers the parameter at `position` with a component that nothing else can see.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Instance, Registry};
    /// struct Settings { port: u16 }
    ///
    /// async fn address(host: Arc<&'static str>, port: Arc<u16>) -> Instance<String> {
    ///     Instance::new(format!("{host}:{port}"))
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let address = Component::singleton(address)
    ///     .answer(0, Component::value("localhost"))
    ///     .answer(1, Component::mapped(|settings: Arc<Settings>| settings.port));
    /// let registry = Registry::builder().value(Settings { port: 80 }).register(address).build()?;
    /// assert_eq!(*registry.get::<String>().await?, "localhost:80");
    /// # registry.shutdown().await }
    /// ```
    pub fn answer<A: ?Sized>(mut self, position: usize, answer: Component<A>) -> Self {
        self.parts.answers.push((position, answer.parts));
        self
    }

    /// Orders it after everything that `selector` picks, as if it injected them: they are activated
    /// before it and stop after it. A `service` is not built for this. Picking nothing is an error.
    pub fn after(self, selector: impl Into<Selector>) -> Self {
        self.map_descriptor(|it| it.with_after(selector))
    }

    /// Uses it only if no ordinary component provides its type or, if it has contracts, those.
    ///
    /// ```
    /// # use init_async::{Component, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder().register(Component::value(1_u8).fallback()).value(2_u8).build()?;
    /// assert_eq!(*registry.get::<u8>().await?, 2);
    /// # registry.shutdown().await }
    /// ```
    pub fn fallback(self) -> Self {
        self.map_descriptor(|it| it.with_fallback(true))
    }

    /// Leaves it out, instead of failing `build()`, if something that it requires is absent or was
    /// itself left out. The [listing](crate::Registry::components) says why.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Registry};
    /// # struct Redis; struct Cache;
    /// let registry = Registry::builder().register(Component::mapped(|_: Arc<Redis>| Cache).when_available()).build()?;
    /// assert!(registry.components().to_string().contains("which nothing provides"));
    /// # Ok::<_, init_async::Error>(())
    /// ```
    pub fn when_available(self) -> Self {
        self.map_descriptor(Descriptor::when_available)
    }

    /// Makes one instance for each instance of `D`, under that driver's name, or `@default` if the
    /// driver was given none.
    ///
    /// A parameter that asks for one `D` gets its own driver; take a [`Named<D>`](crate::Named) to
    /// learn the name. Among several matches of another type, the one with the same name wins.
    ///
    /// ```
    /// # use init_async::{Component, Instance, Named, Registry};
    /// struct Url(&'static str);
    /// struct Client(String);
    ///
    /// async fn client(url: Named<Url>) -> Instance<Client> {
    ///     Instance::new(Client(format!("{} at {}", url.metadata.name(), url.0)))
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder()
    ///     .register(Component::value(Url("a.example")).name("east"))
    ///     .register(Component::value(Url("b.example")).name("west"))
    ///     .register(Component::singleton(client).driven_by::<Url>())
    ///     .build()?;
    /// assert_eq!(registry.select("west").get::<Client>().await?.0, "west at b.example");
    /// # registry.shutdown().await }
    /// ```
    pub fn driven_by<D: ?Sized + 'static>(self) -> Self {
        self.map_descriptor(|it| it.driven_by(TypeKey::of::<D>()))
    }

    /// Limits a [decorator](Component::decorator) to the components that `selector` picks.
    pub fn wrapping(self, selector: impl Into<Selector>) -> Self {
        self.map_descriptor(|it| it.decorating(selector))
    }

    /// Overrides [`Builder::activation_timeout`](crate::Builder::activation_timeout). `None` is no limit.
    pub fn activation_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.parts.definition.extras_mut().activation_timeout = Some(timeout.into());
        self
    }

    /// Overrides [`Builder::dispose_timeout`](crate::Builder::dispose_timeout). `None` is no limit.
    pub fn dispose_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.parts.definition.extras_mut().dispose_timeout = Some(timeout.into());
        self
    }

    /// Gives a singleton one instance for each value of `K`, such as a pool for each tenant.
    ///
    /// The key is a component of the request, given or provided, and request-scoped components and handlers ask for
    /// the instance as usual. The provider can take the key, singletons, and components of the same key.
    /// [`Builder::retain`](crate::Builder::retain) says how long instances are kept.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Instance, Registry};
    /// #[derive(Clone, PartialEq, Eq, Hash)]
    /// struct Tenant(&'static str);
    /// struct Pool(String);
    ///
    /// async fn pool(tenant: Arc<Tenant>) -> Instance<Pool> {
    ///     Instance::new(Pool(format!("{}.db", tenant.0)))
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder()
    ///     .register(Component::given::<Tenant>())
    ///     .register(Component::singleton(pool).per::<Tenant>())
    ///     .build()?;
    /// let scope = registry.open_request()?.with(Tenant("north"))?;
    /// assert_eq!(scope.get::<Pool>().await?.0, "north.db");
    /// scope.close().await?;
    /// # registry.shutdown().await }
    /// ```
    pub fn per<K: Clone + Eq + Hash + Send + Sync + 'static>(mut self) -> Self {
        self.parts.definition.extras_mut().key =
            Some((TypeKey::of::<K>(), |resolved| Ok(resolved.one::<K>()?)));
        self.map_descriptor(|it| it.per(TypeKey::of::<K>()))
    }

    /// Has a [request-scoped](Component::request) component made in every scope, without being asked for: an audit
    /// record, a timer.
    ///
    /// It is begun when the scope is opened or, if it needs [given](Component::given) values, when the scope has got the
    /// last of them; a scope that never does goes without it. If it fails, so does the closing of the scope, whose disposers are told so.
    pub fn on_open(mut self) -> Self {
        self.parts.definition.extras_mut().is_on_open = true;
        self
    }

    /// Says that it cannot exist twice, as the holder of a lock or a port cannot.
    ///
    /// A [restart](crate::Registry::restart) then stops it and its holders before it makes the new ones, and lookups
    /// of them wait. If that fails, they are made again as they were, and if that fails too, the registry shuts down.
    pub fn exclusive(mut self) -> Self {
        self.parts.definition.extras_mut().is_exclusive = true;
        self
    }

    /// Has an [action](Component::action) run again whenever a change renews something that it took, as a migration must
    /// when the database's address changes. That is before the switch, and if the action fails, so does the change.
    pub fn rerun(mut self) -> Self {
        self.parts.definition.extras_mut().reruns = true;
        self
    }

    /// Calls the provider again, with the same arguments, when it fails, panics or times out. Each failure is logged.
    ///
    /// The activation timeout is for each try. A stop ends the pause at once. A refusal is not tried again.
    pub fn retry(mut self, restart: Restart) -> Self {
        self.parts.definition.extras_mut().retry = Some(restart);
        self
    }

    /// For one that a [reloadable](crate::Builder::reloadable) module registers: while its digest is the same, it has
    /// not changed.
    #[doc(hidden)]
    pub fn digest(mut self, digest: u64) -> Self {
        self.parts.definition.extras_mut().digest = Some(digest);
        self
    }

    /// Has its [troubles](crate::Trouble) make the registry unready: being stopped, a failed last activation, or a task that
    /// waits to restart. If it is [keyed](Self::per), the failure of any one key counts as that of a singleton would.
    ///
    /// An unready service gets no request that would try the provider again, so each call of
    /// [`health`](crate::Registry::health) does.
    pub fn critical(mut self) -> Self {
        self.parts.definition.extras_mut().is_critical = true;
        self
    }

    /// Forgets `T` at compile time, so that different components fit in one collection.
    pub fn erase(self) -> Component {
        Component::from_parts(self.parts)
    }
}

impl<T: ?Sized> fmt::Debug for Component<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let it = &self.parts.descriptor;
        f.debug_struct("Component")
            .field("name", it.name())
            .field("scope", &it.scope())
            .field("provides", &it.types())
            .finish_non_exhaustive()
    }
}
