//! Whether an activation may begin, and what it takes so that others wait for it.

use super::{
    Activated, Activation, Demand, Dependent, Failure, Role, failure,
    waiting::{self, Arrival, Wait},
};
use crate::{
    error::Error,
    kernel::{
        generation::Purpose,
        host::{Frame, Lineage, Target},
        scope_manager::scope_closed,
        store::{Claim, Claimed},
    },
};

/// What an activation has taken. Its end gives each of these back.
#[derive(Default)]
pub(super) struct Admission {
    /// The claim on the slot of a shared instance. The closing of the store waits for it.
    pub(super) claimed: Option<Claimed>,
    /// For a `service`, a count in the store of its request or key, whose closing waits for it.
    is_counted_in_store: bool,
    /// A count on the node, for which a shutdown or a change waits.
    is_counted_on_node: bool,
}

/// How an activation is to go on.
pub(super) enum Admitted {
    Now,
    OnTask,
    /// Another has claimed the slot, and this is its instance or the wait for it.
    Needless(Activated),
}

#[inline]
pub(super) fn admit(
    activation: &mut Activation<'_>,
    demand: &Demand<'_>,
) -> Result<Admitted, Failure> {
    let role = activation.attempt.role;
    let is_in_request = activation.asker.place.is_request();
    // The count of its owner covers an owned `service`, and the claim in a request's store covers a shared instance
    // there. So most activations write to nothing that threads share.
    let is_covered = role == Role::Owned || (role == Role::Shared && is_in_request);
    let others = if is_covered {
        0
    } else {
        count_on_node(activation)
    };
    if activation.component.node.is_closed() {
        return Err(failure::unavailable(activation));
    }
    match role {
        Role::Shared => claim(activation, demand),
        Role::Owned => {
            if Frame::has_lineage() {
                let above = activation
                    .asker
                    .host
                    .lineage()
                    .filter(|lineage| !lineage.is_empty());
                activation.attempt.lineage = above.map_or(Lineage::EMPTY, |above| {
                    above.with_front(activation.component.id)
                });
            }
            Ok(Admitted::Now)
        }
        Role::LookedUp => {
            enter_store(activation)?;
            activation.attempt.lineage = lineage_of_lookup(activation, others > 0)?;
            Ok(Admitted::Now)
        }
    }
}

#[inline]
fn claim(activation: &mut Activation<'_>, demand: &Demand<'_>) -> Result<Admitted, Failure> {
    let Activation {
        asker, component, ..
    } = *activation;
    let mut contents = activation.store().lock();
    let (other, arrival) = match contents.claim(
        activation.slot(),
        asker.generation.stop_order(component.id),
        activation.attempt.id,
    ) {
        Claim::Activate(claimed) => {
            drop(contents);
            activation.attempt.admission.claimed = Some(claimed);
            return Ok(if asker.place.is_request() {
                Admitted::Now
            } else {
                admit_lasting(activation, demand)
            });
        }
        Claim::Ready(made) => {
            drop(contents);
            return Ok(Admitted::Needless(Activated::Instance(
                asker.accept(component, made),
            )));
        }
        Claim::Wait(other, _) if demand.siblings.is_some_and(|waits| waits.polls(other)) => {
            (other, Arrival::AfterSibling)
        }
        Claim::Wait(other, waiters) => (other, Arrival::Slot(waiters.join())),
        Claim::Refused => {
            drop(contents);
            return Err(failure::turned_away(activation));
        }
    };
    let target = Target {
        activation: other,
        component: component.id,
    };
    Ok(Admitted::Needless(Activated::Wait(Wait::new(
        target, arrival,
    ))))
}

/// For a singleton or a keyed instance, whose slot has been claimed.
///
/// The current generation is read after the claim. So an edit of the wiring either sees the claim and is refused, or
/// the activation sees the edit, and is deferred in order to be made under the newer generation.
fn admit_lasting(activation: &mut Activation<'_>, demand: &Demand<'_>) -> Admitted {
    let Activation {
        asker, component, ..
    } = *activation;
    let is_outdated = asker.host.newer_with(asker.generation, component).is_some();
    // The start gives each component a task, and so uses all the runtime's threads.
    if is_outdated || (asker.for_start && demand.dependent == Dependent::Lookup) {
        return Admitted::OnTask;
    }
    activation.attempt.purpose = Purpose::of_singleton(&component.descriptor);
    Admitted::Now
}

fn enter_store(activation: &mut Activation<'_>) -> Result<(), Error> {
    let Activation {
        asker, component, ..
    } = *activation;
    let Some(store) = asker.place.own_store() else {
        return Ok(());
    };
    let mut contents = store.lock();
    if !contents.admits(asker.generation.stop_order(component.id)) {
        return Err(scope_closed().through(&component.descriptor));
    }
    contents.begin_service(component.id);
    activation.attempt.admission.is_counted_in_store = true;
    Ok(())
}

/// Fails if a provider looks up a `service` that it is itself being run for. That `may_repeat` only if another
/// activation of the component is under way.
fn lineage_of_lookup(activation: &Activation<'_>, may_repeat: bool) -> Result<Lineage, Error> {
    let host = activation.asker.host;
    let id = activation.component.id;
    let Some(above) = host.lineage() else {
        return Ok(Lineage::EMPTY);
    };
    if may_repeat && let Some(at) = above.iter().position(|&ancestor| ancestor == id) {
        let mut found: Vec<_> = above.iter().take(at + 1).copied().collect();
        found.reverse();
        return Err(waiting::cycle(&host.generation(), &found));
    }
    Ok(above.with_front(id))
}

/// Counts the activation on its node, unless it is counted already, and says how many others were under way.
pub(super) fn count_on_node(activation: &mut Activation<'_>) -> u64 {
    let was_counted = std::mem::replace(&mut activation.attempt.admission.is_counted_on_node, true);
    if was_counted {
        0
    } else {
        activation.component.node.begin_activation()
    }
}

/// Counts an activation that is leaving the stack in its own right, since it may outlive its owner.
///
/// In a request it is counted on its node only once the patrol has noticed it.
pub(super) fn count_as_suspended(activation: &mut Activation<'_>) {
    let place = activation.asker.place;
    if !place.is_request() {
        count_on_node(activation);
    }
    if let Some(store) = place
        .own_store()
        .filter(|_| activation.attempt.role == Role::Owned)
    {
        debug_assert!(!activation.attempt.admission.is_counted_in_store);
        store.lock().begin_service(activation.component.id);
        activation.attempt.admission.is_counted_in_store = true;
    }
}

/// Gives the counts back. The claim has been settled before.
#[inline]
pub(super) fn release(activation: &mut Activation<'_>) {
    let admission = std::mem::take(&mut activation.attempt.admission);
    debug_assert!(
        admission.claimed.is_none(),
        "a slot would stay claimed for ever"
    );
    if admission.is_counted_in_store {
        activation.store().end_service(activation.component.id);
    }
    if admission.is_counted_on_node {
        activation.component.node.end_activation();
    }
}
