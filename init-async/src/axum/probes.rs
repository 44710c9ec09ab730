use axum::{Router, http::StatusCode, routing::get};

use crate::{Lookup, State};

/// The routes `/livez` and `/readyz`, to merge into a router.
///
/// `/livez` answers 200 whenever the process can answer at all. It runs no checks, since restarting
/// does not mend a database. `/readyz` answers 200 only if the registry [is ready](crate::Health::is_ready),
/// and otherwise 503. Its plain-text body names failing checks and
/// [troubles](crate::Trouble); why they failed is only logged.
pub fn probes<S: Clone + Send + Sync + 'static>(lookup: impl Into<Lookup>) -> Router<S> {
    let lookup = lookup.into();
    Router::new()
        .route("/livez", get(|| async { "alive\n" }))
        .route("/readyz", get(move || ready(lookup)))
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
