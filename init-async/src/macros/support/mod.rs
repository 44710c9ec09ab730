//! What the macros' expansions call. It is written on the public API, and is no part of it.

#![allow(missing_docs, missing_debug_implementations)]

#[cfg(feature = "axum")]
pub mod handlers;
mod verify;
pub mod wiring;

use std::{convert::Infallible, future::Pending, marker::PhantomData, sync::Arc};

pub use linkme;

pub use super::discover::register_listed;
use crate::{
    BoxError, Callable, Completion, Component, Dependency, Instance, Invocable, Jobs, Problem,
    ProblemKind, Schedule, Shareable,
};

/// Asks about a type. An inherent constant, or the method of a trait that is implemented for the probe itself, answers
/// for the types that it fits. A trait in [`kinds`] answers for all others.
pub struct Probe<T>(PhantomData<T>);

impl<T> Probe<T> {
    pub const NEW: Self = Self(PhantomData);
}

/// Puts the error about a parameter on that parameter.
pub fn check<D: Dependency>() {}

pub fn ok<T>(value: T) -> Result<T, BoxError> {
    Ok(value)
}

#[diagnostic::on_unimplemented(
    message = "a disposer takes its value as `Arc<T>` or `&T`, not as `{Self}`"
)]
pub trait Shared {
    type Value: ?Sized;
}

impl<T: ?Sized> Shared for Arc<T> {
    type Value = T;
}

#[diagnostic::on_unimplemented(
    message = "a disposer of `{T}` takes it as `Arc<{T}>` or `&{T}`, not as `{Self}`"
)]
pub trait Receive<'a, T: ?Sized> {
    fn receive(value: &'a Arc<T>) -> Self;
}

impl<'a, T: ?Sized> Receive<'a, T> for &'a T {
    fn receive(value: &'a Arc<T>) -> Self {
        value
    }
}

impl<T: ?Sized> Receive<'_, T> for Arc<T> {
    fn receive(value: &Arc<T>) -> Self {
        value.clone()
    }
}

/// The function of an `every` or a `cron` whose component provides `T`.
#[diagnostic::on_unimplemented(
    message = "the function of `every` or `cron` takes only its own component, as `Arc<{T}>` or `&{T}`",
    label = "takes something else",
    note = "for work with dependencies, write `#[component(scheduled = Schedule::every(period))]` on that function"
)]
pub trait Periodic<'a, T: ?Sized, Parameter> {
    type Output;

    fn run(self, value: &'a Arc<T>) -> Self::Output;
}

#[diagnostic::do_not_recommend]
impl<'a, T: ?Sized, P: Receive<'a, T>, F: FnOnce(P) -> R, R> Periodic<'a, T, (P,)> for F {
    type Output = R;

    fn run(self, value: &'a Arc<T>) -> R {
        self(P::receive(value))
    }
}

/// It never applies. With two implementations to choose from, the compiler gives the trait's own message.
#[diagnostic::do_not_recommend]
impl<'a, T: ?Sized, F: Finished> Periodic<'a, T, No> for F {
    type Output = ();

    fn run(self, _: &'a Arc<T>) {}
}

/// The value comes first, so that the compiler knows `T` when it looks at the function.
pub fn run_periodic<'a, T: ?Sized, F: Periodic<'a, T, P>, P>(
    value: &'a Arc<T>,
    function: F,
) -> F::Output {
    function.run(value)
}

pub struct Static<T: 'static>(pub &'static T);

pub struct Yes;
pub struct No;
pub struct Ready;
pub struct InArc;
pub struct Bare;
pub struct Useless;
pub struct Unawaited;
pub struct IsSome;
pub struct AlwaysSome;

impl Yes {
    pub fn check<T, E: Into<BoxError>>(self, result: Result<T, E>) -> Result<T, BoxError> {
        result.map_err(Into::into)
    }

    pub fn pass<P>(self, provider: P) -> P {
        provider
    }

    pub fn finish<F: Future>(self, future: F) -> F {
        future
    }
}

impl No {
    pub fn check<T>(self, value: T) -> Result<T, BoxError> {
        Ok(value)
    }

    pub fn pass<P: Invocable<Args, Output: Future>, Args>(
        self,
        _: P,
    ) -> fn() -> Pending<<P::Output as Future>::Output> {
        std::future::pending
    }

    pub fn finish<T>(self, value: T) -> std::future::Ready<T> {
        std::future::ready(value)
    }
}

impl IsSome {
    pub fn check<T>(&self, value: Option<T>) -> Result<T, No> {
        value.ok_or(No)
    }

    pub fn none<I>(&self, _: No) -> Option<I> {
        None
    }

    pub fn some<I>(&self, instance: I) -> Option<I> {
        Some(instance)
    }
}

impl AlwaysSome {
    pub fn check<T>(&self, value: T) -> Result<T, Infallible> {
        Ok(value)
    }

    pub fn none<I>(&self, never: Infallible) -> I {
        match never {}
    }

    pub fn some<I>(&self, instance: I) -> I {
        instance
    }
}

pub fn check_period(period: std::time::Duration) -> Option<crate::Error> {
    let problem = crate::Problem::new(crate::ProblemKind::Invalid, "the period of `every` is zero");
    period
        .is_zero()
        .then(|| problem.with_help("give it a longer one").into())
}

pub fn with_problems(
    descriptor: init_core::Descriptor,
    error: Option<crate::Error>,
) -> init_core::Descriptor {
    let problems = error.iter().flat_map(crate::Error::problems).cloned();
    problems.fold(descriptor, init_core::Descriptor::with_own_problem)
}

