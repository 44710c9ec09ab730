//! What the layer leaves in a request's extensions.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::http::{Extensions, HeaderMap, Method, Request, Uri, Version, request::Parts};
use tokio::time::Instant;

use crate::{CancellationToken, Lookup, RequestScope};

#[derive(Clone)]
pub(crate) struct Opened {
    pub(crate) scope: RequestScope,
    /// There if the registry's providers can take the request's `Parts`.
    pub(super) giver: Option<Arc<PartsGiver>>,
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

/// What is kept in order to give a scope the request's `Parts`.
pub(super) struct PartsGiver {
    /// The request's first line, as the layer saw it.
    method: Method,
    uri: Uri,
    version: Version,
    has_given: AtomicBool,
}

impl PartsGiver {
    /// `may_have_given` says that the scope is that of an outer layer.
    pub(super) fn new<B>(request: &Request<B>, may_have_given: bool) -> Arc<Self> {
        Arc::new(Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            has_given: AtomicBool::new(may_have_given),
        })
    }
}

impl Opened {
    /// The scope that an outer layer has opened in the registry of `lookup`.
    pub(super) fn scope_in(&self, lookup: &Lookup) -> Option<&RequestScope> {
        std::iter::once(&self.scope)
            .chain(&self.outer)
            .find(|scope| scope.belongs_to(lookup))
    }

    /// Whether the parts need not be given before a `T` is looked up, though the registry takes them.
    ///
    /// Once they have been given, somebody may hold the scope or a supplier in it, so they are kept up to date.
    pub(super) fn can_spare_parts<T: ?Sized + 'static>(&self) -> bool {
        let is_untouched = |giver: &Arc<PartsGiver>| !giver.has_given.load(Relaxed);
        self.giver.as_ref().is_some_and(is_untouched) && self.scope.is_singleton::<T>()
    }

    /// Gives the scope the request as it is now, with all that routing and middleware have added so far.
    /// The headers and extensions are apart, since that is all that a gRPC handler has.
    pub(crate) fn give_parts(
        &self,
        parts: Option<&Parts>,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) {
        let Some(giver) = &self.giver else { return };
        giver.has_given.store(true, Relaxed);
        let (mut copy, ()) = Request::new(()).into_parts();
        copy.method = parts.map_or(&giver.method, |it| &it.method).clone();
        copy.uri = parts.map_or(&giver.uri, |it| &it.uri).clone();
        copy.version = parts.map_or(giver.version, |it| it.version);
        copy.headers = headers.clone();
        copy.extensions = extensions.clone();
        // Or the scope would keep itself open.
        copy.extensions.remove::<Self>();
        // It fails if the scope is closed, which the lookup that follows will say.
        drop(self.scope.renew(copy));
    }
}
