//! Who may read the registry, and act on it.
//!
//! - A token travels in a header, never in a cookie, so a browser adds it to no other site's request.
//! - Without a token, the only proof is that the request came to loopback. Another site can point its own name
//!   there, and a proxy can pass strangers on. So the request must name a loopback host, and not be forwarded.
//! - A request that a browser marks as another site's is refused in both cases, whatever CORS layer is around.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use subtle::ConstantTimeEq;

use super::routes::failure;

const SHORTEST_TOKEN: usize = 16;

/// The page runs only its own script, which can turn no text into markup, and no other page can frame it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

#[derive(Clone)]
pub(super) struct Token(Arc<str>);

impl Token {
    pub(super) fn new(text: &str) -> Self {
        Self(text.trim().into())
    }

    pub(super) fn is_valid(&self) -> bool {
        self.0.len() >= SHORTEST_TOKEN && self.0.bytes().all(|byte| byte.is_ascii_graphic())
    }

    fn is_in(&self, request: &Request) -> bool {
        let credentials = text(request, "authorization").and_then(|it| it.split_once(' '));
        credentials.is_some_and(|(scheme, given)| {
            scheme.eq_ignore_ascii_case("bearer")
                && given.trim().as_bytes().ct_eq(self.0.as_bytes()).into()
        })
    }
}

/// Guards the data and the actions.
pub(super) async fn authorize(
    State(token): State<Option<Token>>,
    request: Request,
    next: Next,
) -> Response {
    if is_from_another_site(&request) {
        return failure(
            StatusCode::FORBIDDEN,
            "another site may not use the admin page",
        );
    }
    match token {
        Some(token) if token.is_in(&request) => next.run(request).await,
        Some(_) => {
            let refusal = failure(StatusCode::UNAUTHORIZED, "the token is missing or wrong");
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
        }
        None if is_forwarded(&request) => failure(
            StatusCode::FORBIDDEN,
            "behind a proxy, the admin page needs a token",
        ),
        None => only_by_loopback_name(request, next).await,
    }
}

/// Refuses a name that may have been rebound. A request that names no host is not a browser's.
pub(super) async fn only_by_loopback_name(request: Request, next: Next) -> Response {
    if host(&request).is_none_or(is_loopback) {
        return next.run(request).await;
    }
    failure(
        StatusCode::FORBIDDEN,
        "use the name `localhost`, or a loopback address",
    )
}

/// Adds the headers that keep a response out of caches and out of other sites' pages.
pub(super) async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("cache-control", "no-store"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Browsers send `Sec-Fetch-Site` only over HTTPS and to loopback, so `Origin` stands in for it elsewhere.
fn is_from_another_site(request: &Request) -> bool {
    match (text(request, "sec-fetch-site"), text(request, "origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin
            .split_once("://")
            .is_none_or(|(_, authority)| Some(authority) != host(request)),
        (None, None) => false,
    }
}

fn is_forwarded(request: &Request) -> bool {
    [
        "forwarded",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-real-ip",
    ]
    .iter()
    .any(|name| request.headers().contains_key(*name))
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name
                .parse::<IpAddr>()
                .is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

fn host(request: &Request) -> Option<&str> {
    text(request, "host").or(request.uri().authority().map(Authority::as_str))
}

/// A header that is not text counts as empty, which no check accepts.
fn text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    Some(request.headers().get(name)?.to_str().unwrap_or_default())
}
