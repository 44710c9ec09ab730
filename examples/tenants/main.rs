//! One SQLite pool for each tenant, and new tenants without a restart.
//!
//! ```sh
//! cargo run --example tenants
//! curl localhost:3000 -H 'x-tenant: north'
//! curl -i localhost:3000 -H 'x-tenant: west'   # 404, until you add `[tenants.west]` to tenants.toml
//! ```
//!
//! It reads the file that its argument names, or else the one beside this. `TENANTS_ADDR` sets its address.

use std::{collections::HashMap, env, io, sync::Arc, time::Duration};

use axum::{
    Router,
    http::{StatusCode, request::Parts},
    routing::get,
};
use init_async::{
    BoxError, Component, Error, Instance, Lookup, Registry, Retention,
    axum::{Inject, Server, refuse},
    component,
    config::Sources,
};
use sqlx::{SqlitePool, sqlite::SqliteConnectOptions};
use tempfile::TempDir;

#[derive(Clone, PartialEq, Eq, Hash)]
struct TenantId(String);

#[derive(Clone, serde::Deserialize)]
struct Tenant {
    greeting: String,
}

#[component(request)]
fn tenant_id(
    request: Arc<Parts>,
    #[inject(setting = "tenants")] known: HashMap<String, Tenant>,
) -> Result<TenantId, Error> {
    let name = request
        .headers
        .get("x-tenant")
        .and_then(|name| name.to_str().ok());
    let name =
        name.ok_or_else(|| refuse((StatusCode::BAD_REQUEST, "name a tenant in `x-tenant`\n")))?;
    if known.contains_key(name) {
        Ok(TenantId(name.into()))
    } else {
        Err(refuse((StatusCode::NOT_FOUND, "no such tenant\n")))
    }
}

#[component(request)]
fn tenant(
    id: Arc<TenantId>,
    #[inject(setting = "tenants")] mut known: HashMap<String, Tenant>,
) -> Option<Tenant> {
    known.remove(&id.0)
}

/// It holds no setting, so a reload leaves it open.
#[component(per = TenantId, dispose = SqlitePool::close)]
async fn pool(id: Arc<TenantId>, data: Arc<TempDir>) -> sqlx::Result<SqlitePool> {
    // In hex, a name cannot lead out of the folder.
    let file: String = id.0.bytes().map(|byte| format!("{byte:02x}")).collect();
    let options = SqliteConnectOptions::new()
        .filename(data.path().join(file))
        .create_if_missing(true);
    let pool = SqlitePool::connect_with(options).await?;
    sqlx::query("CREATE TABLE IF NOT EXISTS visits (id INTEGER PRIMARY KEY)")
        .execute(&pool)
        .await?;
    Ok(pool)
}

#[component]
fn data() -> io::Result<TempDir> {
    TempDir::new()
}

async fn visit(
    Inject(tenant): Inject<Tenant>,
    Inject(pool): Inject<SqlitePool>,
) -> Result<String, StatusCode> {
    let done = sqlx::query("INSERT INTO visits DEFAULT VALUES")
        .execute(&*pool)
        .await;
    let done = done
        .inspect_err(|error| tracing::error!(%error))
        .or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok(format!(
        "{}, visitor {}\n",
        tenant.greeting,
        done.last_insert_rowid()
    ))
}

#[component(eager)]
async fn server(
    #[inject(setting = "addr")] addr: Option<String>,
    lookup: Lookup,
) -> io::Result<Instance<Server>> {
    let routes = Router::new().route("/", get(visit));
    let server = Server::builder(lookup, routes)
        .bind(addr.unwrap_or("127.0.0.1:3000".into()))
        .await?;
    println!("listening on http://{}", server.value().local_addr());
    Ok(server)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let file = env::args()
        .nth(1)
        .unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tenants/tenants.toml").into());
    let registry = Registry::builder()
        .config(Sources::new().file(file).env("TENANTS"))
        .watch(Duration::from_secs(1))
        .reload_on_sighup()
        .register(Component::given::<Parts>())
        .discover("tenants")
        .retain::<TenantId>(Retention::at_most(100).idle(Duration::from_secs(600)))
        .warm_up()
        .build()?;
    Ok(registry.run().await?)
}
