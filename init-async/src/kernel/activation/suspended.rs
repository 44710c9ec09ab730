//! An activation that has had to wait, and goes on from its [`Stage`] each time that it is polled.

use std::task::{Context, Poll, ready};

use init_core::ComponentId;

use super::{
    Activation, Asker, Attempt, Demand, Dependent, Failure, Role, Stage, Waits, admission, failure,
    inputs, provider,
    relay::Relay,
    retry,
    stage_limit::{GaveUp, StageLimit},
    waiting::{Arrival, Ended, Resumable, Wait},
};
use crate::{
    instance::{Outcome, Value},
    kernel::{
        disposal::Occasion,
        generation::Purpose,
        scope_manager::{Carried, Continuation, Lease, Orphans, Place, Site},
        store::{ActivationId, Record},
    },
};

/// Moves `activation` off the stack, and decides who polls it.
pub(super) fn suspend(activation: &mut Activation<'_>, stage: Stage, demand: &Demand<'_>) -> Wait {
    // The registry's own work belongs on the registry's runtime, and the dependent may be on another.
    let is_registrys =
        !activation.asker.place.is_request() && activation.attempt.role != Role::Owned;
    let needs_fresh_stack = matches!(stage, Stage::Deferred);
    // A dependent polls one continuation at most, or a provider that blocks its thread would hold up a sibling.
    let is_second = demand.siblings.is_some_and(Waits::polls_any);
    admission::count_as_suspended(activation);
    let continuation = Continuation::new(Suspended::new(activation, stage));
    let arrival = if is_registrys || needs_fresh_stack || is_second {
        Arrival::Task(continuation.spawn())
    } else if demand.dependent == Dependent::Lookup {
        Arrival::Carried(Carried::Unpolled(continuation))
    } else {
        Arrival::Polled(continuation)
    };
    Wait::new(activation.target(), arrival)
}

struct Suspended {
    site: Site,
    for_start: bool,
    logs_all: bool,
    id: ComponentId,
    attempt: Attempt,
    stage: Stage,
    limit: StageLimit,
    /// Keeps the store of a key from being evicted under it.
    _lease: Option<Lease>,
}

impl Suspended {
    /// A singleton or keyed instance that has not begun is made under the current generation, if that has its node.
    #[expect(
        clippy::new_ret_no_self,
        reason = "those who wait for it know it only by this trait"
    )]
    fn new(activation: &mut Activation<'_>, stage: Stage) -> Box<dyn Resumable> {
        let Asker {
            place,
            generation,
            host,
            for_start,
            logs_all,
        } = *activation.asker;
        let id = activation.component.id;
        let is_deferred = matches!(stage, Stage::Deferred);
        let mut attempt = activation.attempt.take();
        attempt.needs_record = is_deferred;
        let site = if is_deferred && attempt.role == Role::Shared && !place.is_request() {
            let newer = host.newer_with(generation, activation.component);
            let generation = newer.as_deref().unwrap_or(generation);
            attempt.purpose = Purpose::of_singleton(generation.descriptor(id));
            Site::new(place, generation)
        } else {
            Site::new(place, generation)
        };
        let _lease = if let Place::Key(key) = place {
            key.lease()
        } else {
            None
        };
        Box::new(Self {
            site,
            for_start,
            logs_all,
            id,
            attempt,
            stage,
            limit: StageLimit::default(),
            _lease,
        })
    }

    #[inline]
    fn work_on<T>(
        &mut self,
        work: impl FnOnce(&mut Activation<'_>, &mut Stage, &mut StageLimit) -> T,
    ) -> T {
        let asker = Asker::resumed(&self.site, self.for_start, self.logs_all);
        let component = asker.generation.component(self.id);
        work(
            &mut Activation {
                asker: &asker,
                component,
                attempt: &mut self.attempt,
            },
            &mut self.stage,
            &mut self.limit,
        )
    }
}

impl Resumable for Suspended {
    fn site(&self) -> &Site {
        &self.site
    }

    fn resume(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        self.work_on(|activation, stage, limit| {
            loop {
                if let Stage::Undoing(undoing) = stage {
                    return undoing
                        .as_mut()
                        .poll(cx)
                        .map(|failure| Ended::Failed(activation.withdraw(failure)));
                }
                let made = ready!(make(activation, stage, limit, cx));
                match made.and_then(|value| deliver(activation, value)) {
                    Ok(ended) => return Poll::Ready(ended),
                    Err(failure) => *stage = undo(activation, failure),
                }
            }
        })
    }

