use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    dev::HttpServiceFactory,
    http::StatusCode,
    web::{get, head, resource},
};
use init_async::{Lookup, State};

use crate::middleware::Opened;

/// The routes `/livez` and `/readyz`, for `App::service`.
///
/// `/livez` answers 200 whenever the process can answer at all. `/readyz` answers 200 only if the registry
/// [is ready](init_async::Health::is_ready), and otherwise 503. Its plain-text body names failing checks and
/// [troubles](init_async::Trouble); why they failed is only logged.
pub fn probes(lookup: impl Into<Lookup>) -> impl HttpServiceFactory + 'static {
    let lookup = lookup.into();
    let alive =
        |request| async move { unhindered(&request, text(StatusCode::OK, "alive\n".into())) };
    let ready = move |request| {
        let lookup = lookup.clone();
        async move { unhindered(&request, ready(lookup).await) }
    };
    (
        resource("/livez")
            .route(get().to(alive))
            .route(head().to(alive)),
        resource("/readyz")
            .route(get().to(ready.clone()))
            .route(head().to(ready)),
    )
}

/// Keeps `response` from waiting for its scope to close. That would wait for the scope's `on_open` components, which a
/// change may be holding up.
fn unhindered(request: &HttpRequest, mut response: HttpResponse) -> HttpResponse {
    if let Some(opened) = request.extensions().get::<Opened>() {
        response.extensions_mut().insert(opened.scope.keep_open());
    }
    response
}

async fn ready(lookup: Lookup) -> HttpResponse {
    let state = lookup.state();
    if state != State::Running {
        return text(StatusCode::SERVICE_UNAVAILABLE, format!("{state}\n"));
    }
    let health = lookup.health().await;
    for check in &health.checks {
        if let Err(error) = &check.result {
            tracing::warn!("not ready: {error:?}");
        }
    }
    let status = if health.is_ready() {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    text(status, health.to_string())
}

fn text(status: StatusCode, body: String) -> HttpResponse {
    HttpResponse::build(status)
        .content_type("text/plain; charset=utf-8")
        .body(body)
}
