//! What the layer leaves in a request's extensions.

use std::sync::Arc;

use axum::http::{Extensions, HeaderMap, Method, Request, Uri, Version, request::Parts};
use tokio::time::Instant;

use crate::{CancellationToken, Lookup, RequestScope};

#[derive(Clone)]
pub(crate) struct Opened {
    pub(crate) scope: RequestScope,
    /// There if the registry's providers can take the request's `Parts`.
    pub(super) line: Option<Box<RequestLine>>,
    /// There under a `Server`. It rides along, since each extension costs an allocation.
    pub(super) serving: Option<Arc<Serving>>,
    /// When a gRPC call runs out of time.
    pub(super) deadline: Option<Instant>,
    /// The scopes that outer layers opened in other registries.
    pub(super) outer: Vec<RequestScope>,
}

/// What a `Server` tells the requests of one connection.
#[derive(Debug)]
pub(super) struct Serving {
    /// Cancelled when the server stops accepting.
    pub(super) stopped: CancellationToken,
    /// Whether the server resets the connection if it cuts a response that has no other way to show that.
    pub(super) can_reset: bool,
}

/// The request's first line, as the layer saw it.
#[derive(Clone)]
pub(super) struct RequestLine(Method, Uri, Version);

impl RequestLine {
    pub(super) fn of<B>(request: &Request<B>) -> Box<Self> {
        Box::new(Self(
            request.method().clone(),
            request.uri().clone(),
            request.version(),
        ))
    }
}

impl Opened {
    /// The scope that an outer layer has opened in the registry of `lookup`.
    pub(super) fn scope_in(&self, lookup: &Lookup) -> Option<&RequestScope> {
        std::iter::once(&self.scope)
            .chain(&self.outer)
            .find(|scope| scope.belongs_to(lookup))
    }

    /// Gives the scope the request as it is now, with all that routing and middleware have added so far.
    /// The headers and extensions are apart, since that is all that a gRPC handler has.
    pub(crate) fn give_parts(
        &self,
        parts: Option<&Parts>,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) {
        let Some(line) = &self.line else { return };
        let (mut copy, ()) = Request::new(()).into_parts();
        (copy.method, copy.uri, copy.version) = match (parts, &**line) {
            (
                Some(Parts {
                    method,
                    uri,
                    version,
                    ..
                }),
                _,
            )
            | (None, RequestLine(method, uri, version)) => (method.clone(), uri.clone(), *version),
        };
        (copy.headers, copy.extensions) = (headers.clone(), extensions.clone());
        // Or the scope would keep itself open.
        copy.extensions.remove::<Self>();
        // It fails if the scope is closed, which the lookup that follows will say.
        drop(self.scope.renew(copy));
    }
}
