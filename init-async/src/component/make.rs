//! The ways to make a [`Component`].

use std::{any::type_name, sync::Arc};

use init_core::{Descriptor, Scope, Selector, TypeKey, Yields};

use super::{
    Component, Parts,
    sources::{Call, Constant, Given, begin, ready},
};
use crate::{
    error::BoxError,
    function::Function,
    inject::{Dependency, Injectable, Needs},
    instance::{Asynchronous, Completion, IntoInstance, Produced, Shareable, Value},
    kernel::{Definition, Source},
    rt::Mutex,
};

impl Component {
    /// A new instance for each lookup or injection.
    ///
    /// The instance belongs to the component that it is injected into, or the request scope that
    /// it is looked up in, and is disposed after its owner. One with no owner is disposed some
    /// time after its last `Arc` is dropped, and at the latest at shutdown.
    #[track_caller]
    pub fn service<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        provided(Scope::Service, provider)
    }

    /// One instance, activated on first use.
    #[track_caller]
    pub fn singleton<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        let component = provided(Scope::Singleton, provider);
        // Nobody asks for a `()`, so its instance is there for its tasks.
        if TypeKey::of::<T>() == TypeKey::of::<()>() {
            return component.map_descriptor(Descriptor::with_work);
        }
        component
    }

    /// One instance, activated by [`start`](crate::Registry::start).
    #[track_caller]
    pub fn eager<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        provided(Scope::Eager, provider)
    }

    /// One instance in each [request scope](crate::RequestScope), activated on first use there.
    #[track_caller]
    pub fn request<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        provided(Scope::Request, provider)
    }

    /// One instance for each parameter that asks for `T`, and a new one for each manual lookup.
    ///
    /// The provider can take an [`InjectionPoint`](crate::InjectionPoint) to see who asks, and
    /// return `None`, or [`Instances`](crate::Instances): a list gets them all, and for one value the tags choose.
    /// It answers any tags, but yields to an ordinary component that matches.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, InjectionPoint, Instance, Registry};
    /// struct Log(String);
    ///
    /// async fn log(point: InjectionPoint) -> Instance<Log> {
    ///     Instance::new(Log(point.component().map_or("main".into(), |name| name.to_string())))
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder()
    ///     .register(Component::per_injection_point(log))
    ///     .register(Component::mapped(|log: Arc<Log>| log.0.clone()).name("billing"))
    ///     .build()?;
    /// assert_eq!(*registry.get::<String>().await?, "billing");
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn per_injection_point<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        provided(Scope::Service, provider).map_descriptor(|it| it.with_yields(Yields::PerPoint))
    }

    /// Wraps every component that provides `T`, for all its consumers.
    ///
    /// The provider takes the wrapped `Arc<T>`, and any other dependencies, and returns an
    /// `Instance<T>`. Each wrapper has the scope and tags of what it wraps. Decorators stack in
    /// registration order, the first innermost, and are disposed outermost first.
    /// [`wrapping`](Self::wrapping) limits one to some components.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Instance, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let shout = |inner: Arc<String>| async move { Instance::new(inner.to_uppercase()) };
    /// let registry = Registry::builder().value(String::from("hi")).register(Component::decorator(shout)).build()?;
    /// assert_eq!(*registry.get::<String>().await?, "HI");
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn decorator<P, Args, T>(provider: P) -> Component<T>
    where
        P: Injectable<
                Args,
                Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static,
            >,
        Args: Dependency,
        T: ?Sized + 'static,
    {
        provided(Scope::Singleton, provider).map_descriptor(|it| it.decorating(Selector::new()))
    }

    /// A singleton that already exists.
    #[track_caller]
    pub fn value<T: Shareable + 'static>(value: T) -> Component<T> {
        without_code::<T>(
            Scope::Singleton,
            Box::new(Constant(Mutex::new(Some(Value::new(value))))),
        )
    }

    /// Like [`value`](Self::value), for one that is already shared, or is a trait object.
    ///
    /// ```
    /// # use std::sync::{Arc, Mutex};
    /// # use init_async::{Component, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let sent = Arc::new(Mutex::new(0));
    /// let registry = Registry::builder().register(Component::from_arc(sent.clone())).build()?;
    /// *registry.get::<Mutex<i32>>().await?.lock().unwrap() += 1;
    /// assert_eq!(*sent.lock().unwrap(), 1);
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn from_arc<T: ?Sized + Shareable + 'static>(value: Arc<T>) -> Component<T> {
        without_code::<T>(
            Scope::Singleton,
            Box::new(Constant(Mutex::new(Some(Value::from_arc(value))))),
        )
    }

    /// A value that each request scope is [given](crate::RequestScope::with): the caller's identity, a job.
    #[track_caller]
    pub fn given<T: Send + Sync + 'static>() -> Component<T> {
        without_code::<T>(Scope::Request, Box::new(Given))
    }

    /// A `service` that a plain function computes from its dependencies: a part picked out of one
    /// component, or something made of several. It is at its best as an [`answer`](Self::answer).
    #[track_caller]
    pub fn mapped<F, Args, T>(function: F) -> Component<T>
    where
        F: Injectable<Args, Output = T>,
        Args: Dependency,
        T: Send + Sync + 'static,
    {
        calling(
            Outline::of::<F, Args>(Some(TypeKey::of::<T>()), Scope::Service),
            function,
        )
    }

    /// An async function that runs once, at start, when its dependencies are ready. It provides
    /// nothing, but others can be ordered [`after`](Self::after) it.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Instance, Registry};
    /// # struct Db; struct Server;
    /// async fn migrate(db: Arc<Db>) -> std::io::Result<()> { Ok(()) }
    /// async fn server(db: Arc<Db>) -> Instance<Server> { Instance::new(Server) }
    ///
    /// let builder = Registry::builder()
    ///     .register(Component::action(migrate).name("migrate"))
    ///     .register(Component::eager(server).after("migrate"));
    /// ```
    #[track_caller]
    pub fn action<F, Args>(action: F) -> Component
    where
        F: Injectable<Args, Output: Asynchronous<Awaited: Completion> + Send + 'static>,
        Args: Dependency,
    {
        let nothing =
            |done: <F::Output as Future>::Output| done.into_result().map(|()| Produced::NOTHING);
        awaiting(Outline::of::<F, Args>(None, Scope::Eager), action, nothing)
    }

    /// A singleton [`Function`]. The first parameter of `function` is injected once, and the second
    /// is given at each call. Either may be a tuple.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use init_async::{Component, Function, Registry};
    /// async fn price(rate: Arc<u32>, (hours, extra): (u32, u32)) -> u32 {
    ///     *rate * hours + extra
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder().value(50_u32).register(Component::function(price)).build()?;
    /// assert_eq!(registry.get::<Function<(u32, u32), u32>>().await?.call((2, 5)).await, 105);
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn function<F, Deps, Args, Fut>(function: F) -> Component<Function<Args, Fut::Output>>
    where
        F: Fn(Deps, Args) -> Fut + Send + Sync + 'static,
        Deps: Dependency + Clone + Sync,
        Args: 'static,
        Fut: Future + Send + 'static,
    {
        let outline = Outline::of::<F, (Deps, Args)>(
            Some(TypeKey::of::<Function<Args, Fut::Output>>()),
            Scope::Singleton,
        );
        let function = Arc::new(function);
        let bind = move |dependencies: Deps| {
            let function = function.clone();
            Function::new(move |args| function(dependencies.clone(), args))
        };
        calling(outline, bind)
    }
}

