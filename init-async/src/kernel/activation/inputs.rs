//! Getting everything that a provider or a lookup asks for, concurrently.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use init_core::{Cardinality, ComponentId, EdgeKind, Link, Need, Scope, Yields};

use super::{
    Activated, Activation, Asker, Demand, Dependent, Failure, activate, failure,
    stage_limit::{GaveUp, StageLimit, interruption},
    waiting::{self, Ended, Gap, Waiter, Waits},
};
use crate::{
    error::Error,
    instance::{Input, Value},
    kernel::{
        generation::{Generation, Node, Planned, Purpose, Stopped, Values},
        store::{ActivationId, Made, Record},
    },
    rt::{self, Boxed},
};

pub(super) struct Inputs {
    /// One for each target of each need that is not lazy, in order. One that is waited for is empty.
    pub(super) values: Values,
    waits: Option<Waits>,
    /// The records of the `service` instances among the values, and of all that those own.
    pub(super) owned: Vec<Record>,
    /// Whose inputs they are.
    pub(super) dependent: Dependent,
}

impl Inputs {
    #[inline]
    pub(super) fn new(dependent: Dependent) -> Self {
        Self {
            values: Values::new(),
            waits: None,
            owned: Vec::new(),
            dependent,
        }
    }

    /// Activates the targets of each need. The providers that have to wait all do so at once.
    #[inline]
    pub(super) fn gather(
        &mut self,
        asker: &Asker<'_>,
        needs: &[Need],
        links: &[Link],
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<(), Failure> {
        for (need, link) in needs.iter().zip(links) {
            if need.edge_kind() == EdgeKind::Lazy {
                continue;
            }
            for &id in link.targets() {
                let target = asker.generation.component(id);
                if need.edge_kind() == EdgeKind::Direct
                    && purpose.is_none()
                    && target.descriptor.yields() != Yields::PerPoint
                {
                    self.add(asker, target, None)?;
                } else {
                    self.add_for_need(asker, id, need, link, purpose)?;
                }
            }
        }
        Ok(())
    }

    /// For the needs that are not simply given an instance of each target.
    fn add_for_need(
        &mut self,
        asker: &Asker<'_>,
        id: ComponentId,
        need: &Need,
        link: &Link,
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<(), Failure> {
        let target = asker.generation.component(id);
        if need.edge_kind() == EdgeKind::After && !can_come_first(asker.generation, target) {
            return Ok(());
        }
        // The body of a relay gets the one instance of the factory that it is being run for.
        if let Some((factory, driver)) = purpose.and_then(|purpose| purpose.driver.as_ref())
            && *factory == id
            && need.cardinality() != Cardinality::All
            && need.selector().is_empty()
        {
            self.values
                .push(Input::new(Value::many(vec![driver.clone()])));
            return Ok(());
        }
        let purpose = match target.descriptor.yields() {
            _ if need.is_pinned() => purpose.cloned(),
            Yields::PerPoint => Some(Arc::new(Purpose {
                point: Some(link.lookup_point(need)),
                driver: None,
            })),
            _ => None,
        };
        self.add(asker, target, purpose)
    }

    /// Adds an instance of `component` as the next value, or a gap and the wait that will fill it.
    #[inline]
    pub(super) fn add(
        &mut self,
        asker: &Asker<'_>,
        component: &Planned,
        purpose: Option<Arc<Purpose>>,
    ) -> Result<(), Failure> {
        let activated = self.activate(asker, component, purpose)?;
        self.push(asker, activated);
        Ok(())
    }

    #[inline]
    pub(super) fn push(&mut self, asker: &Asker<'_>, activated: Activated) {
        let input = self.input_for(self.values.len(), asker, activated);
        self.values.push(input);
    }

    /// Activates `component` for whoever these inputs are of.
    #[inline]
    fn activate(
        &mut self,
        asker: &Asker<'_>,
        component: &Planned,
        purpose: Option<Arc<Purpose>>,
    ) -> Result<Activated, Failure> {
        let demand = Demand {
            dependent: self.dependent,
            purpose,
            siblings: self.waits.as_ref(),
            owned: &mut self.owned,
        };
        activate(asker, component, demand)
    }

    /// What goes at position `at` for now: the instance, or a gap that its wait will fill.
    #[inline]
    fn input_for(&mut self, at: usize, asker: &Asker<'_>, activated: Activated) -> Input {
        match activated {
            Activated::Instance(value) => Input::new(value),
            Activated::Wait(wait) => {
                self.waits
                    .get_or_insert_default()
                    .push(asker.host, at, wait);
                Input::EMPTY
            }
        }
    }

    fn ask_again(
        &mut self,
        at: usize,
        asker: &Asker<'_>,
        component: &Planned,
    ) -> Result<Input, Failure> {
        let activated = self.activate(asker, component, None)?;
        Ok(self.input_for(at, asker, activated))
    }

    #[inline]
    pub(super) fn are_ready(&self) -> bool {
        self.waits.is_none()
    }

    /// Whether nothing is waited for, and no record is left without a home.
    #[inline]
    pub(super) fn are_settled(&self) -> bool {
        self.are_ready() && self.owned.is_empty()
    }

    /// As [`Waits::polls`].
    pub(super) fn polls(&self, activation: ActivationId) -> bool {
        self.waits
            .as_ref()
            .is_some_and(|waits| waits.polls(activation))
    }

    /// Lets go of the values and the waits. What is still being made goes on, and is disposed when it ends.
    pub(super) fn clear(&mut self) {
        self.values.clear();
        self.waits = None;
    }

    /// Waits for the values that are not there yet, or for the next to fail.
    pub(super) fn poll(
        &mut self,
        asker: &Asker<'_>,
        waiter: Option<Waiter>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Failure>> {
        while let Some(waits) = &mut self.waits {
            waits.show_for(asker.host, waiter);
            match ready!(waits.poll_next(cx)) {
                Some((gap, ended)) => self.values[gap.at] = self.receive(asker, gap, ended)?,
                None => self.waits = None,
            }
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn receive(&mut self, asker: &Asker<'_>, gap: Gap, ended: Ended) -> Result<Input, Failure> {
        let wanted = asker
            .generation
            .component(gap.for_keyed.unwrap_or(gap.component));
        match ended {
            // The key is there now, so the keyed component can find its store.
            Ended::Shared(_) if gap.for_keyed.is_some() => self.ask_again(gap.at, asker, wanted),
            Ended::Shared(value) | Ended::Service(value, None) => Ok(Input::new(value)),
            Ended::Service(value, Some(mut activation)) => {
                adopt(&mut self.owned, activation.owned());
                Ok(Input::new(value))
            }
            Ended::AskAgain => self.ask_again(gap.at, asker, wanted),
            Ended::Failed(failure) if gap.for_keyed.is_some() => {
                Err(failure.through(&wanted.descriptor))
            }
            Ended::Failed(failure) => Err(failure),
            Ended::Cycle(found) => Err(waiting::cycle(&asker.host.generation(), &found).into()),
            Ended::Lost => Err(Error::runtime_gone(asker.generation.name(gap.component)).into()),
        }
    }
}

/// Whether a component that only comes `after` this one must have it made first.
///
/// A `service` has no one instance to come after. A `stop` leaves such dependents running, so they can be made anew too,
/// unless what is stopped is an action that has never run.
fn can_come_first(generation: &Generation, target: &Planned) -> bool {
    let is_passed_over = |stopped: &Stopped| stopped.was_active || !target.descriptor.is_action();
    target.descriptor.scope() != Scope::Service
        && !generation
            .stopped
            .get(&target.id)
            .is_some_and(is_passed_over)
}

/// Waits for the inputs of a suspended activation. Once its component is closed it waits no longer, and so its provider
/// is not begun.
#[inline]
pub(super) fn poll_for(
    activation: &mut Activation<'_>,
    limit: &mut StageLimit,
    cx: &mut Context<'_>,
) -> Poll<Result<(), Failure>> {
    let Activation {
        asker, component, ..
    } = *activation;
    let waiter = limit
        .is_noticed
        .then_some(Waiter::Dependent(activation.attempt.id));
    let interrupted = || -> Boxed<GaveUp> {
        let site = asker.site();
        let id = component.id;
        Box::pin(async move { interruption(&site, id, Node::is_closed).await })
    };
    let mut inputs = |cx: &mut Context<'_>| activation.attempt.inputs.poll(asker, waiter, cx);
    let polled = if limit.is_noticed {
        rt::poll_unless(cx, inputs, |cx| limit.poll(cx, false, interrupted))
    } else {
        inputs(cx).map(Ok)
    };
    Poll::Ready(match ready!(polled) {
        Ok(Err(failure)) => Err(failure.through(&component.descriptor)),
        Ok(Ok(())) if !component.node.is_closed() => Ok(()),
        _ => Err(failure::interrupted(activation)),
    })
}

impl Demand<'_> {
    /// Gives the dependent the records of a `service` that was made for it.
    #[inline]
    pub(super) fn adopt(&mut self, records: &mut Vec<Record>) {
        if !records.is_empty() {
            debug_assert!(self.dependent != Dependent::Lookup, "a lookup owns nothing");
            adopt(self.owned, records);
        }
    }
}

fn adopt(owned: &mut Vec<Record>, records: &mut Vec<Record>) {
    // The shorter list moves, so that a long chain of owners costs no more than its length.
    if records.len() > owned.len() {
        std::mem::swap(records, owned);
    }
    owned.append(records);
}

impl Asker<'_> {
    /// A shared instance, in a form that this generation can cast even if other code made it.
    #[inline]
    pub(super) fn accept(&self, component: &Planned, Made { value, maker }: Made) -> Value {
        if maker == component.descriptor.token() {
            value
        } else {
            self.accept_foreign(value, maker)
        }
    }

    fn accept_foreign(&self, value: Value, maker: usize) -> Value {
        value.with_contracts(&self.host.generation().definitions[maker].extras().contracts)
    }
}
