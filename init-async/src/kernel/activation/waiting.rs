//! Where a lookup, or a dependent, waits for activations.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use init_core::{ComponentId, Names};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::Failure;
use crate::{
    error::{Error, ErrorKind},
    instance::Value,
    kernel::{
        generation::Generation,
        host::{Alert, Host, Loop, Shown, Target},
        scope_manager::{Carried, Continuation, Place, Site, Work},
        store::{ActivationId, Record, Signal},
    },
    rt::{self, Boxed},
};

/// A suspended activation, as those who wait for it know it.
pub(super) trait Resumable: Send {
    fn site(&self) -> &Site;

    fn resume(&mut self, cx: &mut Context<'_>) -> Poll<Ended>;

    /// Says that the patrol has noticed it. It is resumed next.
    fn be_noticed(&mut self);

    /// Whether resuming it polls that activation, however far down.
    fn polls(&self, activation: ActivationId) -> bool;

    /// The records that its owner must take.
    fn owned(&mut self) -> &mut Vec<Record>;
}

impl Work for Box<dyn Resumable> {
    type Output = Ended;

    fn place(&self) -> Place<'_> {
        self.site().place()
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        self.resume(cx)
    }

    fn notice(&mut self) {
        self.be_noticed();
    }

    /// A caller who is never polled again must keep no shared instance alive.
    fn for_later(ended: Ended) -> Ended {
        if matches!(ended, Ended::Shared(_)) {
            Ended::AskAgain
        } else {
            ended
        }
    }
}

/// The wait for one instance.
pub(super) struct Wait {
    target: Target,
    arrival: Arrival,
    /// Set if the instance is only a key, to the keyed component that is wanted once the key is there.
    pub(super) for_keyed: Option<ComponentId>,
}

impl Wait {
    pub(super) fn new(target: Target, arrival: Arrival) -> Self {
        Self {
            target,
            arrival,
            for_keyed: None,
        }
    }
}

/// How an instance that is waited for will come.
pub(super) enum Arrival {
    /// The dependent polls the activation itself, whenever it is polled.
    Polled(Continuation<Box<dyn Resumable>>),
    /// The same for a lookup, whose caller may never poll it again.
    Carried(Carried<Box<dyn Resumable>>),
    /// The activation has a task of its own.
    Task(oneshot::Receiver<Ended>),
    /// Somebody else's activation has claimed the slot.
    Slot(Signal),
    /// So has one that the dependent polls for another input. The instance is there once that input is.
    AfterSibling,
    /// Something else comes first: other tasks, room for a new key, or the end of an evicted key's instances.
    Later(Boxed<Ended>),
}

/// How a wait ends.
pub(super) enum Ended {
    Shared(Value),
    /// With its activation, if that has records for the owner to take. Dropping the activation disposes them.
    Service(Value, Option<Box<dyn Resumable>>),
    /// The slot of a shared instance is settled, and a new claim will tell how.
    AskAgain,
    Failed(Failure),
    /// It would never have ended.
    Cycle(Loop),
    /// No runtime was left to finish the activation on.
    Lost,
}

/// Which input a wait is for.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    /// Its position among the values.
    pub(super) at: usize,
    pub(super) component: ComponentId,
    pub(super) for_keyed: Option<ComponentId>,
}

/// Whose waits they are in the graph of waits.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Waiter {
    /// An activation that waits for its inputs.
    Dependent(ActivationId),
    /// A provider that awaits a lookup.
    Provider(ActivationId),
    /// A task or disposer that awaits a lookup.
    Hook(ActivationId),
}

/// All that one lookup or activation waits for.
#[derive(Default)]
pub(super) struct Waits {
    /// The one whose continuation is polled from here.
    polled: Option<PendingInput>,
    after_polled: SmallVec<[Gap; 1]>,
    others: Option<FuturesUnordered<PendingInput>>,
    /// `None` while they do not show in the graph of waits.
    waiter: Option<Waiter>,
}

struct PendingInput {
    at: usize,
    wait: Wait,
    in_graph: Option<Box<InGraph>>,
}

/// A wait's place in the graph of waits.
struct InGraph {
    _shown: Shown,
    /// How a lookup hears that it closes a loop.
    closes_loop: Option<oneshot::Receiver<Loop>>,
    /// Makes the other waits of a loop show, which the patrol may not have noticed yet.
    _alert: Option<Alert>,
}

impl Waits {
    pub(super) fn polls_any(&self) -> bool {
        self.polled.is_some()
    }

    /// Whether the continuation that is polled from here is that activation's, or polls it, however far down.
    pub(super) fn polls(&self, activation: ActivationId) -> bool {
        self.polled
            .as_ref()
            .is_some_and(|input| match &input.wait.arrival {
                Arrival::Polled(continuation) => {
                    input.wait.target.activation == activation
                        || continuation.work().polls(activation)
                }
                _ => false,
            })
    }

