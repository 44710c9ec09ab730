use super::{Dependency, Needs};
use crate::{error::Error, kernel::Resolved};

pub(crate) mod sealed {
    pub trait Sealed<Args> {}
}

/// A function whose parameters, `Args`, the registry can supply any number of times.
///
/// It is implemented for functions and closures of up to 16 parameters, and for implementors of
/// [`Provider`](crate::Provider), [`Factory`](crate::Factory) and
/// [`PointFactory`](crate::PointFactory). It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a provider",
    label = "not a function that can be called more than once",
    note = "a provider is an `async fn`, or a closure that returns an `async` block, with at most 16 parameters",
    note = "a closure must be `Fn + Send + Sync + 'static`: clone what it captures before moving that into the block",
    note = "a ready value is registered with `Component::value`; a struct can implement `Provider`"
)]
pub trait Injectable<Args>: sealed::Sealed<Args> + Sized + Send + Sync + 'static {
    /// What a call returns.
    type Output;

    #[doc(hidden)]
    const IS_FUNCTION: bool = false;

    #[doc(hidden)]
    fn prepare(
        self,
        needs: &mut Needs,
    ) -> impl Fn(Args, &mut Resolved<'_>) -> Result<Self::Output, Error> + Send + Sync + use<Self, Args>;
}

/// A function whose parameters, `Args`, the registry can supply once. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be invoked",
    note = "pass an `async fn`, or a closure that returns an `async` block, with at most 16 parameters"
)]
pub trait Invocable<Args>: sealed::Sealed<Args> {
    /// What the call returns.
    type Output;

    #[doc(hidden)]
    fn call(self, args: Args) -> Self::Output;
}

/// A function that can be called any number of times with its parameters, `Args`: the source or the handler of a
/// [consumer](crate::Component::consumer). It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a source or a handler",
    label = "not a function that can be called more than once",
    note = "pass an `async fn`, or a closure that returns an `async` block, with at most 16 parameters",
    note = "a closure must be `Fn + Send + Sync + 'static`: clone what it captures before moving that into the block"
)]
pub trait Callable<Args>: sealed::Sealed<Args> + Send + Sync + 'static {
    /// What a call returns.
    type Output;

    #[doc(hidden)]
    fn call_with(&self, args: Args) -> Self::Output;
}

macro_rules! arities {
    () => {
        arities!(@impl);
    };
    ($first:ident $($rest:ident)*) => {
        arities!(@impl $first $($rest)*);
        arities!($($rest)*);
    };
    (@impl $($arg:ident)*) => {
        #[allow(unused_variables)]
        impl<$($arg: Dependency),*> Dependency for ($($arg,)*) {
            fn declare(needs: &mut Needs) {
                $(needs.add::<$arg>();)*
            }

            fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
                Ok(($($arg::take(resolved)?,)*))
            }
        }

        impl<Func: FnOnce($($arg),*) -> Out, Out, $($arg),*> sealed::Sealed<($($arg,)*)> for Func {}

        #[allow(non_snake_case)]
        impl<Func, Out, $($arg),*> Injectable<($($arg,)*)> for Func
        where
            Func: Fn($($arg),*) -> Out + Send + Sync + 'static,
        {
            type Output = Out;
            const IS_FUNCTION: bool = true;

            fn prepare(self, _: &mut Needs) -> impl Fn(($($arg,)*), &mut Resolved<'_>) -> Result<Out, Error> + Send + Sync + use<Func, Out, $($arg),*> {
                move |($($arg,)*), _| Ok(self($($arg),*))
            }
        }

        #[allow(non_snake_case)]
        impl<Func, Out, $($arg),*> Callable<($($arg,)*)> for Func
        where
            Func: Fn($($arg),*) -> Out + Send + Sync + 'static,
        {
            type Output = Out;

            fn call_with(&self, ($($arg,)*): ($($arg,)*)) -> Out {
                self($($arg),*)
            }
        }

        #[allow(non_snake_case)]
        impl<Func: FnOnce($($arg),*) -> Out, Out, $($arg),*> Invocable<($($arg,)*)> for Func {
            type Output = Out;

            fn call(self, ($($arg,)*): ($($arg,)*)) -> Out {
                self($($arg),*)
            }
        }
    };
}

arities!(A B C D E F G H I J K L M N O P);
