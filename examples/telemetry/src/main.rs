//! A service with telemetry, a switch and a migration command.
//!
//! ```sh
//! cargo run -p init-example-telemetry -- migrate
//! APP_TELEMETRY__COLLECTOR=http://localhost:4317 cargo run -p init-example-telemetry
//! APP_REPORTS__ENABLED=false cargo run -p init-example-telemetry
//! ```
//!
//! It also reads `reports.toml`, if that is there, and reads it again at SIGHUP.

mod late;
mod telemetry;

use std::{sync::Arc, time::Duration};

use init_async::{
    BoxError, Instance, Registry, Schedule, component,
    config::{Sources, Syntax},
};

const DEFAULTS: &str = "
telemetry.filter = 'info'
reports.enabled = true
";

struct Pool;

#[component(critical)]
async fn pool() -> Instance<Pool> {
    tracing::info!("the pool is open");
    Instance::new(Pool).on_dispose(|_| async { tracing::info!("the pool is closed") })
}

#[component(action, name = "migrate", activation_timeout = None)]
async fn migrate(_pool: Arc<Pool>) {
    tracing::info!("the schema is up to date");
}

#[component(
    scheduled = Schedule::every(Duration::from_secs(5)),
    after = "migrate",
    enabled_by = "reports.enabled"
)]
async fn report(_pool: Arc<Pool>) {
    tracing::info!("a report has been sent");
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let subscriber = telemetry::Subscriber::install()?;
    let command = std::env::args().nth(1);
    tracing::info!(command, "the program has begun");
    let app = Registry::builder()
        .value(subscriber)
        .config(
            Sources::new()
                .text("the defaults", Syntax::Toml, DEFAULTS)
                .optional_file("reports.toml")
                .env("APP"),
        )
        .config_bean::<telemetry::Settings>("telemetry")
        .reload_on_sighup()
        .discover(module_path!())
        .warm_up();
    match command.as_deref() {
        Some("migrate") => app.root("migrate").build()?.run_once().await?,
        _ => app.build()?.run().await?,
    }
    Ok(())
}
