//! A scope for each request.

use std::{
    future::{Ready, ready},
    rc::Rc,
};

use actix_web::{
    Error, HttpMessage, HttpResponse,
    body::MessageBody,
    dev::{RequestHead, Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
    error::ErrorServiceUnavailable,
};
use futures_util::future::LocalBoxFuture;
use init_async::{Lookup, Outcome, RequestScope};

use crate::{body::close_with, server::Line, unsettled::Unsettled};

/// Opens a request scope for each request. A [`Server`](crate::Server) has this built in; add it yourself for
/// `actix_web::test`, or for actix-web's own `HttpServer`.
///
/// The scope is closed as succeeded; or as failed for a 4xx or 5xx status, a response that was made from an error, or a
/// body that fails; or as dropped if the request is dropped or the handler panics. A handler that closes it as failed
/// keeps its own response.
///
/// # A failed commit is never a success
///
/// - A response whose body is complete goes out only after the scope has closed. If a disposer fails, the client gets a
///   500 instead. That keeps the CORS, `Vary` and request-id headers, and no others.
/// - With a streamed body the scope lives until the stream ends, and the last of the body waits for the closing. If that
///   fails, the response is cut short. Where the client could not tell that from the end, as in HTTP/1.0, a `Server`
///   resets the connection; under another server such a body is always chunked. To commit before the status line goes
///   out, call [`RequestScope::finish`] in the handler.
/// - The response does not wait for a scope that is [kept open](RequestScope::keep_open), so call `finish` there too.
/// - The scope of an upgraded connection closes before the 101 goes out, unless it is kept open.
///
/// # Several of them
///
/// Those of one registry share the scope that the outermost opened, and the innermost closes it. So add one inside
/// middleware that streams the body again, such as `Compress`, also under a `Server`.
///
/// # The request's head
///
/// Register `Component::given::<actix_web::dev::RequestHead>()`, and providers can take an `Arc<RequestHead>`. It is
/// copied each time that the scope or a component is extracted, so a provider sees what middleware has changed by then.
///
/// # Under `HttpServer`
///
/// Each of that server's workers has a runtime of its own, and a connection that a handler opens dies with it, even
/// if it has gone back to a pool and a job is using it. `Server` does not have that fault.
#[derive(Clone, Debug)]
pub struct ScopeMiddleware {
    lookup: Lookup,
    gives_head: bool,
}

impl ScopeMiddleware {
    /// Opens scopes through a `&Registry`, or better the `Lookup` of the component that serves, which can go on doing
    /// so while it drains. When none can be opened, the answer is 503.
    pub fn new(lookup: impl Into<Lookup>) -> Self {
        let lookup = lookup.into();
        Self {
            gives_head: lookup.supply::<RequestHead>().is_ok(),
            lookup,
        }
    }

    /// Finds the scope that an outer middleware opened in this registry, or else opens one.
    fn open(&self, request: &ServiceRequest) -> Option<Unsettled> {
        let mut extensions = request.extensions_mut();
        let shared = std::iter::successors(extensions.get::<Opened>(), |it| it.outer.as_deref())
            .find(|opened| opened.scope.belongs_to(&self.lookup))
            .map(|opened| opened.scope.clone());
        let is_owner = shared.is_none();
        let scope = shared.or_else(|| self.lookup.open_request().ok())?;
        let opened = Opened {
            scope: scope.clone(),
            gives_head: self.gives_head,
            outer: extensions.remove::<Opened>().map(Box::new),
        };
        let is_outermost = opened.outer.is_none();
        opened.give(request.head());
        extensions.insert(opened);
        Some(Unsettled {
            scope,
            line: request.conn_data::<Rc<Line>>().cloned(),
            is_outermost,
            closes_on_drop: is_owner,
        })
    }
}

/// What the middleware leaves in a request's extensions.
pub(crate) struct Opened {
    pub(crate) scope: RequestScope,
    gives_head: bool,
    outer: Option<Box<Opened>>,
}

impl Opened {
    pub(crate) fn give(&self, head: &RequestHead) {
        if self.gives_head {
            // It fails if the scope is closed, which the next lookup will say.
            drop(self.scope.renew(head.clone()));
        }
    }
}

impl<S, B> Transform<S, ServiceRequest> for ScopeMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error, Future: 'static>,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = Error;
    type Transform = ScopeService<S>;
    type InitError = ();
    type Future = Ready<Result<ScopeService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(ScopeService {
            scopes: self.clone(),
            inner,
        }))
    }
}

/// The service that [`ScopeMiddleware`] makes.
#[derive(Debug)]
pub struct ScopeService<S> {
    scopes: ScopeMiddleware,
    inner: S,
}

impl<S, B> Service<ServiceRequest> for ScopeService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error, Future: 'static>,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<ServiceResponse, Error>>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let Some(unsettled) = self.scopes.open(&request) else {
            let response = request.into_response(HttpResponse::ServiceUnavailable().finish());
            return Box::pin(ready(Ok(response)));
        };
        let response = self.inner.call(request);
        Box::pin(async move {
            let response = tokio::select! {
                biased;
                response = response => response,
                () = unsettled.scope.cut() => return Err(ErrorServiceUnavailable("")),
            };
            match response {
                Ok(response) => {
                    let (request, response) = response.map_into_boxed_body().into_parts();
                    let response = close_with(unsettled, request.head(), response).await;
                    Ok(ServiceResponse::new(request, response))
                }
                Err(error) => {
                    // The response is an error already, whatever a disposer says.
                    drop(unsettled.settle(Outcome::Failed).await);
                    Err(error)
                }
            }
        })
    }
}
