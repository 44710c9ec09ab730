//! A relay runs a driven component or a decorator, its *body*, once for each instance of a factory.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use init_core::ComponentId;

use super::{
    Activation, Role, Stage,
    provider::Stopwatch,
    resume::{GaveUp, Patience},
};
use crate::{
    error::Error,
    instance::{Input, Member, Value},
    kernel::generation::{Node, Purpose},
    rt::{self, Boxed},
};

/// A relay whose bodies have been begun.
pub(super) struct Relay {
    body: ComponentId,
    drivers: Vec<Member>,
    /// Whether it must wait for every run of the body, come what may. One that owns the drivers and gave
    /// up would dispose what those runs hold.
    must_outlast: bool,
    first_failure: Option<Error>,
    stopwatch: Stopwatch,
}

impl Activation<'_> {
    /// Takes the place of the provider. The factory's instances are the one input.
    pub(super) fn relay(&mut self) -> Stage {
        let (stopwatch, asker, links) = (self.start_stopwatch(), self.asker, &self.component.links);
        let (factory, body, inputs) = (
            links[0].targets()[0],
            links[1].targets()[0],
            &mut self.progress.inputs,
        );
        let drivers: Vec<_> = inputs
            .values
            .drain(..)
            .filter_map(|mut input| input.take())
            .flat_map(Value::into_members)
            .collect();
        let must_outlast = !inputs.owned.is_empty();
        let begun = drivers.iter().try_for_each(|driver| {
            let point = self
                .progress
                .purpose
                .as_ref()
                .and_then(|purpose| purpose.point.clone());
            inputs.add(
                asker,
                asker.generation.component(body),
                Some(Arc::new(Purpose {
                    point,
                    driver: Some((factory, driver.clone())),
                })),
            )
        });
        Stage::Relaying(Box::new(Relay {
            body,
            drivers,
            must_outlast,
            first_failure: begun.err(),
            stopwatch,
        }))
    }

    pub(super) fn poll_relay(
        &mut self,
        relay: &mut Relay,
        patience: &mut Patience,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Value, Error>> {
        if relay.must_outlast {
            ready!(self.outlast(relay, patience, cx));
            relay.must_outlast = false;
            patience.renew();
        }
        let ended = match relay.first_failure.take() {
            Some(error) => Err(error.through(&self.component.descriptor)),
            None => ready!(self.poll_inputs(patience, cx)),
        };
        let drivers = std::mem::take(&mut relay.drivers);
        ended?;
        let inputs = &mut self.progress.inputs;
        // The bodies' records stand for the instances that a lookup hands out.
        for record in inputs
            .owned
            .iter_mut()
            .filter(|record| record.component() == relay.body)
        {
            record.is_handed_out = self.progress.role == Role::LookedUp;
        }
        let keeps_tags = self.component.descriptor.is_decorator();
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
        self.stop_stopwatch(std::mem::take(&mut relay.stopwatch));
        Poll::Ready(Ok(Value::many(members)))
    }

    /// Waits for every run of the body. A shutdown ends them along with the relay, so that it need not give up.
    fn outlast(
        &mut self,
        relay: &mut Relay,
        patience: &mut Patience,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let (asker, id, body) = (self.asker, self.component.id, relay.body);
        let waiter = patience.is_noticed.then_some(self.progress.attempt);
        let pass_on_the_shutdown = || -> Boxed<GaveUp> {
            let generation = asker.generation.clone();
            Box::pin(async move {
                let (relay, body) = (generation.node(id), generation.node(body));
                relay.until(Node::is_closed).await;
                body.close(relay.closure());
                relay.until(Node::is_aborted).await;
                body.abort();
                std::future::pending().await
            })
        };
        let all_ended = |cx: &mut Context<'_>| {
            while let Err(error) = ready!(self.progress.inputs.poll(asker, waiter, cx)) {
                relay.first_failure.get_or_insert(error);
            }
            Poll::Ready(())
        };
        rt::poll_unless(cx, all_ended, |cx| {
            patience.poll(cx, false, pass_on_the_shutdown)
        })
        .map(drop)
    }
}
