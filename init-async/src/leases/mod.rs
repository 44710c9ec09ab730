//! Work that runs on one replica.
//!
//! The provider of such a component runs on every replica. Its ordinary tasks are then wrapped (`work`), and one more is
//! added, the *keeper*, which takes the lease and renews it. These rules make that safe:
//!
//! 1. An instance has at most one holding. When that is lost, the component is made anew.
//! 2. A holding is timed from when a request was sent, and the store's term from when it arrived, which is later.
//! 3. Each wrapped task reads the clock before every poll, and so needs nobody to stop it.
//! 4. The lease is renewed until the futures of all wrapped tasks have been dropped, and is given up only then.
//! 5. The keeper is an ordinary task. So in a change it begins after the switch, once its predecessor has given the lease up.

mod contract;
mod holding;
mod keeper;
mod memory;
mod store;
mod times;
mod work;

use std::sync::Arc;

pub use contract::{Acquisition, Leases};
use futures_util::{FutureExt, TryFutureExt};
pub use holding::Holding;
use init_core::{Cardinality, Need, Tag};
use keeper::{Announcer, Keeper};
pub use memory::MemoryLeases;
use store::StoredLease;

use crate::{
    component::Component,
    error::Error,
    instance::{Hooks, LeaseBoard, Produced, Value},
    kernel::{Called, Resolved, Source},
};

const NO_STORE: &str = "register a store that the replicas share, from init-sqlx or init-kube; \
    for one process, register `Component::value(MemoryLeases::new(term)).provides::<dyn Leases>(|it| it)`";

impl<T: ?Sized> Component<T> {
    /// Runs its work only while this process holds its lease: the runs of a schedule, the jobs of a consumer, or the
    /// tasks of any other singleton. Its provider and its backing tasks run on every replica.
    ///
    /// It needs a `dyn` [`Leases`], as one more parameter after its own. The lease has the component's name, so give it a
    /// [`name`](Self::name) that stays the same from one release to the next.
    ///
    /// The lease is given up when the work has stopped, at a shutdown or in a change. If it cannot be renewed for two thirds
    /// of the store's term, the work is told to stop, and at nine tenths it is dropped. The component and its holders are
    /// then made anew, to wait for the lease again. Only a [`Holding`]'s number stops a process that was frozen.
    ///
    /// A schedule's last time is stored with the lease, so each time runs at most once among the replicas.
    ///
    /// ```
    /// # use std::{sync::Arc, time::Duration};
    /// # use init_async::{Component, Instance, Leases, MemoryLeases, Registry};
    /// # struct Sweeper; impl Sweeper { async fn sweep(&self) {} }
    /// async fn sweeper() -> Instance<Sweeper> {
    ///     Instance::new(Sweeper).every(Duration::from_secs(3600), |it| async move { it.sweep().await })
    /// }
    ///
    /// let leases: Arc<dyn Leases> = Arc::new(MemoryLeases::new(Duration::from_secs(15)));
    /// let registry = Registry::builder()
    ///     .register(Component::from_arc(leases))
    ///     .register(Component::eager(sweeper).name("sweeper").on_one_replica())
    ///     .build()?;
    /// # Ok::<_, init_async::Error>(())
    /// ```
    pub fn on_one_replica(mut self) -> Self {
        let definition = self.definition_mut();
        if definition.extras().leases.is_some() {
            return self;
        }
        let board = Arc::<LeaseBoard>::default();
        definition.extras_mut().leases = Some(board.clone());
        let need = Need::of::<dyn Leases>(Cardinality::One)
            .labelled("on_one_replica")
            .with_fix(NO_STORE);
        self.map_source(|provider| Box::new(Leased { provider, board }))
            .map_descriptor(|it| it.with_parameter([need]).with_work())
    }
}

/// Calls a provider, and puts the tasks of what that gives under a lease.
struct Leased {
    provider: Box<dyn Source>,
    board: Arc<LeaseBoard>,
}

impl Source for Leased {
    fn call(&self, resolved: &mut Resolved<'_>) -> Result<Called, Error> {
        let called = self.provider.call(resolved)?;
        let Some(id) = resolved.question.asker else {
            return Ok(called);
        };
        let component = resolved.generation.name(id).clone();
        // A component that a factory drives is run once for each of the factory's instances, under a name that ends in `[..]`.
        let purpose = resolved.question.purpose;
        let name = match purpose.and_then(|it| it.driver.as_ref()?.1.name.as_ref()) {
            Some(driver) => format!(
                "{}[{}]",
                component.as_str().trim_end_matches("[..]"),
                driver.as_str()
            ),
            None => component.as_str().into(),
        };
        let election = Election {
            component,
            name,
            store: resolved.one::<dyn Leases>(),
            board: self.board.clone(),
        };
        Ok(match called {
            Called::Ended(produced) => Called::Ended(produced.map(|it| election.govern(it))),
            Called::Waiting(future) => {
                Called::Waiting(future.map_ok(|it| election.govern(it)).boxed())
            }
        })
    }

    /// By this, `build()` tells a value, which cannot run on one replica.
    fn constant(&self) -> Option<Value> {
        self.provider.constant()
    }
}

/// What a new instance needs in order to stand for its lease.
struct Election {
    component: Tag,
    name: String,
    /// A failure is left to the keeper, so that the instance which exists by then is disposed.
    store: Result<Arc<dyn Leases>, Error>,
    board: Arc<LeaseBoard>,
}

impl Election {
    /// The instances of a factory share one lease.
    fn govern(self, mut produced: Produced) -> Produced {
        let mut all: Vec<&mut Hooks> = match &mut produced {
            Produced::One(raw) => vec![&mut raw.hooks],
            Produced::Many(members) => members.iter_mut().map(|it| &mut it.raw.hooks).collect(),
        };
        let announcer = Announcer::default();
        for hooks in &mut all {
            hooks.map_tasks(|task| {
                let place = announcer.receiver_count();
                work::while_held(task, place, announcer.subscribe())
            });
        }
        match all.first_mut() {
            Some(hooks) if !announcer.is_closed() => self.add_keeper(hooks, announcer),
            Some(_) => report!(
                warn,
                "`{}` is marked `on_one_replica`, but has no task, so that changes nothing",
                self.component
            ),
            None => {}
        }
        produced
    }

    fn add_keeper(self, hooks: &mut Hooks, announcer: Announcer) {
        // Work that is too slow to stop is aborted, and the keeper with it. Then this gives the lease up.
        let left_over = announcer.clone();
        hooks.add_disposer(Box::new(|_, _| {
            Box::pin(async move {
                keeper::release(&left_over).await;
                Ok(())
            })
        }));
        hooks.add_task(Box::new(|_, stop, reporter| {
            Box::pin(async move {
                let keeper = Keeper {
                    lease: StoredLease::new(self.store?, &self.name)?,
                    entry: self.board.enter(&self.component, &self.name),
                    component: self.component,
                    announcer,
                    stop,
                };
                keeper.run(reporter).await
            })
        }));
    }
}
