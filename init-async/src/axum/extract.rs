use std::{convert::Infallible, fmt, ops::Deref, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};

use crate::{CancellationToken, Error, RequestScope};

/// What the layer leaves in a request's extensions.
#[derive(Clone)]
pub(super) struct Opened {
    pub(super) scope: RequestScope,
    /// Whether the scope has yet to be given the request's parts.
    pub(super) wants_parts: bool,
    /// Rides along, since each extension costs an allocation.
    pub(super) draining: Option<Draining>,
}

/// The parts are given at the first extraction, and not by the layer, so that they include what
/// routing and middleware have added.
fn scope_of(parts: &mut Parts) -> Result<&RequestScope, Rejection> {
    if parts.extensions.get::<Opened>().is_some_and(|opened| opened.wants_parts)
        && let Some(Opened { scope, draining, .. }) = parts.extensions.remove()
    {
        // Copied while the scope is out of them, or it would keep itself open.
        let scope = scope.with(parts.clone()).map_err(|error| Rejection::logged(parts, &error))?;
        parts.extensions.insert(Opened { scope, wants_parts: false, draining });
    }
    parts.extensions.get().map(|opened: &Opened| &opened.scope).ok_or_else(|| {
        tracing::error!(
            path = parts.uri.path(),
            "this route has no request scope: serve it with `Server`, or add `ScopeLayer`"
        );
        Rejection(())
    })
}

/// Extracts the one `T` from the request's scope. `T` may be a trait object. In an `Option`, it is
/// `None` if nothing provides a `T`.
///
/// For tags, lists or suppliers, extract the [`RequestScope`] itself.
pub struct Inject<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized + Send + Sync + 'static, S: Sync> FromRequestParts<S> for Inject<T> {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        let found = scope_of(parts)?.get().await;
        found.map(Self).map_err(|error| Rejection::logged(parts, &error))
    }
}

impl<T: ?Sized + Send + Sync + 'static, S: Sync> axum::extract::OptionalFromRequestParts<S> for Inject<T> {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Rejection> {
        let found = scope_of(parts)?.first().await;
        found.map(|found| found.map(Self)).map_err(|error| Rejection::logged(parts, &error))
    }
}

impl<T: ?Sized> Deref for Inject<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: ?Sized> Clone for Inject<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> fmt::Debug for Inject<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Inject<{}>", std::any::type_name::<T>())
    }
}

impl<S: Sync> FromRequestParts<S> for RequestScope {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        scope_of(parts).cloned()
    }
}

/// An injection that failed. It has been logged whole, and answers with a bare 500.
#[derive(Debug, thiserror::Error)]
#[error("injection failed")]
pub struct Rejection(());

impl Rejection {
    fn logged(parts: &Parts, error: &Error) -> Self {
        tracing::error!(method = %parts.method, path = parts.uri.path(), "injection failed: {error:?}");
        Self(())
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}

/// Logs the error whole and answers with a bare 500, so that handlers can use `?` on lookups.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        tracing::error!("request failed: {self:?}");
        Rejection(()).into_response()
    }
}

/// Tells a stream or an upgraded connection when the [`Server`](super::Server) wants it to end.
///
/// ```
/// # use axum::response::{IntoResponse, sse::{Event, Sse}};
/// # use futures_util::{StreamExt, stream};
/// # use init_async::axum::Draining;
/// async fn events(draining: Draining) -> impl IntoResponse {
///     let endless = stream::pending::<Result<Event, std::convert::Infallible>>();
///     Sse::new(endless.take_until(draining.begun()))
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Draining(pub(super) Arc<CancellationToken>);

impl Draining {
    /// Completes when the server stops accepting, which is after the drain delay. Under another
    /// server it never does.
    pub async fn begun(self) {
        self.0.cancelled().await;
    }
}

impl<S: Sync> FromRequestParts<S> for Draining {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts
            .extensions
            .get()
            .and_then(|opened: &Opened| opened.draining.clone())
            .unwrap_or_else(|| Self(Arc::default())))
    }
}
