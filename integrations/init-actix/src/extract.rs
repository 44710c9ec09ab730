//! What handlers can take.

use std::{
    fmt,
    future::{Ready, ready},
    ops::Deref,
    rc::Rc,
    sync::Arc,
};

use actix_web::{
    Error, FromRequest, HttpMessage, HttpRequest, dev::Payload, error::ErrorInternalServerError,
};
use futures_util::future::LocalBoxFuture;
use init_async::{CancellationToken, RequestScope, Shareable};

use crate::{Rejection, middleware::Opened, server::Line};

fn scope_of(request: &HttpRequest) -> Result<RequestScope, Error> {
    let extensions = request.extensions();
    let Some(opened) = extensions.get::<Opened>() else {
        tracing::error!(
            path = request.path(),
            "this route has no request scope: serve it with `Server`, or wrap it in `ScopeMiddleware`"
        );
        return Err(ErrorInternalServerError(""));
    };
    opened.give(request.head());
    Ok(opened.scope.clone())
}

/// Extracts the one `T` from the request's scope. `T` may be a trait object. A failure is a [`Rejection`].
///
/// actix-web makes an `Option<Inject<T>>` `None` at any failure, also that of a provider. To tell that from a `T` that
/// nothing provides, and for tags, lists or suppliers, use the [`CurrentScope`].
pub struct Inject<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized + Shareable + 'static> FromRequest for Inject<T> {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let scope = scope_of(request);
        Box::pin(async move { Ok(Self(scope?.get().await.map_err(Rejection::from)?)) })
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

/// Extracts the request's scope, and derefs to it.
#[derive(Clone, Debug)]
pub struct CurrentScope(pub RequestScope);

impl FromRequest for CurrentScope {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(scope_of(request).map(Self))
    }
}

impl Deref for CurrentScope {
    type Target = RequestScope;

    fn deref(&self) -> &RequestScope {
        &self.0
    }
}

/// Tells a stream or an upgraded connection when it should end, so that its client connects again.
///
/// ```
/// # use actix_web::{HttpResponse, web::Bytes};
/// # use futures_util::{StreamExt, stream};
/// # use init_actix::Draining;
/// async fn events(draining: Draining) -> HttpResponse {
///     let endless = stream::pending::<std::io::Result<Bytes>>();
///     HttpResponse::Ok().streaming(endless.take_until(draining.begun()))
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Draining {
    stopped: CancellationToken,
    replaced: CancellationToken,
}

impl Draining {
    /// Completes when the [`Server`](crate::Server) stops accepting, or a change has replaced something that the
    /// request has used.
    pub async fn begun(self) {
        tokio::select! {
            () = self.stopped.cancelled() => {}
            () = self.replaced.cancelled() => {}
        }
    }
}

impl FromRequest for Draining {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let line = request.conn_data::<Rc<Line>>();
        ready(scope_of(request).map(|scope| Self {
            stopped: line.map(|line| line.stopped.clone()).unwrap_or_default(),
            replaced: scope.replaced(),
        }))
    }
}
