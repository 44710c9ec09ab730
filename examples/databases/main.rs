//! One SQLite pool, and one repository, for each `[databases.NAME]` table of the configuration, and
//! a mailer that a wiring file can switch. Neither takes a recompile.
//!
//! ```sh
//! cargo run --example databases -- examples/databases
//! ```
//!
//! The folder holds `config.toml` and, optionally, `dependency_injection.json`.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use init_async::{BoxError, Registry, component, config::Sources};
use sqlx::{SqlitePool, sqlite::SqlitePoolOptions};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Database {
    url: String,
}

#[component(driven_by = Database, dispose = SqlitePool::close)]
async fn pool(database: Arc<Database>) -> sqlx::Result<SqlitePool> {
    SqlitePoolOptions::new()
        .max_connections(1)
        .connect(&database.url)
        .await
}

#[component(driven_by = SqlitePool)]
struct Visits(Arc<SqlitePool>);

impl Visits {
    async fn count_one(&self) -> sqlx::Result<i64> {
        sqlx::query("CREATE TABLE IF NOT EXISTS visits (id INTEGER PRIMARY KEY)")
            .execute(&*self.0)
            .await?;
        Ok(sqlx::query("INSERT INTO visits DEFAULT VALUES")
            .execute(&*self.0)
            .await?
            .last_insert_rowid())
    }
}

trait Mailer: Send + Sync {
    fn send(&self, to: &str, text: &str);
}

#[component(name = "smtp", provides = [dyn Mailer], primary)]
struct Smtp;

impl Mailer for Smtp {
    fn send(&self, to: &str, text: &str) {
        println!("smtp to {to}: {text}");
    }
}

#[component(name = "outbox", provides = [dyn Mailer])]
struct Outbox;

impl Mailer for Outbox {
    fn send(&self, to: &str, text: &str) {
        println!("outbox for {to}: {text}");
    }
}

#[component(action)]
async fn report(
    repositories: BTreeMap<String, Arc<Visits>>,
    mailer: Arc<dyn Mailer>,
    #[inject(setting = "report.to")] to: String,
) -> sqlx::Result<()> {
    for (name, visits) in repositories {
        mailer.send(
            &to,
            &format!("visit {} to {name}", visits.count_one().await?),
        );
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = std::env::args_os()
        .nth(1)
        .map_or("examples/databases".into(), PathBuf::from);
    let registry = Registry::builder()
        .config(
            Sources::new()
                .file(folder.join("config.toml"))
                .env("DATABASES"),
        )
        .config_beans::<Database>("databases")
        .discover(module_path!())
        .wiring_folder(folder)
        .build()?;
    registry.start().await?;
    print!("\n{}", registry.components());
    Ok(registry.shutdown().await?)
}