    fn be_noticed(&mut self) {
        self.limit.is_noticed = true;
        self.work_on(|activation, _, _| admission::count_on_node(activation));
    }

    fn polls(&self, activation: ActivationId) -> bool {
        self.attempt.inputs.polls(activation)
    }

    fn owned(&mut self) -> &mut Vec<Record> {
        &mut self.attempt.inputs.owned
    }
}

impl Drop for Suspended {
    fn drop(&mut self) {
        // The provider goes first, since it may hold what the activation owns.
        self.stage = Stage::Deferred;
        self.work_on(|activation, _, _| activation.end());
    }
}

/// Goes on from `stage` until the provider has ended.
#[inline]
fn make(
    activation: &mut Activation<'_>,
    stage: &mut Stage,
    limit: &mut StageLimit,
    cx: &mut Context<'_>,
) -> Poll<Result<Value, Failure>> {
    let _entered = activation.enter();
    loop {
        *stage = match stage {
            Stage::Deferred => activation.gather().map(|()| Stage::AwaitingInputs)?,
            Stage::AwaitingInputs => {
                ready!(inputs::poll_for(activation, limit, cx))?;
                limit.reset();
                if activation.component.descriptor.is_relay() {
                    Stage::Relaying(Relay::begin(activation))
                } else {
                    match provider::call(activation) {
                        Ok(value) => return Poll::Ready(Ok(value)),
                        Err(stage) => stage,
                    }
                }
            }
            Stage::AwaitingProvider(running) => match ready!(running.poll(activation, limit, cx)) {
                Ok(value) => return Poll::Ready(Ok(value)),
                Err(failure) => retry::after_failure(activation, failure),
            },
            Stage::Pausing(pause) => match ready!(pause.as_mut().poll(cx)) {
                GaveUp::Interrupted if activation.asker.host.status.is_stopping() => {
                    failure::unavailable(activation).into()
                }
                GaveUp::Interrupted => failure::interrupted(activation).into(),
                GaveUp::TimedOut => {
                    limit.reset();
                    Stage::AwaitingInputs
                }
            },
            Stage::Relaying(relay) => return relay.poll(activation, limit, cx),
            Stage::Failed(failure) => return Poll::Ready(Err(failure.clone())),
            Stage::Undoing(undoing) => return undoing.as_mut().poll(cx).map(Err),
        };
    }
}

/// Publishes the instance, and says what whoever waits for it gets.
fn deliver(activation: &mut Activation<'_>, value: Value) -> Result<Ended, Failure> {
    activation.publish(&value)?;
    let is_closed = activation.component.node.is_closed();
    Ok(match activation.attempt.role {
        Role::Shared if is_closed => Ended::AskAgain,
        Role::Shared => Ended::Shared(value),
        Role::LookedUp if is_closed => Ended::Failed(failure::unavailable(activation)),
        _ if activation.attempt.inputs.owned.is_empty() => Ended::Service(value, None),
        // The activation stays counted until its owner has taken the records, or has gone without them.
        _ => Ended::Service(value, Some(Suspended::new(activation, Stage::Deferred))),
    })
}

/// Disposes what a failed activation owns. This comes before the failure goes out, so that the next attempt does not
/// find the resources of this one taken.
fn undo(activation: &mut Activation<'_>, failure: Failure) -> Stage {
    let Asker {
        place,
        generation,
        host,
        ..
    } = *activation.asker;
    let inputs = &mut activation.attempt.inputs;
    inputs.clear();
    if inputs.owned.is_empty() {
        return Stage::Undoing(Box::pin(std::future::ready(failure)));
    }
    let orphans = Orphans::new(
        place,
        generation,
        std::mem::take(&mut inputs.owned),
        Outcome::Failed,
    );
    let occasion = Occasion::Failure(activation.attempt.id);
    // A task or disposer of those may be waiting for this very activation. The alert makes such a loop show at once.
    let alert = host.patrol.alert();
    Stage::Undoing(Box::pin(async move {
        let errors = orphans.dispose(occasion).await;
        drop(alert);
        match failure {
            Failure::Error(error) => error.followed_by(errors).into(),
            other => other,
        }
    }))
}
