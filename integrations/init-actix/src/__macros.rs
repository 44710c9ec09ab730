//! What `#[handler]` expands to. It is no part of the API.

#![allow(missing_docs, missing_debug_implementations)]

use std::{marker::PhantomData, sync::Arc};

use actix_web::FromRequest;

use crate::Inject;

/// Tells whether the extractor `T` injects. An inherent constant answers for those that do, and [`Otherwise`] for the rest.
pub struct Probe<T>(PhantomData<T>);

pub trait Otherwise {
    const INJECTS: bool = false;
}

impl<T> Otherwise for Probe<T> {}

/// The dependency that an extractor stands for.
pub trait Needs<const INJECTS: bool> {
    type Dependency;
}

impl<T> Needs<false> for T {
    type Dependency = ();
}

macro_rules! injects {
    ($([$($more:ident)?] $extractor:ty => $dependency:ty;)*) => {$(
        impl<T: ?Sized, $($more)?> Probe<$extractor> {
            pub const INJECTS: bool = true;
        }

        impl<T: ?Sized, $($more)?> Needs<true> for $extractor {
            type Dependency = $dependency;
        }
    )*};
}

injects! {
    [] Inject<T> => Arc<T>;
    [] Option<Inject<T>> => Option<Arc<T>>;
    [E] Result<Inject<T>, E> => Arc<T>;
}

#[diagnostic::on_unimplemented(
    message = "a handler cannot take `{Self}`",
    label = "not an extractor",
    note = "take a component as `Inject<T>`; for a contract, the trait must say `trait Store: Send + Sync`",
    note = "take the request's scope as `CurrentScope`",
    note = "the `T` of a `Json<T>`, `Path<T>` or `Query<T>` must derive `Deserialize`"
)]
pub trait Extractor {}

#[diagnostic::do_not_recommend]
impl<T: FromRequest> Extractor for T {}

pub const fn extractor<T: Extractor>() {}