    /// Adds the wait for the value at position `at`.
    #[inline]
    pub(super) fn push(&mut self, host: &Host, at: usize, wait: Wait) {
        let mut input = PendingInput {
            at,
            wait,
            in_graph: None,
        };
        if matches!(input.wait.arrival, Arrival::AfterSibling) {
            debug_assert!(self.polls_any());
            return self.after_polled.push(input.gap());
        }
        if let Some(waiter) = self.waiter {
            input.show(host, waiter);
        }
        if matches!(input.wait.arrival, Arrival::Polled(_) | Arrival::Carried(_)) {
            debug_assert!(!self.polls_any(), "a second continuation gets a task");
            self.polled = Some(input);
        } else {
            self.others.get_or_insert_default().push(input);
        }
    }

    /// Has them show in the graph of waits as those of `waiter`, or not at all.
    #[inline]
    pub(super) fn show_for(&mut self, host: &Host, waiter: Option<Waiter>) {
        if std::mem::replace(&mut self.waiter, waiter) != waiter {
            self.show_anew(host);
        }
    }

    fn show_anew(&mut self, host: &Host) {
        let all = self
            .polled
            .take()
            .into_iter()
            .chain(self.others.take().into_iter().flatten());
        for PendingInput { at, wait, in_graph } in all {
            drop(in_graph);
            self.push(host, at, wait);
        }
    }

    /// The next to end. `None` when none is left.
    #[inline]
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(Gap, Ended)>> {
        match self
            .others
            .as_mut()
            .map(|others| others.poll_next_unpin(cx))
        {
            Some(Poll::Ready(None)) => self.others = None,
            Some(ended @ Poll::Ready(_)) => return ended,
            _ => {}
        }
        if let Some(polled) = &mut self.polled {
            let ended = ready!(polled.poll_unpin(cx));
            self.polled = None;
            return Poll::Ready(Some(ended));
        }
        match self.after_polled.pop() {
            Some(gap) => Poll::Ready(Some((gap, Ended::AskAgain))),
            None if self.others.is_none() => Poll::Ready(None),
            None => Poll::Pending,
        }
    }
}

impl PendingInput {
    fn gap(&self) -> Gap {
        Gap {
            at: self.at,
            component: self.wait.target.component,
            for_keyed: self.wait.for_keyed,
        }
    }

    fn show(&mut self, host: &Host, waiter: Waiter) {
        let (Waiter::Dependent(id) | Waiter::Provider(id) | Waiter::Hook(id)) = waiter;
        // The plan has no cycle, so every loop has a lookup in it. That is where it is broken.
        let is_lookup = !matches!(waiter, Waiter::Dependent(_));
        let (fail, closes_loop) = is_lookup.then(oneshot::channel).unzip();
        let _shown = host.waits.show(id, self.wait.target, fail);
        // Only a failed activation ever waits for a task or disposer, and that raises the alert itself.
        let _alert = matches!(waiter, Waiter::Provider(_)).then(|| host.patrol.alert());
        self.in_graph = Some(Box::new(InGraph {
            _shown,
            closes_loop,
            _alert,
        }));
        if let Arrival::Polled(continuation) = &mut self.wait.arrival {
            continuation.notice();
        }
    }
}

impl Future for PendingInput {
    type Output = (Gap, Ended);

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let mut ended = this.wait.arrival.poll(cx);
        if ended.is_pending()
            && let Some(closes_loop) = this
                .in_graph
                .as_mut()
                .and_then(|it| it.closes_loop.as_mut())
        {
            ended = closes_loop
                .poll_unpin(cx)
                .map(|found| found.map_or(Ended::Lost, Ended::Cycle));
        }
        ended.map(|ended| (this.gap(), ended))
    }
}

impl Arrival {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        match self {
            Self::Polled(continuation) => continuation.poll(cx),
            Self::Carried(carried) => carried.poll(cx).map(|ended| ended.unwrap_or(Ended::Lost)),
            Self::Task(task) => rt::within_budget(cx, |cx| task.poll_unpin(cx))
                .map(|ended| ended.unwrap_or(Ended::Lost)),
            Self::Slot(signal) => {
                rt::within_budget(cx, |cx| signal.poll_unpin(cx)).map(|settled| match settled {
                    Ok(Some(error)) => Ended::Failed(error.into()),
                    _ => Ended::AskAgain,
                })
            }
            Self::AfterSibling => Poll::Ready(Ended::AskAgain),
            Self::Later(later) => later.poll_unpin(cx),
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
