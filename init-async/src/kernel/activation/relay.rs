//! A relay runs a driven component or a decorator, its *body*, once for each instance of a factory.

use std::{convert::Infallible, sync::Arc};

use init_core::ComponentId;

use super::{Activation, Asker, Role};
use crate::{
    error::Error,
    instance::{Member, Value},
    kernel::generation::{Node, Purpose},
    rt,
};

impl Activation<'_> {
    /// Takes the place of the provider. The factory's instances are the one input.
    pub(super) async fn relay(&mut self) -> Result<Value, Error> {
        let stopwatch = self.start_stopwatch();
        let links = self.generation.plan.links(self.id);
        let (factory, body) = (links[0].targets()[0], links[1].targets()[0]);
        let drivers: Vec<_> = self.inputs.values.drain(..).flatten().flat_map(Value::into_members).collect();
        let owns_drivers = !self.inputs.owned.is_empty();

        let Self { place, generation, for_start, purpose, inputs, .. } = self;
        let asker = Asker { place, generation, for_start: *for_start };
        let begun = drivers.iter().try_for_each(|driver| {
            let point = purpose.as_ref().and_then(|purpose| purpose.point.clone());
            inputs.add(asker, body, Some(Arc::new(Purpose { point, driver: Some((factory, driver.clone())) })))
        });
        let ended = if owns_drivers { self.outlast(body).await } else { Ok(()) };
        begun.and(ended).map_err(|error| error.through(self.descriptor()))?;
        self.await_inputs().await?;

        // The bodies' records stand for the instances that a lookup hands out.
        for record in self.inputs.owned.iter_mut().filter(|record| record.component() == body) {
            record.is_handed_out = self.role == Role::LookedUp;
        }
        let keeps_tags = self.descriptor().is_decorator();
        let member = |(Member { name, tags, .. }, made): (Member, Option<Value>)| {
            let value = made.filter(|value| value.members().is_none())?;
            Some(Member { name, tags: if keeps_tags { tags } else { Vec::new() }, value })
        };
        let members = drivers.into_iter().zip(self.inputs.values.drain(..)).filter_map(member).collect();
        self.stop_stopwatch(stopwatch);
        Ok(Value::many(members))
    }

    /// Waits for every run of the body, come what may, since a relay that gave up would dispose the
    /// drivers that they hold. A shutdown ends them along with the relay, so that it need not.
    async fn outlast(&mut self, body: ComponentId) -> Result<(), Error> {
        let Self { place, generation, id, for_start, inputs, .. } = self;
        let (relay, body) = (generation.node(*id), generation.node(body));
        let pass_on_the_shutdown = async {
            relay.until(Node::is_closed).await;
            body.close();
            relay.until(Node::is_aborted).await;
            body.abort();
            std::future::pending::<Infallible>().await
        };
        let mut first_failure = None;
        let keep_first = |error| {
            first_failure.get_or_insert(error);
            Ok(())
        };
        let asker = Asker { place, generation, for_start: *for_start };
        let Ok(completed) = rt::unless(inputs.complete(asker, keep_first), pass_on_the_shutdown).await;
        first_failure.map_or(completed, Err)
    }
}
