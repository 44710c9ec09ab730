use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{Extensions, StatusCode},
    routing::get,
};

use super::Opened;
use crate::{Lookup, State};

/// The routes `/livez` and `/readyz`, to merge into a router.
///
/// `/livez` answers 200 whenever the process can answer at all. It runs no checks, since restarting
/// does not mend a database. `/readyz` answers 200 only if the registry [is ready](crate::Health::is_ready),
/// and otherwise 503. Its plain-text body names failing checks and
/// [troubles](crate::Trouble); why they failed is only logged.
pub fn probes<S: Clone + Send + Sync + 'static>(lookup: impl Into<Lookup>) -> Router<S> {
    let lookup = lookup.into();
    let alive =
        get(|request: Request| async move { (unhindered(request.extensions()), "alive\n") });
    let ready = get(|request: Request| async move {
        let guard = unhindered(request.extensions());
        (guard, ready(lookup).await)
    });
    Router::new().route("/livez", alive).route("/readyz", ready)
}

/// A response that carries this does not wait for its scope to close. That would wait for the scope's `on_open`
/// components, which a change may be holding up.
pub(crate) fn unhindered(request: &Extensions) -> Extensions {
    let mut response = Extensions::new();
    if let Some(opened) = request.get::<Opened>() {
        response.insert(Arc::new(opened.scope.keep_open()));
    }
    response
}

async fn ready(lookup: Lookup) -> (StatusCode, String) {
    let state = lookup.state();
    if state != State::Running {
        return (StatusCode::SERVICE_UNAVAILABLE, format!("{state}\n"));
    }
    let health = lookup.health().await;
    for error in health
        .checks
        .iter()
        .filter_map(|check| check.result.as_ref().err())
    {
        report!(warn, "not ready: {error:?}");
    }
    (
        if health.is_ready() {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        },
        health.to_string(),
    )
}
