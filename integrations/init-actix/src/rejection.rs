//! How a lookup that failed is answered.

use std::{error::Error as StdError, fmt};

use actix_web::{HttpResponse, ResponseError, http::StatusCode};
use init_async::{Error, ErrorKind};

/// A lookup that failed. It is logged whole and answered with a bare 500, unless a provider [refused](refuse) the
/// request with a response of its own.
///
/// A handler that makes lookups itself can return `Result<_, Rejection>`, and use `?` on them.
#[derive(Debug)]
pub struct Rejection(Error);

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl Rejection {
    /// `None` unless it is a refusal. One that brings no response is a bare 403.
    fn refusal(&self) -> Option<HttpResponse> {
        (self.0.kind() == ErrorKind::Refused).then(|| {
            std::iter::successors(self.0.source(), |&source| source.source())
                .find_map(|source| source.downcast_ref::<Refusal>())
                .map_or_else(|| HttpResponse::Forbidden().finish(), |refusal| refusal.0())
        })
    }
}

impl ResponseError for Rejection {
    fn status_code(&self) -> StatusCode {
        self.refusal()
            .map_or(StatusCode::INTERNAL_SERVER_ERROR, |it| it.status())
    }

    fn error_response(&self) -> HttpResponse {
        self.refusal().unwrap_or_else(|| {
            tracing::error!("injection failed: {:?}", self.0);
            HttpResponse::InternalServerError().finish()
        })
    }
}

/// It says no more, since middleware may show this to the client.
impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("injection failed")
    }
}

impl StdError for Rejection {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&self.0)
    }
}

/// The error with which a request-scoped provider turns a request down. [`Inject`](crate::Inject) answers with what
/// `response` makes, and nothing is logged as an error.
///
/// ```
/// # use std::sync::Arc;
/// # use actix_web::{HttpResponse, dev::RequestHead};
/// # use init_actix::refuse;
/// # use init_async::{Error, Instance};
/// struct User(String);
///
/// async fn user(request: Arc<RequestHead>) -> Result<Instance<User>, Error> {
///     let name = request.headers.get("x-user").and_then(|name| name.to_str().ok());
///     let name = name.ok_or_else(|| refuse(|| HttpResponse::Unauthorized().finish()))?;
///     Ok(Instance::new(User(name.into())))
/// }
/// ```
pub fn refuse(response: impl Fn() -> HttpResponse + Send + Sync + 'static) -> Error {
    Error::refused(Refusal(Box::new(response)))
}

struct Refusal(Box<dyn Fn() -> HttpResponse + Send + Sync>);

impl StdError for Refusal {}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it has a response for the client")
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Refusal")
    }
}
