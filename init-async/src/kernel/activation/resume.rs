//! An activation that had to wait, as the work of a job.

use std::task::{Context, Poll, ready};

use init_core::ComponentId;

use super::{Activation, Asker, Inputs, Progress, Role, Stage, waiting::Ended};
use crate::{
    error::Error,
    instance::{Outcome, Value},
    kernel::{
        disposal::Occasion,
        generation::{Node, Purpose},
        scope_manager::{Lease, Orphans, Place, Site, Work},
    },
    rt::{self, Boxed},
};

/// An activation that has left its caller's stack.
pub(super) struct Detached {
    site: Site,
    for_start: bool,
    logs_all: bool,
    id: ComponentId,
    progress: Progress,
    stage: Stage,
    patience: Patience,
    /// A chain of `service` instances deep enough to be deferred must also be dropped link by link.
    needs_record: bool,
    /// Keeps the store of a key from being evicted under it.
    _lease: Option<Lease>,
}

/// Says when a stage is to be waited for no longer. It costs nothing until the watch has noticed the job.
#[derive(Default)]
pub(super) struct Patience {
    pub(super) is_noticed: bool,
    end: Option<Boxed<GaveUp>>,
}

pub(super) enum GaveUp {
    TimedOut,
    Interrupted,
}

impl Patience {
    /// Polls the future that `set_up` makes, once the job is noticed or if it `is_urgent`.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        is_urgent: bool,
        set_up: impl FnOnce() -> Boxed<GaveUp>,
    ) -> Poll<GaveUp> {
        if self.is_noticed || is_urgent {
            self.end.get_or_insert_with(set_up).as_mut().poll(cx)
        } else {
            Poll::Pending
        }
    }

    pub(super) fn renew(&mut self) {
        self.end = None;
    }
}

impl Detached {
    /// A singleton that has not begun is made under the current generation, if that has its node.
    pub(super) fn new(activation: &mut Activation<'_>, stage: Stage) -> Box<Self> {
        let (
            Asker {
                place,
                generation,
                host,
                for_start,
                logs_all,
            },
            id,
        ) = (*activation.asker, activation.component.id);
        let (mut progress, is_deferred) =
            (activation.progress.take(), matches!(stage, Stage::Deferred));
        let site = if is_deferred && progress.role == Role::Shared && !place.is_request() {
            let newer = host.newer_with(generation, activation.component);
            let generation = newer.as_deref().unwrap_or(generation);
            progress.purpose = Purpose::of_singleton(generation.descriptor(id));
            Site::new(place, generation)
        } else {
            Site::new(place, generation)
        };
        Box::new(Self {
            site,
            for_start,
            logs_all,
            id,
            progress,
            stage,
            patience: Patience::default(),
            needs_record: is_deferred,
            _lease: if let Place::Key(key) = place {
                key.lease()
            } else {
                None
            },
        })
    }

    pub(super) fn inputs(&self) -> &Inputs {
        &self.progress.inputs
    }

    /// Gives `owner` the records of a `service` that has been made.
    pub(super) fn hand_to(mut self: Box<Self>, owner: &mut Inputs) {
        owner.adopt(&mut self.progress.inputs.owned);
    }

    #[inline]
    fn work_on<T>(
        &mut self,
        work: impl FnOnce(Activation<'_>, &mut Stage, &mut Patience) -> T,
    ) -> T {
        let asker = Asker::resumed(&self.site, self.for_start, self.logs_all);
        let activation = Activation {
            asker: &asker,
            component: asker.generation.component(self.id),
            progress: &mut self.progress,
        };
        work(activation, &mut self.stage, &mut self.patience)
    }
}

impl Work for Box<Detached> {
    type Output = Ended;

    fn place(&self) -> Place<'_> {
        self.site.place()
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        let needs_record = self.needs_record;
        self.work_on(|mut activation, stage, patience| {
            loop {
                if let Stage::Undoing(undoing) = stage {
                    return undoing
                        .as_mut()
                        .poll(cx)
                        .map(|error| Ended::Failed(activation.withdraw(error)));
                }
                let made = ready!(activation.resume(stage, patience, needs_record, cx));
                match made.and_then(|value| activation.deliver(value)) {
                    Ok(ended) => return Poll::Ready(ended),
                    Err(error) => *stage = activation.undo(error),
                }
            }
        })
    }