/// `Component::scheduled`, for a schedule whose expression may use `?`. Its error fails `build()`.
#[track_caller]
pub fn scheduled<F, Args>(schedule: fn() -> Result<Schedule, BoxError>, run: F) -> Component
where
    F: Callable<Args, Output: Future<Output: Completion> + Send + 'static>,
    Args: Dependency,
{
    let error = match schedule() {
        Ok(schedule) => return Component::scheduled(schedule, run),
        Err(error) => error,
    };
    let error = match error.downcast_ref::<crate::Error>() {
        Some(error) if !error.problems().is_empty() => error.clone(),
        _ => Problem::new(
            ProblemKind::Invalid,
            format!("the schedule is not valid: {error}"),
        )
        .into(),
    };
    let never = Schedule::every(std::time::Duration::MAX);
    Component::scheduled(never, run).map_descriptor(|it| with_problems(it, Some(error)))
}

#[diagnostic::on_unimplemented(
    message = "a consumer takes its job first, as `Arc<Job>`, and this is `{Self}`"
)]
pub trait JobParameter {
    type Job;
}

impl<Job> JobParameter for Arc<Job> {
    type Job = Job;
}

/// Holds a consumer's first parameter to the type of its jobs, which `checked!` takes it for.
pub fn jobs_of<P: JobParameter>(jobs: Jobs<P::Job>) -> Jobs<P::Job> {
    jobs
}

/// Nothing implements it: it is there for its message.
#[diagnostic::on_unimplemented(
    message = "a component cannot provide `{Self}`",
    label = "this would never be used",
    note = "work that ends, and that the start should wait for, is a `#[component(action)]`",
    note = "a loop that runs until the shutdown is a task: return `Instance::new(()).with_task(|_, stop| async move {{ .. }})`",
    note = "if this value really is the component, wrap it in `Instance::new`"
)]
pub trait Providable {}

/// Nothing implements it: it is there for its message.
#[diagnostic::on_unimplemented(
    message = "a component cannot provide the future `{Self}`",
    label = "this would never be awaited",
    note = "a server's future is a task: return `Instance::new(()).with_task(|_, stop| ..)`, await it there, and end it at `stop`",
    note = "for actix-web, `init_actix::Server` does that",
    note = "if the future makes the value, make the function `async`, and await it"
)]
pub trait Finished {}

impl Unawaited {
    pub fn wrap<T: Finished>(self, _: T) -> Instance<()> {
        Instance::new(())
    }
}

impl Useless {
    pub fn wrap<T: Providable>(self, _: T) -> Instance<()> {
        Instance::new(())
    }
}

impl Ready {
    pub fn wrap<T>(self, instance: T) -> T {
        instance
    }
}

impl InArc {
    pub fn wrap<T: ?Sized + Shareable + 'static>(self, value: Arc<T>) -> Instance<T> {
        Instance::from_arc(value)
    }
}

impl Bare {
    pub fn wrap<T: Shareable + 'static>(self, value: T) -> Instance<T> {
        Instance::new(value)
    }
}

/// Traits that share a method name. Called on `&value`, one that is implemented for the value's own
/// type wins over the one for any reference, which needs a further `&`.
pub mod kinds {
    use super::*;
    use crate::Instances;

    macro_rules! kinds {
        ($($method:ident: $($trait:ident[$($generics:tt)*] $ty:ty => $kind:ident),*;)*) => {$($(
            pub trait $trait {
                fn $method(&self) -> $kind {
                    $kind
                }
            }

            impl<$($generics)*> $trait for $ty {}
        )*)*};
    }

    kinds! {
        __result: __Result[T, E] Result<T, E> => Yes, __NoResult[T] &T => No;
        __injectable: __Injectable[T: Dependency] Probe<T> => Yes, __NotInjectable[T] &T => No;
        __future: __Future[F: Future] F => Yes, __NoFuture[T] &T => No;
        __option: __Option[T] Option<T> => IsSome, __NoOption[T] &T => AlwaysSome;
        __instance:
            __Instance[T: ?Sized] Instance<T> => Ready,
            __Instances[T: ?Sized] Instances<T> => Ready,
            __Unit[] () => Useless,
            __Unawaited[F: Future] F => Unawaited,
            __Arc[T: ?Sized] Arc<T> => InArc,
            __Bare[T] &T => Bare;
    }

    /// The steps that are for types which no inherent constant fits.
    pub trait __Otherwise {
        const RESULT: u8 = wiring::KEEP;
        const OPTION: u8 = wiring::KEEP;
        const WRAPPER: u8 = wiring::KEEP;
        const NEED: u8 = wiring::IGNORE;
        const INJECTS: u8 = wiring::NOTHING;
        const IS_FACTORY: bool = false;
        const IS_DECLARED: bool = false;
        const HAS: bool = false;
    }

    impl<T> __Otherwise for Probe<T> {}

    pub trait __Cloned<T> {
        fn __static(&self) -> T;
    }

    impl<T: Clone> __Cloned<T> for Static<T> {
        fn __static(&self) -> T {
            self.0.clone()
        }
    }

    pub trait __Borrowed<T: 'static> {
        fn __static(&self) -> &'static T;
    }

    impl<T> __Borrowed<T> for &Static<T> {
        fn __static(&self) -> &'static T {
            self.0
        }
    }

    /// What a component's hooks are until an inherent function of the same name hides them.
    pub trait __NoHooks: Sized {
        fn __set_up(value: Self, (): ()) -> std::future::Ready<Result<Self, BoxError>> {
            std::future::ready(Ok(value))
        }

        fn __pre_destroy<I>(instance: I) -> I {
            instance
        }

        fn __disposes<I>(instance: I) -> I {
            instance
        }
    }

    impl<T> __NoHooks for T {}
}
