use std::{io, num::NonZeroU32, sync::Arc};

use axum::{
    Json, Router,
    extract::Path,
    http::StatusCode,
    response::Result,
    routing::{get, post},
};
use init_async::{
    Instance, Lookup,
    axum::{Inject, Server, handler, probes},
    component,
};
use init_sqlx::Tx;
use serde_json::{Value, json};
use sqlx::Sqlite;

use crate::Settings;

#[component(eager, after = "migrate")]
pub(crate) async fn server(
    settings: Arc<Settings>,
    lookup: Lookup,
) -> io::Result<Instance<Server>> {
    let routes = Router::new()
        .route("/orders", post(create))
        .route("/orders/{id}", get(read))
        .merge(probes(lookup.clone()));
    let server = Server::builder(lookup, routes).bind(&settings.addr).await?;
    println!("listening on http://{}", server.value().local_addr());
    Ok(server)
}

#[derive(serde::Deserialize)]
pub(crate) struct NewOrder {
    item: String,
    quantity: NonZeroU32,
}

#[handler]
pub(crate) async fn create(
    Inject(tx): Inject<Tx<Sqlite>>,
    Json(order): Json<NewOrder>,
) -> Result<(StatusCode, Json<Value>)> {
    if order.item.trim().is_empty() {
        return Err((StatusCode::UNPROCESSABLE_ENTITY, "item: must not be empty").into());
    }
    let insert = sqlx::query("INSERT INTO orders (item, quantity) VALUES (?, ?)")
        .bind(order.item)
        .bind(order.quantity);
    let done = insert.execute(&*tx).await.map_err(internal)?;
    Ok((
        StatusCode::CREATED,
        Json(json!({ "id": done.last_insert_rowid() })),
    ))
}

#[handler]
pub(crate) async fn read(
    Path(id): Path<i64>,
    Inject(tx): Inject<Tx<Sqlite>>,
) -> Result<Json<Value>> {
    let select = sqlx::query_as("SELECT item, quantity FROM orders WHERE id = ?").bind(id);
    let row = select.fetch_optional(&*tx).await.map_err(internal)?;
    let (item, quantity): (String, u32) = row.ok_or((StatusCode::NOT_FOUND, "no such order"))?;
    Ok(Json(
        json!({ "id": id, "item": item, "quantity": quantity }),
    ))
}

fn internal(error: sqlx::Error) -> StatusCode {
    tracing::error!(%error, "query failed");
    StatusCode::INTERNAL_SERVER_ERROR
}
