//! What the page may do to the registry, if the program has opted in.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Query, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use init_async::{ChangeReport, Error, ErrorKind, Tag};
use serde_json::{Value, json};

use super::{
    errors::Errors,
    routes::{Shared, failure},
    server,
    snapshot::texts,
};

#[derive(serde::Deserialize)]
struct Named {
    name: String,
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/reload", post(reload))
        .route("/api/restart", get(preview).post(restart))
        .route("/api/run", post(run))
}

async fn preview(
    State(shared): State<Arc<Shared>>,
    Query(Named { name }): Query<Named>,
) -> Response {
    let reach = shared.lookup.would_restart(name);
    refuse_own_server(&reach).unwrap_or_else(|| {
        answer(
            &shared,
            reach.map(|names| json!({ "restarts": texts(&names) })),
        )
    })
}

async fn reload(State(shared): State<Arc<Shared>>) -> Response {
    let change = async { shared.lookup.reload().await.map(changed) };
    act(&shared, "a reload", change).await
}

async fn restart(
    State(shared): State<Arc<Shared>>,
    Query(Named { name }): Query<Named>,
) -> Response {
    if let Some(refusal) = refuse_own_server(&shared.lookup.would_restart(name.clone())) {
        return refusal;
    }
    let what = format!("a restart of {name:?}");
    let change = async { shared.lookup.restart(name).await.map(changed) };
    act(&shared, &what, change).await
}

async fn run(State(shared): State<Arc<Shared>>, Query(Named { name }): Query<Named>) -> Response {
    let what = format!("a run of {name:?}");
    let asked = async { shared.lookup.run_now(name).map(|()| json!({})) };
    act(&shared, &what, asked).await
}

/// That restart would drop the connection that asks for it, and might move the page to another port.
fn refuse_own_server(reach: &Result<Vec<Tag>, Error>) -> Option<Response> {
    let is_reached = reach.iter().flatten().any(|it| it.as_str() == server::NAME);
    is_reached.then(|| {
        failure(
            StatusCode::CONFLICT,
            "the page does not restart its own server",
        )
    })
}

/// The request is logged first, since a change goes on if its client leaves. The registry logs how it ends.
async fn act(
    shared: &Shared,
    what: &str,
    action: impl Future<Output = Result<Value, Error>>,
) -> Response {
    tracing::info!("the admin page asks for {what}");
    let result = action.await;
    if let Err(error) = &result {
        tracing::warn!("the admin page's request for {what} failed: {error}");
    }
    shared.forget_snapshot().await;
    answer(shared, result)
}

fn changed(change: ChangeReport) -> Value {
    json!({
        "generation": change.generation,
        "restarted": texts(&change.restarted),
        "started": texts(&change.started),
        "stopped": texts(&change.stopped),
    })
}

fn answer(shared: &Shared, result: Result<Value, Error>) -> Response {
    let error = match result {
        Ok(value) => return Json(value).into_response(),
        Err(error) => error,
    };
    let status = match error.kind() {
        ErrorKind::ShuttingDown => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::CONFLICT,
    };
    let errors = Errors::of(&shared.lookup, &shared.lookup.components());
    failure(status, &errors.report(&error))
}
