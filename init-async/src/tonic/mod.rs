//! gRPC with tonic: a request scope for each call, and the standard health service.
//!
//! Serve tonic's routes with the ready-made [`Server`](crate::axum::Server), where they can share a port with
//! HTTP, or add a [`ScopeLayer`](crate::axum::ScopeLayer) to tonic's own. A call's scope is closed as failed
//! unless its `grpc-status` is 0.
//!
//! ```
//! use tonic::{Request, Response, Status};
//! # struct Ledger;
//!
//! async fn balance(request: Request<()>) -> Result<Response<()>, Status> {
//!     let ledger = init_async::tonic::scope(&request)?.get::<Ledger>().await?;
//!     Ok(Response::new(()))
//! }
//! ```

mod health;

use ::tonic::{Code, Request, Status};
use axum::http::StatusCode;
pub use health::health;

use crate::{
    Error, ErrorKind, RequestScope,
    axum::{
        Draining, Opened,
        refusal::{Refusal, find_source},
    },
};

/// The scope of a call. Its providers see the metadata and extensions of `request` as `Parts`.
///
/// # Errors
///
/// Fails with `INTERNAL`, and logs the fix, if the server opens no scopes.
pub fn scope<T>(request: &Request<T>) -> Result<RequestScope, Status> {
    let Some(opened) = request.extensions().get::<Opened>() else {
        report!(
            error,
            "this call has no request scope: serve it with `Server`, or add `ScopeLayer`"
        );
        return Err(Status::internal(""));
    };
    opened.give_parts(None, request.metadata().as_ref(), request.extensions());
    Ok(opened.scope.clone())
}

/// Tells a streaming call when the server wants it to end.
pub fn draining<T>(request: &Request<T>) -> Draining {
    Draining::of(request.extensions())
}

/// Lets handlers use `?` on lookups. A provider's [refusal](Error::refused) gives its own `Status`, or the
/// nearest to its HTTP response. Any other error is logged whole, and the client learns only a code.
impl From<Error> for Status {
    fn from(error: Error) -> Self {
        if let Some(refusal) = Refusal::of(&error) {
            return find_source(&error)
                .cloned()
                .unwrap_or_else(|| Self::new(code_of(refusal.response().status()), ""));
        }
        report!(error, "call failed: {error:?}");
        Self::new(
            if error.kind() == ErrorKind::ShuttingDown {
                Code::Unavailable
            } else {
                Code::Internal
            },
            "",
        )
    }
}

/// The reverse of the statuses that `google.rpc.Code` gives its codes, as far as that goes.
fn code_of(status: StatusCode) -> Code {
    match status.as_u16() {
        400 => Code::InvalidArgument,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::NotFound,
        408 | 504 => Code::DeadlineExceeded,
        409 => Code::Aborted,
        429 => Code::ResourceExhausted,
        499 => Code::Cancelled,
        501 => Code::Unimplemented,
        502 | 503 => Code::Unavailable,
        500..600 => Code::Internal,
        _ => Code::FailedPrecondition,
    }
}
