//! The page's files, and the paths of its data.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{RawQuery, State},
    http::{StatusCode, header::CONTENT_TYPE},
    middleware::{from_fn_with_state, map_response},
    response::{IntoResponse, Response},
    routing::get,
};
use init_async::Lookup;
use serde_json::json;
use tokio::{sync::Mutex, time::Instant};

use super::{Admin, actions, guard, snapshot};

/// However many pages are open, the registry is looked at no more often than this.
const FRESH_FOR: Duration = Duration::from_millis(500);

const SCRIPT: &str = concat!(
    include_str!("page/dom.js"),
    include_str!("page/graph.js"),
    include_str!("page/changes.js"),
    include_str!("page/views.js"),
    include_str!("page/main.js"),
);

/// What the handlers share.
pub(super) struct Shared {
    pub(super) lookup: Lookup,
    has_actions: bool,
    /// The last snapshot, and when it was finished.
    latest: Mutex<Option<(Instant, Bytes)>>,
}

impl Shared {
    /// Has the next request look at the registry again.
    pub(super) async fn forget_snapshot(&self) {
        *self.latest.lock().await = None;
    }
}

pub(super) fn all<S: Clone + Send + Sync + 'static>(admin: Admin, lookup: Lookup) -> Router<S> {
    let mut data = Router::new().route("/api/snapshot", get(snapshot));
    if admin.has_actions {
        data = data.merge(actions::routes());
    }
    let shared = Shared {
        lookup,
        has_actions: admin.has_actions,
        latest: Mutex::default(),
    };
    data.route_layer(from_fn_with_state(admin.token, guard::authorize))
        .route("/", get(file))
        .route_layer(map_response(guard::harden))
        .with_state(Arc::new(shared))
}

/// The files hold no data, so they need no token. They differ by their query, since a link to a query is right
/// wherever the page is mounted, with a final slash or without.
async fn file(RawQuery(query): RawQuery) -> impl IntoResponse {
    let (kind, text) = match query.as_deref() {
        Some("script") => ("text/javascript; charset=utf-8", SCRIPT),
        Some("style") => ("text/css; charset=utf-8", include_str!("page/style.css")),
        _ => ("text/html; charset=utf-8", include_str!("page/index.html")),
    };
    ([(CONTENT_TYPE, kind)], text)
}

async fn snapshot(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let mut latest = shared.latest.lock().await;
    let body = match &*latest {
        Some((taken, body)) if taken.elapsed() < FRESH_FOR => body.clone(),
        _ => {
            let snapshot = snapshot::of(&shared.lookup, shared.has_actions).await;
            let body = Bytes::from(snapshot.to_string());
            *latest = Some((Instant::now(), body.clone()));
            body
        }
    };
    ([(CONTENT_TYPE, "application/json")], body)
}

pub(super) fn failure(status: StatusCode, message: &str) -> Response {
    (status, Json(json!({ "error": message }))).into_response()
}
