//! What the rest of the kernel must know of the changes that are under way.

use std::{
    any::Any,
    path::PathBuf,
    sync::{Arc, Weak},
    time::SystemTime,
};

use init_core::{ComponentId, Configuration, Problem};
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, oneshot};

use super::{Actor, ChangeKind, ChangeReport, history::History};
use crate::{
    error::Error,
    kernel::{
        generation::{Definition, Generation, Leaving, SharedNode, Slots, Switch},
        store::ActivationId,
    },
    rt::{self, Mutex, MutexGuard},
};

/// A configuration, with the code that its tokens find.
pub(crate) type Wiring = (Configuration, Vec<Arc<Definition>>);

/// The sources that a reload reads. Its methods block on files, and run user code.
pub(crate) trait Reread: Send + Sync {
    /// What has not changed keeps its place among `definitions`.
    fn read(&self, definitions: Vec<Arc<Definition>>) -> Result<Wiring, Vec<Problem>>;

    /// Differs whenever what they hold does.
    fn digest(&self) -> Vec<u64>;

    /// The files among them that hold nothing but white space.
    fn blanks(&self) -> Vec<PathBuf>;
}

#[derive(Default)]
pub(crate) struct Changes {
    /// Held by the start, and by a change up to its switch.
    pub(crate) turn: tokio::sync::Mutex<()>,
    pub(crate) sources: Option<Box<dyn Reread>>,
    /// How many definitions the builder had.
    pub(crate) built_tokens: usize,
    pub(crate) history: History,
    ledger: Mutex<Ledger>,
    changed: Notify,
}

/// The current generation is switched only under the ledger's lock.
#[derive(Default)]
pub(crate) struct Ledger {
    /// Set once a shutdown is past its drain delay, since it must have one plan to follow.
    pub(crate) is_frozen: bool,
    /// Whether a change has its turn.
    pub(crate) is_changing: bool,
    /// The kind of the last change that took the turn, and when it did.
    pub(crate) last_turn: Option<(ChangeKind, SystemTime)>,
    /// The changes that have been asked for, and have not finished retiring.
    pub(crate) unfinished: usize,
    /// Grows whenever a turn ends or a pause changes, after which a lookup that was turned away may succeed.
    pub(crate) epoch: u64,
    pub(crate) staged: Option<Staged>,
    /// The staged nodes, until the switch or until they have been discarded. A key that is evicted meanwhile disposes
    /// their instances in the order of their own plan.
    pub(crate) aside: Option<Arc<Leaving>>,
    /// The switch of the change that has its turn, for the requests that it has not visited yet.
    pub(crate) switch: Option<Arc<Switch>>,
    /// What earlier changes have replaced and are still retiring, oldest first.
    pub(crate) leaving: Vec<Arc<Leaving>>,
    pub(crate) pause: Option<Arc<Pause>>,
    /// Those who wait for a reload that has not read the sources yet.
    pub(crate) next_reload: Vec<Caller>,
    /// The digest of the sources as the latest reload read them. `None` if that is not known.
    pub(crate) last_read: Option<Vec<u64>>,
    /// Whether that reload failed though the content was valid, so that it may succeed later.
    pub(crate) is_worth_retrying: bool,
    /// The files that were blank in the content that is in force.
    pub(crate) blanks: Vec<PathBuf>,
    /// The run-time edits of the wiring, for a reload to make again.
    pub(crate) edits: Configuration,
    /// How often in a row each component has been restarted for one of its tasks.
    pub(crate) rebuilds: FxHashMap<ComponentId, u32>,
    /// The instances whose restart has been asked for, and has not ended.
    pub(crate) rebuilding: Slots,
    /// What components have offered their successors, and what the change under way keeps alive of that.
    pub(crate) offered: Vec<(ComponentId, Weak<dyn Any + Send + Sync>)>,
    pub(crate) inheritance: Vec<(ComponentId, Arc<dyn Any + Send + Sync>)>,
    /// The same for what they have offered to any component that the change makes.
    pub(crate) offered_to_all: Vec<(ComponentId, Weak<dyn Any + Send + Sync>)>,
    pub(crate) left_behind: Vec<Arc<dyn Any + Send + Sync>>,
}

/// The successor whose instances are being built.
pub(crate) struct Staged {
    pub(crate) generation: Arc<Generation>,
    /// The first failure of one of its tasks, which fails the change.
    pub(crate) failure: Option<Error>,
    /// Each failure after which one of its providers is tried again, with that one's node.
    pub(crate) retries: Vec<(SharedNode, Error)>,
}

/// The time in which a change has components stop before their successors are there.
#[derive(Clone, Default)]
pub(crate) struct Pause {
    /// All that the change renews. A request's lookups of these wait.
    pub(crate) barred: Slots,
    /// The change is waiting for the requests that have used one of these, so those requests' lookups do not wait.
    pub(crate) awaited: Slots,
    /// By component index, what it is stopping now. Nor do the lookups wait in the scopes that those open.
    pub(crate) stopping: Vec<bool>,
    /// The tasks that it is waiting for.
    pub(crate) tasks: Vec<ActivationId>,
}

impl Pause {
    /// Whether it lasts until `actor` has ended, whose lookups must then fail instead of waiting.
    pub(crate) fn waits_for(&self, actor: Option<Actor>) -> bool {
        match actor {
            Some(Actor::Hook(Some(tasks))) => self.tasks.contains(&tasks),
            Some(Actor::Retiring(owner)) => {
                owner.is_none_or(|owner| self.stopping.get(owner.index()) == Some(&true))
            }
            _ => false,
        }
    }
}

/// One who has asked for a change.
pub(crate) struct Caller {
    /// The supervised tasks that it is one of, if any.
    pub(crate) tasks: Option<ActivationId>,
    /// The serial of the request or scheduled run that it asks from, if that is known.
    pub(crate) request: Option<ActivationId>,
    pub(crate) reply: oneshot::Sender<Result<ChangeReport, Error>>,
}

impl Changes {
    pub(crate) fn new(sources: Option<Box<dyn Reread>>, built_tokens: usize) -> Self {
        let blanks = sources
            .as_ref()
            .map(|sources| sources.blanks())
            .unwrap_or_default();
        Self {
            sources,
            built_tokens,
            ledger: Mutex::new(Ledger {
                blanks,
                ..Ledger::default()
            }),
            ..Self::default()
        }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock()
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_waiters();
        result
    }

    pub(crate) async fn find<T>(&self, look: impl Fn(&Ledger) -> Option<T>) -> T {
        rt::until(&self.changed, || look(&self.lock())).await
    }

    /// Completes when the shutdown allows no more switches, which is after the drain delay.
    pub(crate) async fn frozen(&self) {
        self.until(|ledger| ledger.is_frozen).await;
    }

    /// Changes the pause, if there is one.
    pub(crate) fn amend_pause(&self, amend: impl FnOnce(&mut Pause)) {
        self.update(|ledger| {
            ledger.pause.as_mut().map(Arc::make_mut).map(amend);
            ledger.epoch += 1;
        });
    }

    pub(crate) async fn until(&self, test: impl Fn(&Ledger) -> bool) {
        rt::until(&self.changed, || test(&self.lock()).then_some(())).await;
    }
}
