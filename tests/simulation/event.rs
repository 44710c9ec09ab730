//! What user code saw, in the order that it saw it.

use init_async::ErrorKind;

use crate::scenario::{Change, NodeId};

pub type InstanceId = usize;
pub type ScopeId = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    Task,
    /// In the order that they were added.
    Disposer(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    Caller,
    /// Whoever holds a request scope open, and looks things up in it.
    Request,
    /// A provider, task or disposer.
    Node(NodeId),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Birth {
    pub id: InstanceId,
    pub node: NodeId,
    /// Which of a factory's instances it is, or wraps.
    pub member: usize,
    /// Known to request-scoped instances only.
    pub scope: Option<ScopeId>,
    /// Known to keyed instances only.
    pub key: Option<usize>,
    pub injected: Vec<InstanceId>,
    /// What its provider got lazily, and it keeps.
    pub fetched: Vec<InstanceId>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Built(Birth),
    /// A run of this provider ended without an instance. A keyed one knows its key.
    Failed(NodeId, Option<usize>),
    Began(InstanceId, Hook),
    /// Its task has seen the token cancelled.
    Told(InstanceId),
    /// It returned, panicked or was dropped.
    Ended(InstanceId, Hook),
    Dropped(InstanceId),
    Refused {
        asker: Asker,
        target: NodeId,
        kind: ErrorKind,
    },
    /// A request scope could not be opened.
    NotOpened(Asker),
    /// A caller still held this before any shutdown was asked for.
    Used(InstanceId),
    /// A lookup in this scope gave it.
    Saw(ScopeId, InstanceId),
    /// The scope has no more steps to take, and is about to be closed.
    Leaving(ScopeId),
    Asked(Change),
    /// The paused clock has moved on, to so many milliseconds since the registry was built.
    Time(u64),
    /// Enough time has passed for one of the registry's limits to have run out.
    TimeRanOut,
    /// Among the errors of a start, a shutdown or a scope's closing.
    Reported(ErrorKind),
    /// The shutdown has begun.
    Stopping,
    /// The shutdown is over.
    Stopped,
    /// Callers have let go of all instances, but not of their handles to the registry and its scopes.
    Settled {
        tasks_alive: usize,
    },
    /// Those are gone too.
    Released {
        providers_alive: usize,
    },
    Hung,
}
