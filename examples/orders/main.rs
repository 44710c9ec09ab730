//! An order service: axum, SQLite, a migration, a schedule and a lazy mailer.
//!
//! ```sh
//! cargo run --example orders
//! curl localhost:3000/orders --json '{"item": "tea", "quantity": 2}'
//! curl localhost:3000/orders/1
//! ```
//!
//! It prints where to open its admin page, which is on a free port.
//!
//! It reads `ORDERS_ADDR` (127.0.0.1:3000), `ORDERS_DB` (orders.db) and `ORDERS_DRAIN_MS` (0).

mod db;
mod http;
mod mail;
#[cfg(test)]
mod tests;

use std::io::{IsTerminal, stderr};
use std::{env, path::PathBuf, sync::Arc, time::Duration};

use init_async::{BoxError, Builder, Component, Registry, checked};
use init_ops::admin::{Admin, AdminServer};

struct Settings {
    addr: String,
    db: PathBuf,
}

fn app(settings: Settings) -> Builder {
    Registry::builder()
        .value(settings)
        .module(checked![
            extern Settings, db::pool, db::migrate, db::transaction,
            http::server, http::create, http::read, mail::LogMailer, mail::Outbox, mail::send,
        ])
        .warm_up()
}

async fn announce(admin: Arc<AdminServer>) {
    println!("admin page on {}", admin.url());
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt()
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false)
        .init();
    let var = |name, default: &str| env::var(name).unwrap_or(default.into());
    let settings = Settings {
        addr: var("ORDERS_ADDR", "127.0.0.1:3000"),
        db: var("ORDERS_DB", "orders.db").into(),
    };
    let drain = var("ORDERS_DRAIN_MS", "0")
        .parse()
        .map_err(|error| format!("ORDERS_DRAIN_MS: {error}"))?;
    Ok(app(settings)
        .register(Admin::new().server())
        .register(Component::action(announce).after("orders::http::server"))
        .drain_delay(Duration::from_millis(drain))
        .build()?
        .run()
        .await?)
}
