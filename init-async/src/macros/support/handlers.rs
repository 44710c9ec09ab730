//! What `#[handler]` holds a handler to.

use std::sync::Arc;

use axum::{
    extract::{FromRequest, FromRequestParts},
    response::IntoResponse,
};

use super::{
    Probe,
    wiring::{INNER, Step},
};
use crate::{Shareable, axum::Inject};

impl<T: ?Sized + Shareable> Probe<Inject<T>> {
    pub const INJECTS: u8 = INNER;
}

impl<T: ?Sized + Shareable> Probe<Option<Inject<T>>> {
    pub const INJECTS: u8 = INNER;
}

impl<T: ?Sized> Step<INNER> for Inject<T> {
    type Next = Arc<T>;
}

impl<T: ?Sized> Step<INNER> for Option<Inject<T>> {
    type Next = Option<Arc<T>>;
}

#[diagnostic::on_unimplemented(
    message = "a handler cannot take `{Self}` here",
    label = "not an extractor of a request's head",
    note = "take a component as `Inject<T>`; for a contract, the trait must say `trait Store: Send + Sync`",
    note = "an extractor of the body, such as `Json` or `String`, must be the last parameter",
    note = "for a `Lookup`, make it the router's state, and take `State<Lookup>`",
    note = "if the extractor needs the router's state, write `#[handler(state = Type)]`"
)]
pub trait Extractor<S> {}

#[diagnostic::do_not_recommend]
impl<T: FromRequestParts<S>, S> Extractor<S> for T {}

#[diagnostic::on_unimplemented(
    message = "a handler cannot take `{Self}`",
    label = "not an extractor",
    note = "take a component as `Inject<T>`; for a contract, the trait must say `trait Store: Send + Sync`",
    note = "the `T` of a `Json<T>`, `Path<T>` or `Query<T>` must derive `Deserialize`",
    note = "for a `Lookup`, make it the router's state, and take `State<Lookup>`",
    note = "if the extractor needs the router's state, write `#[handler(state = Type)]`"
)]
pub trait LastExtractor<S, M> {}

#[diagnostic::do_not_recommend]
impl<T: FromRequest<S, M>, S, M> LastExtractor<S, M> for T {}

pub fn extractor<T: Extractor<S>, S>() {}

pub fn last<T: LastExtractor<S, M>, S, M>() {}

pub fn responds<F: Future<Output: IntoResponse> + Send>(_: F) {}