    fn notice(&mut self) {
        self.patience.is_noticed = true;
        self.work_on(|mut activation, _, _| activation.count_on_node());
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

impl Drop for Detached {
    fn drop(&mut self) {
        // The provider goes first, since it may hold what the activation owns.
        self.stage = Stage::Deferred;
        self.work_on(|mut activation, _, _| activation.end());
    }
}

impl Activation<'_> {
    /// Goes on from `stage`, as far as it can.
    #[inline]
    fn resume(
        &mut self,
        stage: &mut Stage,
        patience: &mut Patience,
        needs_record: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Value, Error>> {
        let _entered = self.enter();
        loop {
            *stage = match stage {
                Stage::Deferred => self.gather().map(|()| Stage::AwaitingInputs)?,
                Stage::AwaitingInputs => {
                    ready!(self.poll_inputs(patience, cx))?;
                    patience.renew();
                    match if self.component.descriptor.is_relay() {
                        Err(self.relay())
                    } else {
                        self.provide(needs_record)
                    } {
                        Ok(value) => return Poll::Ready(Ok(value)),
                        Err(stage) => stage,
                    }
                }
                Stage::AwaitingProvider(running) => {
                    match ready!(self.poll_provider(running, patience, needs_record, cx)) {
                        Ok(value) => return Poll::Ready(Ok(value)),
                        Err(error) => self.after_failure(error),
                    }
                }
                Stage::Pausing(pause) => match ready!(pause.as_mut().poll(cx)) {
                    GaveUp::Interrupted if self.asker.host.status.is_stopping() => {
                        Stage::Failed(self.shutting_down())
                    }
                    GaveUp::Interrupted => Stage::Failed(self.interruption()),
                    GaveUp::TimedOut => {
                        patience.renew();
                        Stage::AwaitingInputs
                    }
                },
                Stage::Relaying(relay) => return self.poll_relay(relay, patience, cx),
                Stage::Failed(error) => return Poll::Ready(Err(error.clone())),
                Stage::Undoing(undoing) => return undoing.as_mut().poll(cx).map(Err),
            };
        }
    }

    /// Once the component is closed, it waits no longer, and its provider is not begun.
    #[inline]
    pub(super) fn poll_inputs(
        &mut self,
        patience: &mut Patience,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Error>> {
        let (asker, id, waiter) = (
            self.asker,
            self.component.id,
            patience.is_noticed.then_some(self.progress.attempt),
        );
        let interrupted = || -> Boxed<GaveUp> {
            let site = Site::new(asker.place, asker.generation);
            Box::pin(async move { interruption(&site, id, Node::is_closed).await })
        };
        let mut inputs = |cx: &mut Context<'_>| self.progress.inputs.poll(asker, waiter, cx);
        let polled = match patience.is_noticed {
            true => rt::poll_unless(cx, inputs, |cx| patience.poll(cx, false, interrupted)),
            false => inputs(cx).map(Ok),
        };
        Poll::Ready(match ready!(polled) {
            Ok(Err(error)) => Err(error.through(&self.component.descriptor)),
            Ok(Ok(())) if !self.component.node.is_closed() => Ok(()),
            _ => Err(self.interruption()),
        })
    }

    /// This comes before the error goes out, so that a retry does not find the last attempt's resources taken.
    fn undo(&mut self, error: Error) -> Stage {
        let Progress {
            inputs, attempt, ..
        } = &mut *self.progress;
        inputs.clear();
        if inputs.owned.is_empty() {
            return Stage::Undoing(Box::pin(std::future::ready(error)));
        }
        let orphans = Orphans::new(
            self.asker.place,
            self.asker.generation,
            std::mem::take(&mut inputs.owned),
            Outcome::Failed,
        );
        let occasion = Occasion::Failure(*attempt);
        Stage::Undoing(Box::pin(async move {
            error.followed_by(orphans.dispose(occasion).await)
        }))
    }
}

/// Completes when `test` holds of the component's node, or the place gives up on its activations.
pub(super) async fn interruption(site: &Site, id: ComponentId, test: fn(&Node) -> bool) -> GaveUp {
    let node = site.generation().node(id);
    match site.place().own_store() {
        Some(store) => rt::unless(node.until(test), store.aborted())
            .await
            .unwrap_or_default(),
        None => node.until(test).await,
    }
    GaveUp::Interrupted
}
