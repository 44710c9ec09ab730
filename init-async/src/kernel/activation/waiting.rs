//! Where a lookup, or a dependent, waits for activations.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use init_core::{ComponentId, Names};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::resume::Detached;
use crate::{
    error::{Error, ErrorKind},
    instance::Value,
    kernel::{
        generation::Generation,
        host::{Alert, Host, Loop, Shown, Target},
        scope_manager::{Carried, Job, Work},
        store::{ActivationId, Signal},
    },
    rt::{self, Boxed},
};

/// Where an instance that is waited for will come from.
pub(super) enum Source {
    /// The activation's job, which the dependent's job polls.
    Job(Job<Box<Detached>>),
    /// The same for a lookup, whose caller may never poll it again.
    Carried(Carried<Box<Detached>>),
    /// The job has a task of its own.
    Task(oneshot::Receiver<Ended>),
    /// Somebody else's activation has claimed the slot.
    Slot(Signal),
    /// Other tasks are to have a turn first, or an evicted key's instances are to go.
    Turn(Boxed<Ended>),
}

/// How a wait ends.
pub(super) enum Ended {
    Shared(Value),
    /// With its activation, if that has records for the owner to take. Dropping it disposes them.
    Service(Value, Option<Box<Detached>>),
    /// The slot of a shared instance is settled.
    AskAgain,
    Failed(Error),
    /// It would never have ended.
    Cycle(Loop),
    /// No runtime was left to finish the activation on.
    Lost,
}

/// The wait for one instance.
pub(super) struct Wait {
    /// The position of the value that it will give.
    at: usize,
    target: Target,
    source: Source,
    edge: Option<Box<Edge>>,
}

/// A wait's place in the graph of waits.
struct Edge {
    _shown: Shown,
    /// For a lookup: how it hears that it closes a loop, and the alert that makes the rest of one show.
    lookup: Option<(oneshot::Receiver<Loop>, Alert)>,
}

/// All that one lookup or activation waits for.
#[derive(Default)]
pub(super) struct Waits {
    /// The one whose job is polled from here. With more, a provider that blocks its thread would hold up a sibling.
    job: Option<Wait>,
    /// The shared instances that this job needs too, with their positions. They are there once it has ended.
    after_job: SmallVec<[(usize, ComponentId); 1]>,
    /// The keyed components to ask for when the waits at these positions have given their keys.
    pub(super) after_key: Vec<(usize, ComponentId)>,
    others: Option<FuturesUnordered<Wait>>,
    /// Who they show in the graph for, and whether that is through a lookup.
    shown_for: Option<(ActivationId, bool)>,
}

impl Waits {
    pub(super) fn has_job(&self) -> bool {
        self.job.is_some()
    }

    /// Whether the job is this activation's, or polls that one's, however far down.
    pub(super) fn job_needs(&self, activation: ActivationId) -> bool {
        self.job
            .as_ref()
            .is_some_and(|Wait { target, source, .. }| match source {
                Source::Job(job) => {
                    target.activation == activation || job.work().inputs().job_needs(activation)
                }
                _ => false,
            })
    }

    pub(super) fn ask_after_job(&mut self, at: usize, id: ComponentId) {
        self.after_job.push((at, id));
    }

    #[inline]
    pub(super) fn push(&mut self, host: &Host, at: usize, target: Target, source: Source) {
        let mut wait = Wait {
            at,
            target,
            source,
            edge: None,
        };
        if let Some((waiter, is_lookup)) = self.shown_for {
            wait.show(host, waiter, is_lookup);
        }
        match wait.source {
            Source::Job(_) | Source::Carried(_) => self.job = Some(wait),
            _ => self.others.get_or_insert_default().push(wait),
        }
    }

    /// Has them show in the graph of waits as those of `waiter`, or not at all.
    #[inline]
    pub(super) fn show_for(&mut self, host: &Host, waiter: Option<ActivationId>, is_lookup: bool) {
        let shown_for = waiter.map(|waiter| (waiter, is_lookup));
        if std::mem::replace(&mut self.shown_for, shown_for) != shown_for {
            self.show_anew(host);
        }
    }

    fn show_anew(&mut self, host: &Host) {
        for Wait {
            at,
            target,
            source,
            edge,
        } in self
            .job
            .take()
            .into_iter()
            .chain(self.others.take().into_iter().flatten())
        {
            drop(edge);
            self.push(host, at, target, source);
        }
    }

    /// The next to end, with its position and component. `None` when none is left.
    #[inline]
    pub(super) fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<(usize, ComponentId, Ended)>> {
        match self
            .others
            .as_mut()
            .map(|others| others.poll_next_unpin(cx))
        {
            Some(Poll::Ready(None)) => self.others = None,
            Some(ended @ Poll::Ready(_)) => return ended,
            _ => {}
        }
        if let Some(job) = &mut self.job {
            let ended = ready!(job.poll_unpin(cx));
            self.job = None;
            return Poll::Ready(Some(ended));
        }
        match self.after_job.pop() {
            Some((at, id)) => Poll::Ready(Some((at, id, Ended::AskAgain))),
            None if self.others.is_none() => Poll::Ready(None),
            None => Poll::Pending,
        }
    }
}

impl Wait {
    fn show(&mut self, host: &Host, waiter: ActivationId, is_lookup: bool) {
        let (fail, failed) = is_lookup.then(oneshot::channel).unzip();
        let _shown = host.waits.show(waiter, self.target, fail);
        // The plan has no cycle, so there is no loop without a lookup.
        self.edge = Some(Box::new(Edge {
            _shown,
            lookup: failed.map(|failed| (failed, host.watch.alert())),
        }));
        if let Source::Job(job) = &mut self.source {
            job.notice();
        }
    }
}

impl Future for Wait {
    type Output = (usize, ComponentId, Ended);

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self {
            at,
            target,
            source,
            edge,
        } = self.get_mut();
        let mut ended = source.poll(cx);
        if ended.is_pending()
            && let Some((failed, _)) = edge.as_mut().and_then(|edge| edge.lookup.as_mut())
        {
            ended = failed
                .poll_unpin(cx)
                .map(|found| found.map_or(Ended::Lost, Ended::Cycle));
        }
        ended.map(|ended| (*at, target.component, ended))
    }
}

impl Source {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        match self {
            Self::Job(job) => job.poll(cx),
            Self::Carried(job) => job.poll(cx).map(|ended| ended.unwrap_or(Ended::Lost)),
            Self::Task(task) => rt::within_budget(cx, |cx| task.poll_unpin(cx))
                .map(|ended| ended.unwrap_or(Ended::Lost)),
            Self::Slot(signal) => {
                rt::within_budget(cx, |cx| signal.poll_unpin(cx)).map(|settled| match settled {
                    Ok(Err(error)) => Ended::Failed(error),
                    _ => Ended::AskAgain,
                })
            }
            Self::Turn(turn) => turn.poll_unpin(cx),
        }
    }
}

/// `found` starts with what was looked up, and ends with the component that asked.
pub(super) fn cycle(generation: &Generation, found: &[ComponentId]) -> Error {
    let names = Names::of(
        found
            .iter()
            .chain(found.first())
            .map(|&id| generation.name(id)),
        " → ",
    );
    let message = format!(
        "components wait for each other in a cycle: {names}; keep the supplier, and call `get()` after the provider has returned"
    );
    match found.last() {
        Some(&asker) => Error::about(ErrorKind::Cycle, generation.name(asker), message),
        None => Error::new(ErrorKind::Cycle, message),
    }
}
