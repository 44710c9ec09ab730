use std::{convert::Infallible, fmt, ops::Deref, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{Extensions, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};

use super::{Opened, Refusal};
use crate::{CancellationToken, Error, RequestScope, Shareable};

fn opened(parts: &Parts) -> Result<&Opened, Rejection> {
    let Some(opened) = parts.extensions.get::<Opened>() else {
        report!(
            error,
            [path = parts.uri.path(),],
            "this route has no request scope: serve it with `Server`, or add `ScopeLayer`"
        );
        return Err(Rejection(None));
    };
    Ok(opened)
}

/// Runs `lookup`, which asks the request's scope for a `T`.
async fn inject<'a, T: ?Sized + 'static, Found, F>(
    parts: &'a Parts,
    lookup: impl Fn(&'a RequestScope) -> F,
) -> Result<Found, Rejection>
where
    F: Future<Output = Result<Found, Error>>,
{
    let opened = opened(parts)?;
    loop {
        let spares_parts = opened.can_spare_parts::<T>();
        if !spares_parts {
            opened.give_parts(Some(parts), &parts.headers, &parts.extensions);
        }
        match lookup(&opened.scope).await {
            // A change has meanwhile put a provider in the singleton's place that may need the parts.
            Err(_) if spares_parts && !opened.can_spare_parts::<T>() => {}
            found => return found.map_err(|error| Rejection::of(parts, &error)),
        }
    }
}

/// Extracts the one `T` from the request's scope. `T` may be a trait object. In an `Option`, it is
/// `None` if nothing provides a `T`.
///
/// For tags, lists or suppliers, extract the [`RequestScope`] itself.
pub struct Inject<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized + Shareable + 'static, S: Sync> FromRequestParts<S> for Inject<T> {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        inject::<T, _, _>(parts, |scope| scope.get())
            .await
            .map(Self)
    }
}

impl<T: ?Sized + Shareable + 'static, S: Sync> axum::extract::OptionalFromRequestParts<S>
    for Inject<T>
{
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Rejection> {
        let found = inject::<T, _, _>(parts, |scope| scope.first()).await?;
        Ok(found.map(Self))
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
        let opened = opened(parts)?;
        opened.give_parts(Some(parts), &parts.headers, &parts.extensions);
        Ok(opened.scope.clone())
    }
}

/// An injection that failed. It has been logged whole, and answers with a bare 500, unless a provider
/// [refused](super::refuse) the request with a response of its own.
#[derive(Debug, thiserror::Error)]
#[error("injection failed")]
pub struct Rejection(Option<Refusal>);

impl Rejection {
    fn of(parts: &Parts, error: &Error) -> Self {
        let refusal = Refusal::of(error);
        if refusal.is_none() {
            report!(error, [method = %parts.method, path = parts.uri.path(),], "injection failed: {error:?}");
        }
        Self(refusal)
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        self.0.map_or_else(
            || StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            |refusal| refusal.response(),
        )
    }
}

/// Answers as a [`Rejection`] does, so that handlers can use `?` on lookups.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let refusal = Refusal::of(&self);
        if refusal.is_none() {
            report!(error, "request failed: {self:?}");
        }
        Rejection(refusal).into_response()
    }
}

/// Tells a stream or an upgraded connection when it should end, so that its client comes again.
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
pub struct Draining {
    server: CancellationToken,
    replaced: CancellationToken,
}

impl Draining {
    /// Completes when the [`Server`](super::Server) stops accepting, which in a shutdown is after the drain delay. Under
    /// any server, it also completes when a change has [replaced](RequestScope::replaced) something that the request
    /// has used.
    pub async fn begun(self) {
        self.server
            .run_until_cancelled(self.replaced.cancelled())
            .await;
    }

    pub(crate) fn of(extensions: &Extensions) -> Self {
        let opened = extensions.get::<Opened>();
        Self {
            server: opened
                .and_then(|opened| Some(opened.serving.as_ref()?.stopped.clone()))
                .unwrap_or_default(),
            replaced: opened
                .map(|opened| opened.scope.replaced())
                .unwrap_or_default(),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Draining {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.extensions))
    }
}
