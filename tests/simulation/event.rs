//! What user code saw, in the order that it saw it.

use init_async::{ChangeKind, ErrorKind};

use crate::scenario::{Change, Content, NodeId};

// All of these get their numbers from one count.
pub type InstanceId = usize;
pub type ScopeId = usize;
/// A lookup, a change, a call of `health()`, or one run of a hook that runs many times.
pub type CallId = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    Task,
    Backing,
    /// In the order that they were added.
    Disposer(usize),
    /// A run of its schedule. That uses what it looks up as a scope does, so it has the number of one.
    Run(ScopeId),
    Check(CallId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    Caller,
    /// Whoever holds a request scope open, and looks things up in it.
    Request,
    /// A provider, or a hook of an instance.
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
    /// Known to configured instances only.
    pub version: Option<usize>,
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
    /// The hook has seen its token cancelled.
    Told(InstanceId, Hook),
    /// The hook is about to fail, or is panicking.
    Broke(InstanceId, Hook),
    /// The hook was dropped unfinished.
    Aborted(InstanceId, Hook),
    /// The hook is over, in whichever way.
    Ended(InstanceId, Hook),
    Dropped(InstanceId),
    /// The action that takes this instance has run, and whether it succeeded.
    Acted(InstanceId, bool),

    /// A caller or a request has begun a lookup.
    Asking(CallId, NodeId, Option<ScopeId>),
    /// What that gave, which is nothing if it failed or was given up.
    Given(CallId, Vec<InstanceId>),
    Refused {
        asker: Asker,
        target: NodeId,
        kind: ErrorKind,
    },
    /// A caller still held this before any shutdown was asked for.
    Used(InstanceId),

    /// A request scope was opened with this key. A scheduled run has none.
    Opened(ScopeId, Option<usize>),
    /// A request scope could not be opened.
    NotOpened(Asker),
    /// A lookup in this scope gave it.
    Saw(ScopeId, InstanceId),
    /// The scope has no more steps to take, and is about to be closed.
    Leaving(ScopeId),
    /// It then turned out that the registry had closed the scope.
    Cut(ScopeId),

    Asked(CallId, Change),
    /// The caller of that change has its answer, and whether that is a success.
    Answered(CallId, bool),
    /// The registry has read its source.
    Read(Content),
    /// The provider that judges the content has refused it.
    Rejected,
    /// The observer has heard of a change that succeeded.
    Switched(ChangeKind),

    Probing(CallId),
    /// That call of `health()` has returned, and whether all was healthy.
    Probed(CallId, bool),

    /// The paused clock has moved on, to so many milliseconds since the registry was built.
    Time(u64),
    /// Enough time has passed for one of the registry's limits to have run out.
    TimeRanOut,
    /// Among the errors of a start, a change, a shutdown or a scope's closing.
    Reported(ErrorKind),
    Starting,
    Running,
    /// Somebody is about to ask for the shutdown.
    Quitting,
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
