//! A small service whose pool the tests can hold up and break.

use std::{fs, net::SocketAddr, sync::Arc, time::Duration};

use init_async::{
    Builder, Component, Instance, Leases, MemoryLeases, Registry, Schedule, Supplier,
    config::{Setting, Sources},
};
use init_ops::admin::{Admin, AdminServer};
use tempfile::TempDir;
use tokio::sync::watch;

use crate::client::{TOKEN, named, snapshot_with};

pub(crate) const MARKUP: &str = "<img src=x onerror=\"document.title='run'\">&amp;/#?";

pub(crate) struct Pool;
pub(crate) struct Session;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Tenant(pub(crate) &'static str);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Database {
    Well,
    /// Opening and closing a pool wait until this is over.
    Slow,
    Down,
}

pub(crate) struct Service {
    pub(crate) registry: Registry,
    pub(crate) address: SocketAddr,
    pub(crate) database: watch::Sender<Database>,
    folder: TempDir,
}

async fn pool(
    password: Setting<String>,
    database: Arc<watch::Receiver<Database>>,
) -> Result<Instance<Pool>, &'static str> {
    let checked = database.clone();
    let answered = move || {
        let mut database = watch::Receiver::clone(&database);
        async move { drop(database.wait_for(|it| *it != Database::Slow).await) }
    };
    answered().await;
    if password.is_empty() {
        return Err("the password was refused");
    }
    let check = move |_| {
        let is_down = *checked.borrow() == Database::Down;
        std::future::ready(if is_down { Err(MARKUP) } else { Ok(()) })
    };
    Ok(Instance::new(Pool)
        .with_health_check(check)
        .on_dispose(move |_| answered()))
}

impl Service {
    /// It is built and its page is served, but it is not started.
    pub(crate) async fn with(admin: Admin, more: impl FnOnce(Builder) -> Builder) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("db.password"), "hunter2").unwrap();
        let (database, watched) = watch::channel(Database::Well);
        let nightly = Schedule::every(Duration::from_secs(86_400));
        let session = async |_: Arc<Tenant>, _: Arc<Pool>| Instance::new(Session);
        let registry = Registry::builder()
            .config(Sources::new().folder(folder.path()))
            .register(admin.server())
            .register(Component::value(watched).name("database"))
            .register(Component::eager(pool).name("pool").arg(0, "db.password"))
            .register(Component::eager(async |_: Arc<Pool>| Instance::new(1_u8)).name("orders"))
            .register(
                Component::eager(async |_: Supplier<Pool>| Instance::new(1_u16)).name("mailer"),
            )
            .register(
                Component::singleton(async |_: Arc<Pool>| Instance::new(1_u32)).name("reports"),
            )
            .register(Component::scheduled(nightly, async |_: Arc<Pool>| ()).name("nightly"))
            .register(Component::given::<Tenant>().name("tenant"))
            .register(
                Component::singleton(session)
                    .per::<Tenant>()
                    .name("session"),
            )
            .dispose_timeout(None)
            .module(more)
            .build()
            .unwrap();
        let address = registry.get::<AdminServer>().await.unwrap().local_addr();
        Self {
            registry,
            address,
            database,
            folder,
        }
    }

    pub(crate) async fn started(admin: Admin) -> Self {
        let service = Self::with(admin, |builder| builder).await;
        service.registry.start().await.unwrap();
        service
    }

    /// Both have the schedule `restock`, and the first holds its lease.
    pub(crate) async fn two_replicas() -> [Self; 2] {
        let leases: Arc<dyn Leases> = Arc::new(MemoryLeases::new(Duration::from_secs(15)));
        let replica = async || {
            let nightly = Schedule::every(Duration::from_secs(86_400));
            let restock = Component::scheduled(nightly, async || ()).name("restock");
            let service = Self::with(acting(), |builder| {
                builder
                    .register(Component::from_arc(leases.clone()))
                    .register(restock.on_one_replica())
            })
            .await;
            service.registry.start().await.unwrap();
            service
        };
        let holder = replica().await;
        snapshot_with(holder.address, |it| {
            named(&it["components"], "restock")["jobs"]["next_run"].is_u64()
        })
        .await;
        [holder, replica().await]
    }

    pub(crate) fn set_password(&self, password: &str) {
        fs::write(self.folder.path().join("db.password"), password).unwrap();
    }
}

pub(crate) fn acting() -> Admin {
    Admin::new().token(TOKEN).with_actions()
}
