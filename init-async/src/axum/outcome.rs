//! What a response says of its request, and what is said instead when the commit fails.

use std::fmt::Debug;

use axum::{
    body::Bytes,
    http::{
        HeaderMap, HeaderName, HeaderValue, StatusCode,
        header::{CONTENT_TYPE, VARY},
        response::Parts,
    },
    response::{IntoResponse, Response},
};
use hyper::body::Frame;

use crate::{Error, Outcome};

pub(super) const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_INTERNAL: HeaderValue = HeaderValue::from_static("13");

/// What the head of a response says.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Succeeded,
    Failed,
    /// A gRPC call, which succeeds only if its trailers say so.
    InTrailers,
}

impl Verdict {
    pub(super) fn of_head(parts: &Parts) -> Self {
        match is_grpc_success(&parts.headers) {
            _ if parts.status.is_client_error() || parts.status.is_server_error() => Self::Failed,
            Some(false) => Self::Failed,
            // gRPC-Web has its trailers inside the body.
            None if grpc_type(&parts.headers).is_some_and(|rest| !rest.starts_with(b"-")) => {
                Self::InTrailers
            }
            _ => Self::Succeeded,
        }
    }

    /// The outcome of a response that is complete.
    pub(super) fn at_end(self, trailers: Option<&HeaderMap>) -> Outcome {
        match (self, trailers.and_then(is_grpc_success)) {
            (Self::Failed, _) | (_, Some(false)) | (Self::InTrailers, None) => Outcome::Failed,
            _ => Outcome::Succeeded,
        }
    }

    /// The last frame of a response whose status went out before the commit failed.
    pub(super) fn cut_short(self, error: Error) -> Result<Frame<Bytes>, axum::Error> {
        report!(error, "cutting a response short: {error:?}");
        match self {
            Self::InTrailers => Ok(Frame::trailers(HeaderMap::from_iter([(
                GRPC_STATUS,
                GRPC_INTERNAL,
            )]))),
            _ => Err(axum::Error::new(error)),
        }
    }
}

fn is_grpc_success(fields: &HeaderMap) -> Option<bool> {
    // Looking through a response's few names costs less than hashing this one.
    let name = fields.keys().find(|&name| name == GRPC_STATUS)?;
    Some(fields[name] == "0")
}

/// What follows `application/grpc` in the content type.
pub(super) fn grpc_type(headers: &HeaderMap) -> Option<&[u8]> {
    headers
        .get(CONTENT_TYPE)?
        .as_bytes()
        .strip_prefix(b"application/grpc")
}

/// The response for a commit, or a body, that failed before the status went out.
pub(super) fn in_place_of(replaced: &Parts, error: &impl Debug) -> Response {
    report!(error, "request failed: {error:?}");
    let mut response = match (
        grpc_type(&replaced.headers),
        replaced.headers.get(CONTENT_TYPE),
    ) {
        (Some(_), Some(ty)) => {
            [(CONTENT_TYPE, ty.clone()), (GRPC_STATUS, GRPC_INTERNAL)].into_response()
        }
        _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    for (name, value) in replaced.headers.iter().filter(|(name, _)| is_kept(name)) {
        response.headers_mut().append(name, value.clone());
    }
    response
}

/// Any other header, such as a cookie or a location, may speak of what was not committed.
fn is_kept(name: &HeaderName) -> bool {
    name == VARY
        || name.as_str().starts_with("access-control-")
        || name == "x-request-id"
        || name == "request-id"
}
