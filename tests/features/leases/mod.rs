//! Work on one replica. Each replica is a registry, with a link of its own to one store in memory.

mod changes;
mod contract;
mod holders;
mod mistakes;
mod schedules;

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use init_async::{
    Acquisition, BoxError, Builder, Component, Holding, Instance, LeaseState, Leases, MemoryLeases,
    Registry, TroubleKind, async_trait,
};

use crate::support::{Log, sleep};

type Test = Result<(), BoxError>;

/// It is renewed every 3 s. Without that, work is told to stop after 10 s, and dropped after 13.5 s.
const TERM: Duration = Duration::from_secs(15);

#[derive(Clone, Copy)]
enum Line {
    Up,
    Refusing,
    Silent,
    /// Requests take effect at once, and their answers take this many milliseconds.
    Slow(u64),
}

struct Link {
    store: Arc<MemoryLeases>,
    line: Mutex<Line>,
}

impl Link {
    async fn carry<T>(
        &self,
        request: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        let line = *self.line.lock().unwrap();
        match line {
            Line::Up => request.await,
            Line::Refusing => Err("connection refused".into()),
            Line::Silent => pending().await,
            Line::Slow(millis) => {
                let answer = request.await;
                sleep(millis).await;
                answer
            }
        }
    }
}

#[async_trait]
impl Leases for Link {
    fn term(&self) -> Duration {
        self.store.term()
    }

    async fn acquire(&self, name: &str, holder: &str) -> Result<Acquisition, BoxError> {
        self.carry(self.store.acquire(name, holder)).await
    }

    async fn renew(&self, name: &str, holder: &str, note: Option<&str>) -> Result<bool, BoxError> {
        self.carry(self.store.renew(name, holder, note)).await
    }

    async fn release(&self, name: &str, holder: &str) -> Result<(), BoxError> {
        self.carry(self.store.release(name, holder)).await
    }
}

struct Cluster {
    store: Arc<MemoryLeases>,
    log: Log,
}

struct Replica {
    registry: Registry,
    link: Arc<Link>,
}

struct Worker;

/// Logs when it is dropped.
struct Ending(Log, String);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.push(&self.1);
    }
}

impl Cluster {
    fn new() -> Self {
        Self::with_term(TERM)
    }

    fn with_term(term: Duration) -> Self {
        Self {
            store: Arc::new(MemoryLeases::new(term)),
            log: Log::new(),
        }
    }

    /// Its task logs `begin`, `told` and `end`, each with `replica` and the holding's number. It takes `drain` ms to stop.
    fn worker(&self, replica: &'static str, drain: u64) -> Component<Worker> {
        let log = self.log.clone();
        let provider = move || {
            let log = log.clone();
            async move {
                Instance::new(Worker).with_task(move |_, stop| async move {
                    let work = format!("{replica}{}", Holding::current()?.number());
                    log.push(format!("begin {work}"));
                    let _ending = Ending(log.clone(), format!("end {work}"));
                    stop.cancelled().await;
                    log.push(format!("told {work}"));
                    sleep(drain).await;
                    Ok::<_, BoxError>(())
                })
            }
        };
        Component::eager(provider).name("work").on_one_replica()
    }

    async fn start<T: ?Sized>(&self, work: Component<T>) -> Result<Replica, BoxError> {
        self.start_from(Registry::builder().register(work), Line::Up)
            .await
    }

    /// It takes a millisecond, in which the replica tries for its lease.
    async fn start_from(&self, builder: Builder, line: Line) -> Result<Replica, BoxError> {
        let link = Arc::new(Link {
            store: self.store.clone(),
            line: Mutex::new(line),
        });
        let store = Component::from_arc::<dyn Leases>(link.clone()).name("store");
        let registry = builder.register(store).build()?;
        registry.start().await?;
        sleep(1).await;
        Ok(Replica { registry, link })
    }
}

impl Replica {
    fn set_line(&self, line: Line) {
        *self.link.line.lock().unwrap() = line;
    }

    fn leases(&self) -> Vec<LeaseState> {
        let components = self.registry.components().components.into_iter();
        components
            .flat_map(|it| it.leases)
            .map(|it| it.state)
            .collect()
    }

    async fn troubles(&self) -> Vec<TroubleKind> {
        let troubles = self.registry.health().await.troubles;
        troubles.iter().map(|it| it.kind).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn g47_the_store_in_memory_keeps_the_contract() -> Test {
    contract::check(async |term| {
        let store: Arc<dyn Leases> = Arc::new(MemoryLeases::new(term));
        [store.clone(), store.clone(), store]
    })
    .await
}
