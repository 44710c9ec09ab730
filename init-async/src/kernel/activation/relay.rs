//! A *relay* stands for a driven component or a decorator whose source is a factory.
//!
//! How many instances a factory gives is known only once it has run. So planning splits such a component in two: the
//! relay, whose one input is the factory, and a hidden *body*, which the relay activates once for each instance.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use init_core::ComponentId;

use super::{
    Activation, Attempt, Failure, Role, inputs,
    provider::Stopwatch,
    stage_limit::{GaveUp, StageLimit},
    waiting::Waiter,
};
use crate::{
    instance::{Input, Member, Value},
    kernel::generation::{Node, Purpose},
    rt::{self, Boxed},
};

/// A relay whose bodies have been begun.
pub(super) struct Relay {
    body: ComponentId,
    /// The factory's instances.
    drivers: Vec<Member>,
    /// Whether it must wait for every run of the body, come what may. A relay that owns the drivers and gave up would
    /// dispose what those runs hold.
    must_outlast: bool,
    first_failure: Option<Failure>,
    stopwatch: Stopwatch,
}

impl Relay {
    /// Takes the place of the call of a provider.
    pub(super) fn begin(activation: &mut Activation<'_>) -> Box<Self> {
        let stopwatch = Stopwatch::start(activation);
        let asker = activation.asker;
        let links = &activation.component.links;
        let factory = links[0].targets()[0];
        let body = links[1].targets()[0];
        let Attempt {
            inputs, purpose, ..
        } = &mut *activation.attempt;
        let made = inputs.values.drain(..).filter_map(|mut input| input.take());
        let drivers: Vec<_> = made.flat_map(Value::into_members).collect();
        let must_outlast = !inputs.owned.is_empty();
        let begun = drivers.iter().try_for_each(|driver| {
            let point = purpose.as_ref().and_then(|purpose| purpose.point.clone());
            let purpose = Purpose {
                point,
                driver: Some((factory, driver.clone())),
            };
            inputs.add(
                asker,
                asker.generation.component(body),
                Some(Arc::new(purpose)),
            )
        });
        Box::new(Self {
            body,
            drivers,
            must_outlast,
            first_failure: begun.err(),
            stopwatch,
        })
    }

    /// Waits for the runs of the body, and gives their instances under the names of their drivers.
    pub(super) fn poll(
        &mut self,
        activation: &mut Activation<'_>,
        limit: &mut StageLimit,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Value, Failure>> {
        if self.must_outlast {
            ready!(self.outlast(activation, limit, cx));
            self.must_outlast = false;
            limit.reset();
        }
        let ended = match self.first_failure.take() {
            Some(failure) => Err(failure.through(&activation.component.descriptor)),
            None => ready!(inputs::poll_for(activation, limit, cx)),
        };
        let drivers = std::mem::take(&mut self.drivers);
        ended?;
        let Attempt { inputs, role, .. } = &mut *activation.attempt;
        // The records of the bodies stand for the instances that a lookup hands out.
        for record in inputs
            .owned
            .iter_mut()
            .filter(|record| record.component() == self.body)
        {
            record.is_handed_out = *role == Role::LookedUp;
        }
        let keeps_tags = activation.component.descriptor.is_decorator();
        let member = |(Member { name, tags, .. }, mut made): (Member, Input)| {
            let value = made.take().filter(|value| value.members().is_none())?;
            Some(Member {
                name,
                tags: if keeps_tags { tags } else { Vec::new() },
                value,
            })
        };
        let members = drivers
            .into_iter()
            .zip(inputs.values.drain(..))
            .filter_map(member)
            .collect();
        self.stopwatch.stop(activation);
        Poll::Ready(Ok(Value::many(members)))
    }

    /// Waits for every run of the body. A shutdown ends those along with the relay, so the relay need not give up.
    fn outlast(
        &mut self,
        activation: &mut Activation<'_>,
        limit: &mut StageLimit,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let asker = activation.asker;
        let id = activation.component.id;
        let body = self.body;
        let waiter = limit
            .is_noticed
            .then_some(Waiter::Dependent(activation.attempt.id));
        let pass_on_the_shutdown = || -> Boxed<GaveUp> {
            let generation = asker.generation.clone();
            Box::pin(async move {
                let relay = generation.node(id);
                let body = generation.node(body);
                relay.until(Node::is_closed).await;
                body.close(relay.closure());
                relay.until(Node::is_aborted).await;
                body.abort();
                std::future::pending().await
            })
        };
        let all_ended = |cx: &mut Context<'_>| {
            while let Err(failure) = ready!(activation.attempt.inputs.poll(asker, waiter, cx)) {
                self.first_failure.get_or_insert(failure);
            }
            Poll::Ready(())
        };
        rt::poll_unless(cx, all_ended, |cx| {
            limit.poll(cx, false, pass_on_the_shutdown)
        })
        .map(drop)
    }
}