#[track_caller]
fn provided<P, Args, T>(scope: Scope, provider: P) -> Component<T>
where
    P: Injectable<Args, Output: Asynchronous<Awaited: IntoInstance<Value = T>> + Send + 'static>,
    Args: Dependency,
    T: ?Sized + 'static,
{
    let yields = <<P::Output as Future>::Output as IntoInstance>::YIELDS;
    awaiting(
        Outline {
            yields,
            ..Outline::of::<P, Args>(Some(TypeKey::of::<T>()), scope)
        },
        provider,
        |it| it.erase().0,
    )
}

/// Whether the name of a function's type is its path, as it is not for a closure or a pointer.
fn is_path(name: &str) -> bool {
    let is_pointer =
        name.starts_with("fn(") || name.starts_with('&') || name.starts_with("alloc::boxed::Box<");
    !is_pointer && !name.ends_with("}}")
}

pub(crate) fn function_path<F>() -> Option<&'static str> {
    Some(type_name::<F>()).filter(|name| is_path(name))
}

/// What a provider's type, and the way that it is registered, say of its component.
struct Outline {
    provider: &'static str,
    is_function: bool,
    provides: Option<TypeKey>,
    scope: Scope,
    yields: Yields,
}

impl Outline {
    fn of<P: Injectable<Args>, Args>(provides: Option<TypeKey>, scope: Scope) -> Self {
        Self {
            provider: type_name::<P>(),
            is_function: P::IS_FUNCTION,
            provides,
            scope,
            yields: Yields::One,
        }
    }

