//! Telling observers what happens.

use std::time::{Duration, SystemTime};

use init_core::{ComponentId, Tag};

use super::{FinishedJob, Host, State};
use crate::{instance::Outcome, rt::log};

/// Something that has happened in a registry, for an [observer](crate::Builder::observe) to count.
///
/// Each `component` is the name of one in the wiring, so there are only so many.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are explained with their variants")]
pub enum Event<'a> {
    /// The registry is in this state. Two threads may report theirs out of order.
    State(State),
    /// The wiring has this component, of whatever scope. Each is reported when the registry is built, or when a change
    /// adds it. One may be reported again.
    #[non_exhaustive]
    Registered { component: &'a Tag },
    /// Whether a singleton now has its instance. Each is reported when the registry is built, too.
    #[non_exhaustive]
    Singleton { component: &'a Tag, is_active: bool },
    /// A provider gave its instance after running this long.
    #[non_exhaustive]
    Activated {
        component: &'a Tag,
        duration: Duration,
    },
    /// A provider failed, panicked or ran out of time. A refusal is not a failure.
    #[non_exhaustive]
    ActivationFailed { component: &'a Tag },
    /// An instance's tasks, disposers and drop took this long.
    #[non_exhaustive]
    Disposed {
        component: &'a Tag,
        duration: Duration,
        is_ok: bool,
    },
    /// A task has failed, and will be started again.
    #[non_exhaustive]
    TaskRestarted { component: &'a Tag },
    /// A run of periodic work has failed or panicked.
    #[non_exhaustive]
    RunFailed { component: &'a Tag },
    /// The task of a consumer or a schedule has begun. It is reported again for each new instance.
    #[non_exhaustive]
    Working { component: &'a Tag },
    /// A consumer's job, or the run of a schedule, has begun.
    #[non_exhaustive]
    JobBegan { component: &'a Tag },
    /// It is over, and its scope has closed.
    #[non_exhaustive]
    JobEnded {
        component: &'a Tag,
        job: FinishedJob,
        is_scheduled: bool,
    },
    /// A job's [`settle`](crate::Jobs::settle) has failed, panicked or run out of time.
    #[non_exhaustive]
    SettleFailed { component: &'a Tag },
    /// When the earliest of the component's schedules is next due, if any is running.
    #[non_exhaustive]
    NextRun {
        component: &'a Tag,
        time: Option<SystemTime>,
    },
    /// A change has failed, or has led to this generation. One that changes nothing is not reported.
    #[non_exhaustive]
    Changed {
        kind: ChangeKind,
        generation: u32,
        is_ok: bool,
    },
    /// The sources are about to be read again. One `Reloaded` follows one or more of these, unless a shutdown comes first.
    Reloading,
    /// The sources were read again, and whether what they hold is now in force. It is also reported if nothing changed.
    #[non_exhaustive]
    Reloaded { is_ok: bool },
    /// A request scope was opened.
    ScopeOpened,
    /// A request scope has closed. If a disposer failed, it did not succeed.
    ScopeClosed(Outcome),
}

/// What a running registry was asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// To [restart](crate::Registry::restart) or replace components, also by one of their tasks.
    Restart,
    /// To [stop](crate::Registry::stop) components.
    Stop,
    /// To [reload](crate::Registry::reload) its sources.
    Reload,
}

impl ChangeKind {
    /// Its name in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Restart => "restart",
            Self::Stop => "stop",
            Self::Reload => "reload",
        }
    }
}

pub(crate) type Observer = Box<dyn Fn(&Event<'_>) + Send + Sync>;

impl Host {
    #[inline]
    pub(crate) fn is_observed(&self) -> bool {
        !self.observers.is_empty()
    }

    /// This runs user code.
    #[inline]
    pub(crate) fn emit(&self, event: Event<'_>) {
        self.observers
            .iter()
            .for_each(|observer| log(|| observer(&event)));
    }

    /// Names each component of the current generation.
    pub(crate) fn emit_registered(&self) {
        if self.is_observed() {
            for (_, descriptor) in self.generation().plan.components() {
                let component = descriptor.name();
                self.emit(Event::Registered { component });
            }
        }
    }

    /// Says how a component stands now, if it is a singleton.
    pub(crate) fn emit_singleton(&self, id: ComponentId) {
        if self.is_observed()
            && let generation = self.generation()
            && generation.descriptor(id).scope().is_singleton()
        {
            let is_active = generation.component(id).singleton().is_some();
            self.emit(Event::Singleton {
                component: generation.name(id),
                is_active,
            });
        }
    }
}
