use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    BoxError,
    body::{Body, Bytes, HttpBody},
    http::{Method, Request, StatusCode, Version, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::{
    TryFutureExt,
    future::{Either, select},
};
use tower_layer::Layer;
use tower_service::Service;

use super::{
    body::{Framing, close_with},
    deadline::Deadline,
    opened::{Opened, PartsGiver, Serving},
    reply::Reply,
    unsettled::Unsettled,
    upgrade::Upgrading,
};
use crate::Lookup;

/// Opens a request scope for each request, under any tower server. A [`Server`](super::Server) has this built in.
///
/// The scope is closed as succeeded; or as failed for a 4xx or 5xx status, a `grpc-status` other than 0, or
/// a body that fails; or as dropped if the client hangs up or the handler panics. A handler that closes it
/// as failed keeps its own response.
///
/// # A failed commit is never a success
///
/// - A response whose body is complete goes out only after the scope has closed. If a disposer
///   fails, the client gets a 500 instead, or gRPC's `INTERNAL`. That keeps the CORS, `Vary` and
///   request-id headers, and no others.
/// - With a streamed body the scope lives until the stream ends, and the last of the body waits for
///   the closing. If that fails, the response is cut short. To commit before the status line goes
///   out, call [`RequestScope::finish`](crate::RequestScope::finish) in the handler.
/// - HTTP/1.0 cannot mark the end of a body of unknown length. A `Server` on TCP resets the connection to cut one short.
///   Anywhere else such a response is held back whole, up to 64 MiB, if its scope has anything to dispose and it is no
///   event stream.
/// - The response does not wait for a scope that is [kept open](crate::RequestScope::keep_open), so
///   call `finish` there too.
///
/// A request that outlasts the [retire timeout](crate::Builder::retire_timeout) of something that it uses, or the
/// shutdown's wait for it, has its handler dropped and gets a 503, or has its body cut short.
///
/// A gRPC call that is still going at its `grpc-timeout` is dropped, does not commit, and ends as `DEADLINE_EXCEEDED`.
///
/// # Several layers
///
/// Layers of one registry share the scope that the outermost opened, and the innermost closes it. So add one
/// inside middleware that streams the body again, such as compression, also under a `Server`. A layer of
/// another registry opens a scope of its own.
///
/// # The request's parts
///
/// Register `Component::given::<axum::http::request::Parts>()`, and providers can take an `Arc<Parts>`. They
/// are copied each time that the scope or a component is extracted, so a provider sees what middleware
/// has added by then. A request that injects only singletons makes no copy.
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
        Self(Arc::new(Opener {
            gives_parts: lookup.supply::<Parts>().is_ok(),
            lookup,
        }))
    }

    /// Opens a scope for `request` and passes it to `handle`, unless no scope can be opened.
    pub(super) fn begin<B, F>(
        &self,
        mut request: Request<B>,
        serving: Option<Arc<Serving>>,
        handle: impl FnOnce(Request<B>) -> F,
    ) -> Option<Handling<F>> {
        let outer = request.extensions_mut().remove::<Opened>();
        let shared = outer
            .as_ref()
            .and_then(|outer| outer.scope_in(&self.0.lookup))
            .cloned();
        let is_owner = shared.is_none();
        let scope = shared.or_else(|| self.0.lookup.open_request().ok())?;
        let giver = self
            .0
            .gives_parts
            .then(|| PartsGiver::new(&request, !is_owner));
        let known = outer.as_ref().and_then(|outer| outer.deadline);
        let deadline = Deadline::of(request.headers(), known);
        let mut opened = Opened {
            scope: scope.clone(),
            giver,
            serving,
            deadline: deadline.as_deref().map(Deadline::at),
            outer: Vec::new(),
        };
        if let Some(outer) = outer {
            opened.serving = outer.serving;
            opened.outer = outer.outer;
            opened
                .outer
                .extend(Some(outer.scope).filter(|scope| !scope.belongs_to(&self.0.lookup)));
        }
        if self.0.gives_parts && scope.awaits_values() {
            opened.give_parts(None, request.headers(), request.extensions());
        }
        let can_reset = opened.serving.as_ref().is_some_and(|it| it.can_reset);
        let framing = Framing {
            is_head: request.method() == Method::HEAD,
            is_connect: request.method() == Method::CONNECT,
            ends_at_length: request.version() < Version::HTTP_2,
            hides_cuts: request.version() < Version::HTTP_11 && !can_reset,
        };
        request.extensions_mut().insert(opened);
        Some(Handling {
            scope: Unsettled::new(scope, is_owner),
            framing,
            deadline,
            response: handle(request),
        })
    }
}

pub(super) struct Handling<F> {
    response: F,
    scope: Unsettled,
    framing: Framing,
    deadline: Option<Box<Deadline>>,
}

pub(super) async fn respond<B, E>(
    handling: Option<Handling<impl Future<Output = Result<Response<B>, E>>>>,
) -> Result<Response<Reply>, E>
where
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let Some(Handling {
        response,
        scope,
        framing,
        mut deadline,
    }) = handling
    else {
        return Ok(unavailable());
    };
    let mut response = {
        let mut response = pin!(response);
        let in_time = poll_fn(|cx| {
            let polled = response.as_mut().poll(cx);
            match &mut deadline {
                Some(deadline) => deadline
                    .limit(polled, cx)
                    .map(|done| done.ok_or_else(|| deadline.exceeded())),
                None => polled.map(Ok),
            }
        });
        match select(in_time, pin!(scope.cut())).await {
            Either::Left((Ok(response), _)) => response?.map(Body::new),
            Either::Left((Err(exceeded), _)) => return Ok(exceeded.map(Reply::Other)),
            Either::Right(_) => return Ok(unavailable()),
        }
    };
    if let Some(deadline) = deadline {
        response = deadline.limit_body(response);
    }
    Upgrading::note(&mut response, framing.is_connect, &scope);
    Ok(close_with(scope, response, framing).await)
}

fn unavailable() -> Response<Reply> {
    StatusCode::SERVICE_UNAVAILABLE
        .into_response()
        .map(Reply::Other)
}

impl<S> Layer<S> for ScopeLayer {
    type Service = ScopeService<S>;

    fn layer(&self, inner: S) -> ScopeService<S> {
        ScopeService {
            layer: self.clone(),
            inner,
        }
    }
}

/// The service that [`ScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct ScopeService<S> {
    layer: ScopeLayer,
    inner: S,
}

impl<S, B, R> Service<Request<B>> for ScopeService<S>
where
    S: Service<Request<B>, Response = Response<R>, Future: Send + 'static, Error: 'static>,
    R: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let handling = self
            .layer
            .begin(request, None, |request| self.inner.call(request));
        Box::pin(respond(handling).map_ok(|response| response.map(Reply::into_body)))
    }
}
