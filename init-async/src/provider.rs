//! Providers that are structs, or whose dependencies are known only at run time.

use std::{
    any::{Any, type_name},
    fmt,
    pin::Pin,
    sync::Arc,
};

use async_trait::async_trait;
use init_core::{InjectionPoint, TypeKey};

use crate::{
    error::{BoxError, Error, ErrorKind},
    inject::{AddedNeeds, Dependency, Injectable, Needs, callable::sealed::Sealed},
    instance::{Instance, Instances, Value},
    kernel::Resolved,
};

/// A provider that is a value of its own. It goes wherever an `async fn` does.
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Arguments, BoxError, Component, Instance, Parameters, Provider, Registry, async_trait};
/// struct Sum {
///     of: Vec<&'static str>,
/// }
///
/// #[async_trait]
/// impl Provider for Sum {
///     type Value = u64;
///
///     fn declare(&self, parameters: &mut Parameters<'_>) {
///         for name in &self.of {
///             parameters.add::<Arc<u32>>().select(*name);
///         }
///     }
///
///     async fn provide(&self, mut arguments: Arguments) -> Result<Instance<u64>, BoxError> {
///         let mut sum = 0;
///         for _ in &self.of {
///             sum += u64::from(*arguments.take::<Arc<u32>>()?);
///         }
///         Ok(Instance::new(sum))
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder()
///     .register(Component::value(1_u32).name("a"))
///     .register(Component::value(2_u32).name("b"))
///     .register(Component::singleton(Sum { of: vec!["a", "b"] }))
///     .build()?;
/// assert_eq!(*registry.get::<u64>().await?, 3);
/// # registry.shutdown().await }
/// ```
#[async_trait]
pub trait Provider: Send + Sync + 'static {
    /// The type that it provides.
    type Value: ?Sized + Send + Sync + 'static;

    /// Declares its dependencies. Called once, when the component is made.
    fn declare(&self, _parameters: &mut Parameters<'_>) {}

    /// Makes an instance.
    async fn provide(&self, arguments: Arguments) -> Result<Instance<Self::Value>, BoxError>;
}

/// A multi-instance factory that is a value of its own: the trait form of a function that returns
/// [`Instances`].
#[async_trait]
pub trait Factory: Send + Sync + 'static {
    /// The type of its instances.
    type Value: ?Sized + Send + Sync + 'static;

    /// Declares its dependencies. Called once, when the component is made.
    fn declare(&self, _parameters: &mut Parameters<'_>) {}

    /// Makes its instances.
    async fn create(&self, arguments: Arguments) -> Result<Instances<Self::Value>, BoxError>;
}

/// The trait form of a function for [`Component::per_injection_point`](crate::Component::per_injection_point).
///
/// The builder also registers the factory itself as a [fallback](crate::Component::fallback) value, so others can take an
/// `Arc` of its type.
#[async_trait]
pub trait PointFactory: Send + Sync + 'static {
    /// The type of its instances.
    type Value: ?Sized + Send + Sync + 'static;

    /// Declares its dependencies. Called once, when the component is made.
    fn declare(&self, _parameters: &mut Parameters<'_>) {}

    /// Makes the instance for `point`, if it has one.
    async fn create(
        &self,
        point: InjectionPoint,
        arguments: Arguments,
    ) -> Result<Option<Instance<Self::Value>>, BoxError>;
}

type Argument = Box<dyn Any + Send>;
type Taker = fn(&mut Resolved<'_>) -> Result<Argument, Error>;

/// Collects the parameters of a [`Provider`].
#[derive(Debug)]
pub struct Parameters<'a> {
    needs: &'a mut Needs,
    takers: Vec<Taker>,
}

impl Parameters<'_> {
    /// Adds a parameter of type `D`. [`Component::arg`](crate::Component::arg) counts them from 0.
    pub fn add<D: Dependency>(&mut self) -> AddedNeeds<'_> {
        self.takers
            .push(|resolved| Ok(Box::new(D::take(resolved)?)));
        self.needs.add::<D>()
    }
}

/// The values of a [`Provider`]'s parameters.
pub struct Arguments(std::collections::VecDeque<Argument>);

impl Arguments {
    /// Takes the first argument of type `D` that is left.
    ///
    /// # Errors
    ///
    /// Fails if no more were declared.
    pub fn take<D: Dependency>(&mut self) -> Result<D, Error> {
        let found = self
            .0
            .iter()
            .position(|argument| argument.is::<D>())
            .and_then(|at| self.0.remove(at)?.downcast().ok());
        found.map(|argument| *argument).ok_or_else(|| {
            let name = type_name::<D>();
            Error::new(
                ErrorKind::Invalid,
                format!("no argument of type `{name}` is left: add one in `declare` for each that is taken"),
            )
        })
    }
}

impl fmt::Debug for Arguments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arguments")
            .field("left", &self.0.len())
            .finish()
    }
}

/// Stands where a function's parameter tuple would, to keep the traits' implementations apart.
#[derive(Debug)]
pub struct Via<const TRAIT: u8>(());

impl<const TRAIT: u8> Dependency for Via<TRAIT> {
    fn declare(_: &mut Needs) {}

    fn take(_: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(Self(()))
    }
}

macro_rules! injectable {
    ($trait:ident, $via:literal, $output:ty, $method:ident($($point:ident)?), is_injectable: $is_injectable:literal) => {
        impl<P: $trait> Sealed<Via<$via>> for P {}

        #[diagnostic::do_not_recommend]
        impl<P: $trait> Injectable<Via<$via>> for P {
            type Output = Pin<Box<dyn Future<Output = Result<$output, BoxError>> + Send>>;

            fn prepare(self, needs: &mut Needs) -> impl Fn(Via<$via>, &mut Resolved<'_>) -> Result<Self::Output, Error> + Send + Sync + use<P> {
                let mut parameters = Parameters { needs, takers: Vec::new() };
                self.declare(&mut parameters);
                let provider = Arc::new(self);
                let takers = parameters.takers;
                if $is_injectable {
                    needs.itself = Some((TypeKey::of::<P>(), Value::from_arc(provider.clone())));
                }
                move |_, resolved| {
                    $(let $point = InjectionPoint::take(resolved)?;)?
                    let arguments = Arguments(takers.iter().map(|take| take(resolved)).collect::<Result<_, _>>()?);
                    let provider = provider.clone();
                    Ok(Box::pin(async move { provider.$method($($point,)? arguments).await }) as Self::Output)
                }
            }
        }
    };
}

injectable!(Provider, 0, Instance<P::Value>, provide(), is_injectable: false);
injectable!(Factory, 1, Instances<P::Value>, create(), is_injectable: false);
injectable!(PointFactory, 2, Option<Instance<P::Value>>, create(point), is_injectable: true);