    /// The default name, and whether that is a function's path.
    fn name(&self) -> (&'static str, bool) {
        let Self {
            provider,
            is_function,
            ..
        } = *self;
        if is_function && !is_path(provider) {
            (self.provides.map_or("action", |ty| ty.name()), false)
        } else {
            (provider, is_function)
        }
    }

    #[track_caller]
    fn assemble(&self, needs: &mut Needs, source: Box<dyn Source>) -> Parts {
        let mut definition = Definition::new(source);
        let checks = needs.take_checks();
        if !checks.is_empty() {
            definition.extras_mut().checks = checks;
        }
        let mut descriptor = match self.name() {
            (path, true) => Descriptor::for_function(path, self.scope),
            (name, false) => Descriptor::for_type(name, self.scope),
        };
        if let Some(ty) = self.provides {
            descriptor = descriptor.with_type(ty);
        }
        let location = descriptor.location();
        let implied = needs.itself.take().map(|(ty, value)| {
            Box::new(provider_itself(ty, value).map_descriptor(|it| it.with_location(location)))
        });
        Parts {
            descriptor: needs.describe(descriptor.with_yields(self.yields)),
            definition,
            answers: Vec::new(),
            implied,
        }
    }
}

/// The value by which others inject a provider that is a struct.
fn provider_itself(ty: TypeKey, value: Value) -> Component {
    let descriptor = Descriptor::for_type(ty.name(), Scope::Singleton).with_type(ty);
    Component::from_parts(Parts {
        descriptor: descriptor.with_fallback(true).discovered(),
        definition: Definition::new(Box::new(Constant(Mutex::new(Some(value))))),
        answers: Vec::new(),
        implied: None,
    })
}

#[track_caller]
fn without_code<T: ?Sized + 'static>(scope: Scope, source: Box<dyn Source>) -> Component<T> {
    let descriptor = Descriptor::for_type(type_name::<T>(), scope).providing::<T>();
    Component::from_parts(Parts {
        descriptor,
        definition: Definition::new(source),
        answers: Vec::new(),
        implied: None,
    })
}

/// A component whose instance is what `function` returns.
#[track_caller]
fn calling<F, Args, T>(outline: Outline, function: F) -> Component<T>
where
    F: Injectable<Args, Output = T>,
    Args: Dependency,
    T: Send + Sync + 'static,
{
    let mut needs = Needs::new();
    Args::declare(&mut needs);
    let call = function.prepare(&mut needs);
    let source =
        Call::boxed(move |resolved| Ok(ready(Value::new(call(Args::take(resolved)?, resolved)?))));
    Component::from_parts(outline.assemble(&mut needs, source))
}

/// A component whose instances are what `finish` makes of the output of `provider`.
#[track_caller]
fn awaiting<P, Args, T>(
    outline: Outline,
    provider: P,
    finish: impl Fn(<P::Output as Future>::Output) -> Result<Produced, BoxError>
    + Copy
    + Send
    + Sync
    + 'static,
) -> Component<T>
where
    P: Injectable<Args, Output: Future + Send + 'static>,
    Args: Dependency,
    T: ?Sized,
{
    let mut needs = Needs::new();
    Args::declare(&mut needs);
    let call = provider.prepare(&mut needs);
    let source =
        Call::boxed(move |resolved| Ok(begin(call(Args::take(resolved)?, resolved)?, finish)));
    Component::from_parts(outline.assemble(&mut needs, source))
}
