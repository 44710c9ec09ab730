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
    /// Whether it sets no retire timeout, so that the dispose timeout stands in.
    pub has_one_limit: bool,
    /// Whether it runs on real threads, where the registry has no limits.
    pub timeless: bool,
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
    /// Nothing hangs, and no provider waits for a lookup, but requests and hooks may outlast the limits.
    /// So every long wait has a cause that the checker can name.
    Lasting,
}

/// The registry's time limits, in milliseconds.
#[derive(Clone, Copy)]
pub struct Limits {
    pub activation: u64,
    pub dispose: u64,
    pub retire: u64,
}

/// As a time or a limit, never.
pub const NEVER: u64 = u64::MAX;

/// Far more than all the pauses of a run together, unless its weather is lasting.
pub const LONG: u64 = 600_000;

/// In lasting weather, the pause before broken content is tried again.
pub const JUDGE_PAUSE: u64 = 3000;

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
    /// Whether it holds the bean that reloads add and remove, and is left out while there is none.
    pub needs_bean: bool,
    pub provider: Script,
    /// Its `retry`: for a provider that fails, and for a backing task that does.
    pub retries: u32,
    /// Only the first run of the provider ends as its script says. Later ones end well.
    pub recovers: bool,
    /// So many runs of the provider end well before that first one.
    pub good_runs: usize,
    pub task: Option<Task>,
    /// If this ends well, the task goes on until it is told to stop.
    pub backing: Option<Script>,
    pub schedule: Option<Schedule>,
    pub check: Option<Script>,
    pub disposers: Vec<Script>,
    /// An action that takes it.
    pub action: Option<Action>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Task {
    pub running: Script,
    /// What it does once told to stop. With none, it does not wait for that.
    pub draining: Option<Script>,
    pub holds_instance: bool,
    /// How often its failure may rebuild the component.
    pub rebuilds: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub period: u64,
    pub run: Script,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Action {
    pub reruns: bool,
    /// Which of its runs fails, counted from 0.
    pub bad_run: Option<usize>,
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
    Health(Patience),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Restart(NodeId),
    /// With a copy of itself.
    RestartWith(NodeId),
    Stop(NodeId),
    Reload(Edit),
    Evict(usize),
}

/// What is done to the source before a reload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edit {
    Nothing,
    /// Gives it a new version, which is good.
    Renew,
    /// Gives it one that a provider refuses.
    Break,
    /// Adds the bean, or removes it.
    Bean,
}

/// What the source of a reload holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Content {
    pub version: usize,
    pub is_broken: bool,
    pub has_bean: bool,
    /// How often it has been added. It has another name each time.
    pub beans: usize,
}

impl Content {
    pub fn edit(&mut self, edit: Edit) {
        match edit {
            Edit::Nothing => {}
            Edit::Renew | Edit::Break => {
                self.version += 1;
                self.is_broken = edit == Edit::Break;
            }
            Edit::Bean => {
                self.has_bean = !self.has_bean;
                self.beans += usize::from(self.has_bean);
            }
        }
    }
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

    /// Whether it has one instance in the registry, or one for each key.
    pub fn is_shared(&self) -> bool {
        self.is_singleton() || self.life == Life::Keyed
    }

    /// How often the failure of its task, or of its backing task, may rebuild it.
    pub fn rebuilds(&self) -> u32 {
        let by_task = self.task.as_ref().map_or(0, |task| task.rebuilds);
        by_task.max(self.backing.as_ref().map_or(0, |_| self.retries))
    }

    /// The scripts of its hooks that may look something up.
    pub fn hooks(&self) -> impl Iterator<Item = &Script> {
        self.task
            .iter()
            .flat_map(|task| std::iter::once(&task.running).chain(&task.draining))
            .chain(self.schedule.iter().map(|schedule| &schedule.run))
            .chain(&self.disposers)
    }
}

impl Scenario {
    pub fn limits(&self) -> Limits {
        let (activation, dispose, retire) = match self.weather {
            _ if self.timeless => (NEVER, NEVER, NEVER),
            Weather::Lasting => (LONG, 10_000, 60_000),
            // Either of the first two may be the one to run out first.
            _ if self.nodes.len().is_multiple_of(2) => (LONG, 2 * LONG, 5 * LONG),
            _ => (3 * LONG, 2 * LONG, 5 * LONG),
        };
        Limits {
            activation,
            dispose,
            retire: if self.has_one_limit { dispose } else { retire },
        }
    }

    /// The changes that its callers may ask for.
    pub fn all_changes(&self) -> impl Iterator<Item = Change> {
        let steps = self.callers.iter().flatten().chain(&self.main);
        steps.filter_map(|step| match step {
            Step::Change(change, _) => Some(*change),
            _ => None,
        })
    }

    /// The name that `id` is asked for by. A decorator goes by that of what it wraps.
    pub fn address(&self, id: NodeId) -> String {
        format!("n{}", self.innermost(id))
    }

    /// What the node `id` wraps if it is a decorator, and otherwise itself.
    pub fn innermost(&self, id: NodeId) -> NodeId {
        id + self.nodes[id..]
            .iter()
            .take_while(|it| it.decorates)
            .count()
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
        show!(many decorates direct after suppliers lookup exclusive configured needs_bean);
        show!(provider retries recovers good_runs task backing schedule check disposers action);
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
