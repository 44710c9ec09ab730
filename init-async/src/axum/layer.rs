use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    http::{Method, Request, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use tower_layer::Layer;
use tower_service::Service;

use super::{
    body::close_with,
    extract::{Draining, Opened},
    unsettled::Unsettled,
};
use crate::Lookup;

/// Opens a request scope for each request. A [`Server`](super::Server) has this built in.
///
/// The scope is closed as succeeded, or as failed for a 4xx or 5xx status or a body that fails, or as
/// dropped if the client hangs up or the handler panics.
///
/// # A failed commit is never a success
///
/// - A response whose body is complete goes out only after the scope has closed. If a disposer
///   fails, the client gets a bare 500 instead.
/// - With a streamed body the scope lives until the stream ends, and the last of the body waits for
///   the closing. If that fails, the response is cut short. To commit before the status line goes
///   out, call [`RequestScope::finish`](crate::RequestScope::finish) in the handler.
/// - The response does not wait for a scope that is [kept open](crate::RequestScope::keep_open), so
///   call `finish` there too.
///
/// # The request's parts
///
/// Register `Component::given::<axum::http::request::Parts>()`, and providers can take an
/// `Arc<Parts>`. They are copied when the scope is first extracted from the request.
#[derive(Clone, Debug)]
pub struct ScopeLayer(Arc<Opener>);

#[derive(Debug)]
struct Opener {
    lookup: Lookup,
    gives_parts: bool,
}

impl ScopeLayer {
    /// Opens scopes through a `&Registry`, or better the `Lookup` of the component that serves, which
    /// can go on doing so while it drains. When none can be opened, the answer is 503.
    pub fn new(lookup: impl Into<Lookup>) -> Self {
        let lookup = lookup.into();
        Self(Arc::new(Opener { gives_parts: lookup.supply::<Parts>().is_ok(), lookup }))
    }

    /// Opens a scope for `request` and passes it to `handle`, unless no scope can be opened.
    pub(super) fn begin<B, F>(
        &self,
        mut request: Request<B>,
        draining: Option<Draining>,
        handle: impl FnOnce(Request<B>) -> F,
    ) -> Option<Handling<F>> {
        let is_head = request.method() == Method::HEAD;
        // An outer layer's scope serves for the inner ones.
        let scope =
            request.extensions().get::<Opened>().is_none().then(|| self.0.lookup.open_request()).transpose().ok()?;
        if let Some(scope) = &scope {
            request.extensions_mut().insert(Opened { scope: scope.clone(), wants_parts: self.0.gives_parts, draining });
        }
        Some(Handling { scope: scope.map(Unsettled::new), is_head, response: handle(request) })
    }
}

pub(super) struct Handling<F> {
    response: F,
    scope: Option<Unsettled>,
    is_head: bool,
}

pub(super) async fn respond<E>(
    handling: Option<Handling<impl Future<Output = Result<Response, E>>>>,
) -> Result<Response, E> {
    let Some(Handling { response, scope, is_head }) = handling else {
        return Ok(StatusCode::SERVICE_UNAVAILABLE.into_response());
    };
    let response = response.await?;
    Ok(match scope {
        Some(scope) => close_with(scope, response, is_head).await,
        None => response,
    })
}

impl<S> Layer<S> for ScopeLayer {
    type Service = ScopeService<S>;

    fn layer(&self, inner: S) -> ScopeService<S> {
        ScopeService { layer: self.clone(), inner }
    }
}

/// The service that [`ScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct ScopeService<S> {
    layer: ScopeLayer,
    inner: S,
}

impl<S, B> Service<Request<B>> for ScopeService<S>
where
    S: Service<Request<B>, Response = Response, Future: Send + 'static, Error: 'static>,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        Box::pin(respond(self.layer.begin(request, None, |request| self.inner.call(request))))
    }
}
