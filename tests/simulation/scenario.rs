//! What one run consists of: a graph, and what each piece of user code will do.

use std::fmt;

/// A position in [`Scenario::nodes`].
pub type NodeId = usize;

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    pub weather: Weather,
    pub nodes: Vec<Node>,
    pub registration: Vec<NodeId>,
    /// Each runs on a task of its own.
    pub callers: Vec<Vec<Step>>,
    /// What is done before the end is asked for.
    pub main: Vec<Step>,
    /// Whether the end is dropping the last `Registry`, instead of `shutdown()`.
    pub abandons: bool,
    /// Whether it may have keys, restarts, stops and reloads.
    pub changes: bool,
    /// How many keys are retained.
    pub cap: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Weather {
    /// Nothing hangs or leaks, so no time limit has a reason to run out.
    #[default]
    Calm,
    /// Things hang and leak, and the shutdown has time to wait out each.
    Rough,
    /// Likewise, and its overall deadline is too short.
    Hurried,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Life {
    Service,
    #[default]
    Singleton,
    Eager,
    Keyed,
    Request,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub life: Life,
    /// It has two instances: it is a factory, or decorates one.
    pub many: bool,
    /// It wraps the next node, which is the first of `direct`, and which nothing else can reach.
    pub decorates: bool,
    pub direct: Vec<NodeId>,
    pub after: Vec<NodeId>,
    pub suppliers: Vec<NodeId>,
    pub lookup: bool,
    pub exclusive: bool,
    /// Whether it holds the value that a reload changes.
    pub configured: bool,
    pub provider: Script,
    /// Only the first run of the provider ends as its script says. Later ones end well.
    pub recovers: bool,
    /// So many runs of the provider end well before that first one.
    pub good_runs: usize,
    pub task: Option<Task>,
    pub disposers: Vec<Script>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Task {
    pub running: Script,
    /// What it does once told to stop. With none, it does not wait for that.
    pub draining: Option<Script>,
    pub holds_instance: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Script {
    pub steps: Vec<Step>,
    pub end: End,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum End {
    #[default]
    Well,
    Error,
    Panic,
    Hang,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Milliseconds, or with 0 a yield.
    Pause(u64),
    /// Through the node's supplier if it has one, and else through a `Lookup`.
    Get(NodeId, Patience),
    /// Gets it from the registry, and uses it after so many milliseconds.
    Hold(NodeId, u64),
    /// Opens a scope, gives it this key if the scenario has changes, and takes the steps in it.
    Request(usize, Vec<Step>, Parting),
    Start(Patience),
    Shutdown(Patience),
    /// Replaces it with a copy of itself, which leaves the graph as it is.
    Replace(NodeId),
    SetPrimary(NodeId),
    Change(Change, Patience),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Restart(NodeId),
    /// With a copy of itself.
    RestartWith(NodeId),
    Stop(NodeId),
    /// Says whether the source is edited first.
    Reload(bool),
    Evict(usize),
}

/// How many different keys requests have.
pub const KEYS: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Patience {
    #[default]
    Waits,
    /// Drops the future after so many milliseconds.
    Drops(u64),
    /// Keeps it after that, and never polls it again.
    Forgets(u64),
}

/// How a request scope ends.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Parting {
    Close(Patience),
    Fail,
    #[default]
    Drop,
    /// Closed while a guard on another task takes these steps.
    KeepOpen(Vec<Step>),
    Leak,
    LeakGuard,
}

impl Node {
    pub fn is_singleton(&self) -> bool {
        matches!(self.life, Life::Singleton | Life::Eager)
    }

    /// The scripts of its task and disposers.
    pub fn hooks(&self) -> impl Iterator<Item = &Script> {
        self.task
            .iter()
            .flat_map(|task| std::iter::once(&task.running).chain(&task.draining))
            .chain(&self.disposers)
    }
}

impl Scenario {
    /// The name that `id` is asked for by. A decorator goes by that of what it wraps.
    pub fn address(&self, id: NodeId) -> String {
        if self.nodes[id].decorates {
            self.address(id + 1)
        } else {
            format!("n{id}")
        }
    }
}

/// Shows only the fields of a node that are not at their defaults.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.life)?;
        let plain = Self::default();
        macro_rules! show {
            ($($field:ident)*) => {$(
                if self.$field != plain.$field {
                    write!(f, ", {}: {:?}", stringify!($field), self.$field)?;
                }
            )*};
        }
        show!(many decorates direct after suppliers lookup exclusive configured);
        show!(provider recovers good_runs task disposers);
        Ok(())
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (id, node) in self.nodes.iter().enumerate() {
            writeln!(f, "n{id}: {node}")?;
        }
        let rest = Self {
            nodes: Vec::new(),
            ..self.clone()
        };
        write!(f, "{rest:?}")
    }
}
