//! A service with the command line. It reads `shop.toml`, the folder `secrets` and the variables `SHOP_*`.
//!
//! ```sh
//! cargo run -p init-ops --features cli --example shop -- check --without-secrets
//! ```

use std::{process::ExitCode, sync::Arc};

use clap::{Parser, Subcommand};
use init_async::{
    BoxError, Builder, Component, Instance, Registry,
    config::{FileContent, Setting, Sources},
};
use init_ops::cli::{Command, Overrides};

/// A small shop.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    overrides: Overrides,
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Serve until stopped
    Serve,
    #[command(flatten)]
    Ops(Command),
}

#[derive(serde::Deserialize)]
struct Database {
    url: String,
    password: String,
}

struct Pool;
struct Server;

async fn pool(database: Arc<Database>) -> Result<Instance<Pool>, BoxError> {
    if database.password.is_empty() {
        return Err("the password was refused".into());
    }
    println!("connected to {}", database.url);
    Ok(Instance::new(Pool))
}

async fn telemetry() {
    println!("telemetry is up");
}

async fn migrate(_: Arc<Pool>) {
    println!("migrated");
}

async fn server(_: Arc<Pool>, port: Setting<u16>, key: Setting<FileContent>) -> Instance<Server> {
    println!("serving on {} with {}", *port, key.path().display());
    Instance::new(Server)
}

fn app(sources: Sources) -> Builder {
    Registry::builder()
        .config(sources)
        .config_bean::<Database>("db")
        .register(Component::action(telemetry).outermost())
        .register(Component::singleton(pool).name("pool"))
        .register(Component::action(migrate).name("migrate"))
        .register(
            Component::eager(server)
                .name("server")
                .arg(1, "port")
                .arg(2, "key")
                .after("migrate"),
        )
        .root("server")
}

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    let arguments = Arguments::parse();
    let sources = Sources::new()
        .optional_file("shop.toml")
        .folder("secrets")
        .env("SHOP");
    let sources = arguments.overrides.over(sources);
    match arguments.task {
        Task::Serve => app(sources).build()?.run().await?,
        Task::Ops(command) => return Ok(command.execute(sources, app).await),
    }
    Ok(ExitCode::SUCCESS)
}
