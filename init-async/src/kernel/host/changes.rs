//! What the rest of the kernel must know of the changes that are under way.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use init_core::{ComponentId, Configuration, Problem};
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, oneshot};

use super::{Actor, ChangeReport, Finished};
use crate::{
    error::Error,
    kernel::{
        generation::{Definition, Generation},
        store::ActivationId,
    },
    rt::{self, Mutex, MutexGuard},
};

/// A configuration, with the code that its tokens find.
pub(crate) type Wiring = (Configuration, Vec<Arc<Definition>>);

/// The sources that a reload reads. Both methods block on files, and run user code.
pub(crate) trait Reread: Send + Sync {
    /// What has not changed keeps its place among `definitions`.
    fn read(&self, definitions: Vec<Arc<Definition>>) -> Result<Wiring, Vec<Problem>>;

    /// Differs whenever what they hold does.
    fn digest(&self) -> Vec<u64>;
}

#[derive(Default)]
pub(crate) struct Changes {
    /// Held by the start, and by a change up to its switch.
    pub(crate) turn: tokio::sync::Mutex<()>,
    pub(crate) sources: Option<Box<dyn Reread>>,
    ledger: Mutex<Ledger>,
    changed: Notify,
}

/// The current generation is switched only under this one's lock.
#[derive(Default)]
pub(crate) struct Ledger {
    /// Set once a shutdown has begun, which must have one plan to follow.
    pub(crate) is_frozen: bool,
    /// Whether a change has its turn.
    pub(crate) is_changing: bool,
    /// The changes that have been asked for, and have not finished retiring.
    pub(crate) unfinished: usize,
    /// The successor whose instances are being built.
    pub(crate) staged: Option<Arc<Generation>>,
    /// The earlier generations that requests may still be under, oldest first.
    pub(crate) retiring: Vec<Arc<Generation>>,
    pub(crate) last_retirement: Option<Finished>,
    pub(crate) pause: Option<Arc<Pause>>,
    /// Those who wait for a reload that has not read the sources yet.
    pub(crate) next_reload: Vec<Caller>,
    /// The run-time edits of the wiring, for a reload to make again.
    pub(crate) edits: Configuration,
    /// How often in a row each component has been restarted for one of its tasks.
    pub(crate) rebuilds: FxHashMap<ComponentId, u32>,
    /// What components have offered their successors, and what the change under way keeps alive of that.
    pub(crate) offered: Vec<(ComponentId, Weak<dyn Any + Send + Sync>)>,
    pub(crate) inheritance: Vec<(ComponentId, Arc<dyn Any + Send + Sync>)>,
}

/// The time in which a change has components stop before their successors are there.
pub(crate) struct Pause {
    pub(crate) ordinal: u32,
    /// By component index: all that the change renews, and those of them that it is stopping now.
    pub(crate) renewed: Vec<bool>,
    pub(crate) stopping: Vec<bool>,
    /// The tasks of those.
    pub(crate) tasks: Vec<ActivationId>,
}

impl Pause {
    /// Whether it lasts until `actor` has ended, whose lookups must then fail instead of waiting.
    pub(crate) fn waits_for(&self, actor: Option<Actor>) -> bool {
        match actor {
            Some(Actor::Hook(Some(tasks))) => self.tasks.contains(&tasks),
            actor => matches!(actor, Some(Actor::Retiring)),
        }
    }
}

/// One who has asked for a change.
pub(crate) struct Caller {
    /// The supervised tasks that it is one of, if any.
    pub(crate) tasks: Option<ActivationId>,
    pub(crate) reply: oneshot::Sender<Result<ChangeReport, Error>>,
}

impl Changes {
    pub(crate) fn new(sources: Option<Box<dyn Reread>>) -> Self {
        Self {
            sources,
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

    pub(crate) async fn until(&self, test: impl Fn(&Ledger) -> bool) {
        rt::until(&self.changed, || test(&self.lock()).then_some(())).await;
    }
}
