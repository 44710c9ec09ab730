//! A provider's own answer to a request that it turns down.

use std::{error::Error as StdError, fmt, panic::AssertUnwindSafe, sync::Arc};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};

use crate::{Error, ErrorKind};

/// The error with which a request-scoped provider turns a request down. [`Inject`](super::Inject) answers
/// with `response`, and nothing is logged as an error.
///
/// ```
/// # use std::sync::Arc;
/// # use axum::http::{StatusCode, request::Parts};
/// # use init_async::{Error, Instance, axum::refuse};
/// struct User(String);
///
/// async fn user(request: Arc<Parts>) -> Result<Instance<User>, Error> {
///     let name = request.headers.get("x-user").and_then(|name| name.to_str().ok());
///     Ok(Instance::new(User(name.ok_or_else(|| refuse(StatusCode::UNAUTHORIZED))?.into())))
/// }
/// ```
///
/// The response is cloned, since several lookups may be waiting for the one provider.
pub fn refuse(response: impl IntoResponse + Clone + Send + Sync + 'static) -> Error {
    Error::refused(Refusal(AssertUnwindSafe(Arc::new(move || {
        response.clone().into_response()
    }))))
}

#[derive(thiserror::Error)]
#[error("it has a response for the client")]
pub(crate) struct Refusal(AssertUnwindSafe<Arc<dyn Fn() -> Response + Send + Sync>>);

impl Refusal {
    /// `None` unless `error` is a refusal. One that brings no response is a bare 403.
    pub(crate) fn of(error: &Error) -> Option<Self> {
        (error.kind() == ErrorKind::Refused).then(|| match find_source::<Self>(error) {
            Some(Self(respond)) => Self(AssertUnwindSafe(Arc::clone(respond))),
            None => Self(AssertUnwindSafe(Arc::new(|| {
                StatusCode::FORBIDDEN.into_response()
            }))),
        })
    }

    pub(crate) fn response(&self) -> Response {
        (self.0.0)()
    }
}

pub(crate) fn find_source<E: StdError + 'static>(error: &Error) -> Option<&E> {
    std::iter::successors(error.source(), |&source| source.source())
        .find_map(|source| source.downcast_ref())
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Refusal")
    }
}
