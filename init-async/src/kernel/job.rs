//! An activation that had to wait, on a task of its own.

use std::{convert::Infallible, sync::Arc};

use init_core::ComponentId;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::{
    activate::{Activation, Stage},
    begin::OwnedCx,
    clock,
    definition::ProviderFuture,
    frame::{self, ActivationId, Actor},
    gather::{Delivery, Gather, Purpose},
    node::Node,
    provide::{Watch, panicked},
    record::{Parcel, Record},
    waits::runtime_gone,
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt,
    unwind::catch_panics,
    value::{Member, Value},
};

/// Who gets the result.
pub(super) enum Reply {
    Slot,
    Caller(oneshot::Sender<Result<Delivery, Error>>),
}

/// What a job needs to make an [`Activation`]. It counts on the node and the scope until dropped.
struct Ticket {
    cx: OwnedCx,
    id: ComponentId,
    attempt: ActivationId,
    purpose: Option<Arc<Purpose>>,
    root: bool,
}

pub(super) struct Job {
    owned: Vec<Record>,
    reply: Option<Reply>,
    // Last, so that the counts outlive everything else that is dropped.
    ticket: Ticket,
}

impl Job {
    pub(super) fn spawn(activation: &Activation<'_>, stage: Stage, owned: Vec<Record>, reply: Reply) {
        let Activation { cx, id, attempt, purpose, root, .. } = *activation;
        cx.wiring.node(id).hold_activating();
        cx.scope.into_iter().for_each(|scope| scope.hold());
        let ticket = Ticket { cx: cx.owned(), id, attempt, purpose: purpose.cloned(), root };
        cx.core.spawner.spawn(Box::pin(Self { owned, reply: Some(reply), ticket }.run(stage)));
    }

    async fn run(mut self, stage: Stage) {
        let Self { ticket, owned, .. } = &mut self;
        let (ticket, cx) = (&*ticket, &ticket.cx);
        let built =
            frame::scoped(&cx.core, Actor::Provider(ticket.attempt), &cx.lineage, ticket.advance(stage, owned)).await;
        let Err(mut error) = built.and_then(|value| self.deliver(value)) else { return };
        if !self.owned.is_empty() {
            // Before the error goes out, so that a retry does not find the last attempt's resources taken.
            let cx = &self.ticket.cx;
            let orphans = cx.core.orphans(std::mem::take(&mut self.owned), Outcome::Failed).within(cx.scope.as_ref());
            error = error.followed_by(Box::pin(orphans.dispose_for(Some(self.ticket.attempt))).await);
        }
        self.refuse(error);
    }

    fn deliver(&mut self, value: Value) -> Result<(), Error> {
        let Self { ticket, owned, reply } = self;
        if matches!(reply, Some(Reply::Slot)) {
            ticket.with(|it| it.publish(&value, owned))?;
        } else if ticket.root {
            // Kept here, since the caller may never be polled again.
            ticket.with(|it| it.commit(owned))?;
            if ticket.cx.wiring.node(ticket.id).is_closed() {
                return Err(ticket.cx.borrow().closed(ticket.id));
            }
        }
        if let Some(Reply::Caller(caller)) = self.reply.take() {
            let _ = caller.send(Ok((value, Parcel::new(&self.ticket.cx, std::mem::take(&mut self.owned)))));
        }
        Ok(())
    }

    fn refuse(&mut self, error: Error) {
        match self.reply.take() {
            Some(Reply::Slot) => self.ticket.with(|it| it.withdraw(&error)),
            Some(Reply::Caller(caller)) => drop(caller.send(Err(error))),
            None => {}
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        drop(Parcel::new(&self.ticket.cx, std::mem::take(&mut self.owned)));
        if self.reply.is_some() {
            let descriptor = self.ticket.cx.wiring.descriptor(self.ticket.id);
            self.refuse(runtime_gone(descriptor.name()).through(descriptor));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.cx.wiring.node(self.id).release_activating();
        self.cx.scope.iter().for_each(|scope| scope.release());
    }
}

impl Ticket {
    fn with<T>(&self, run: impl FnOnce(&Activation<'_>) -> T) -> T {
        let Self { id, attempt, root, .. } = *self;
        let (recipe, purpose) = (self.cx.wiring.recipes.of(id), self.purpose.as_ref());
        run(&Activation { cx: &self.cx.borrow(), id, depth: frame::depth(), recipe, attempt, purpose, root })
    }

    async fn advance(&self, mut stage: Stage, owned: &mut Vec<Record>) -> Result<Value, Error> {
        // A chain of `service` instances deep enough to be deferred must also be dropped link by link.
        let deferred = matches!(stage, Stage::Deferred);
        loop {
            stage = match stage {
                Stage::Deferred => {
                    let mut gather = Gather::default();
                    self.with(|it| it.gather(&mut gather, owned))?;
                    Stage::Gathering(gather)
                }
                Stage::Gathering(mut gather) => {
                    self.complete(&mut gather, owned).await?;
                    if self.cx.wiring.descriptor(self.id).is_relay() {
                        return Box::pin(self.relay(gather, owned)).await;
                    }
                    match self.with(|it| it.provide(&mut gather, deferred || !owned.is_empty(), owned)) {
                        Ok(value) => return Ok(value),
                        Err(halt) => *halt,
                    }
                }
                Stage::Providing(future, watch) => {
                    return Box::pin(self.await_provider(future, watch, deferred, owned)).await;
                }
                Stage::Failed(error) => return Err(error),
            }
        }
    }

    /// Completes when `test` holds of the node, or the scope gives up on its activations.
    async fn interrupted(&self, test: fn(&Node) -> bool) -> Error {
        let aborted = async {
            match &self.cx.scope {
                Some(scope) => scope.aborted().await,
                None => std::future::pending().await,
            }
        };
        match rt::unless(self.cx.wiring.node(self.id).until(test), aborted).await {
            Ok(()) => self.cx.borrow().closed(self.id),
            Err(error) => error.through(self.cx.wiring.descriptor(self.id)),
        }
    }

    /// Waits for the dependencies. Once the component is closed, its provider is not begun.
    async fn complete(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        if !gather.is_complete() {
            let completed = rt::unless(gather.complete(owned), self.interrupted(Node::is_closed)).await?;
            completed.map_err(|error| error.through(self.cx.wiring.descriptor(self.id)))?;
        }
        if self.cx.wiring.node(self.id).is_closed() { Err(self.cx.borrow().closed(self.id)) } else { Ok(()) }
    }

    async fn await_provider(
        &self,
        mut future: ProviderFuture,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Error> {
        let (core, wiring) = (&self.cx.core, &self.cx.wiring);
        let name = wiring.name(self.id);
        let timeout = wiring.definition(self.id).extras().activation_timeout.unwrap_or(core.clock.limits.activation);
        let span = watch.as_ref().and_then(Watch::span).map_or_else(Span::none, Span::clone);
        let run = async move {
            let provider = clock::bounded(&mut future, clock::after(timeout), "the provider", name);
            rt::unless(provider, self.interrupted(Node::is_aborted)).await?.ok_or_else(|| {
                // Read while the provider's waits are still there.
                let chain = core.waits.lock().chain_from(self.attempt);
                let latest = core.wiring();
                let mut awaited = String::new();
                for &id in &chain {
                    awaited += &format!(", waiting for `{}`", latest.name(id));
                }
                let message =
                    format!("the provider of `{name}` timed out after {:?}{awaited}", timeout.unwrap_or_default());
                self.with(|it| it.fault(Error::about(ErrorKind::Timeout, name, message, None)))
            })
        };
        // The catch covers the drop of a provider that is given up, too.
        let ended = match catch_panics(run).instrument(span).await {
            Ok(ended) => ended?,
            Err(panic) => Err(panicked(wiring, self.id, &panic)),
        };
        self.with(|it| it.conclude(ended, watch, keep || !owned.is_empty(), owned))
    }

    /// Waits for every run of a relay's body, come what may, since a relay that gave up would dispose
    /// the drivers that they hold. A shutdown ends them along with the relay, so that it need not.
    async fn outlast(&self, body: ComponentId, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        let (relay, body) = (self.cx.wiring.node(self.id), self.cx.wiring.node(body));
        let pass_on = async {
            relay.until(Node::is_closed).await;
            body.close();
            relay.until(Node::is_aborted).await;
            body.abort();
            std::future::pending::<Infallible>().await
        };
        let Ok(settled) = rt::unless(gather.settle(owned), pass_on).await;
        settled
    }

    /// Runs the relay's body once for each instance of its factory.
    async fn relay(&self, mut source: Gather, owned: &mut Vec<Record>) -> Result<Value, Error> {
        let descriptor = self.cx.wiring.descriptor(self.id);
        let watch = self.with(|it| it.watch());
        let links = self.cx.wiring.plan.links(self.id);
        let (factory, body) = (links[0].targets()[0], links[1].targets()[0]);
        let drivers = match source.values().first_mut().and_then(Option::take) {
            Some(ref value) if let Some(members) = value.members() => members.to_vec(),
            Some(value) => vec![Member { name: None, tags: Vec::new(), value }],
            None => Vec::new(),
        };
        let owns_drivers = !owned.is_empty();
        let mut gather = Gather::default();
        let begun = drivers.iter().try_for_each(|driver| {
            let point = self.purpose.as_ref().and_then(|purpose| purpose.point.clone());
            let purpose = Arc::new(Purpose { point, driver: Some((factory, driver.clone())) });
            self.cx.borrow().begin(body, frame::depth(), Some(&purpose), Some(owned)).map(|begun| gather.push(begun))
        });
        let settled = if owns_drivers { self.outlast(body, &mut gather, owned).await } else { Ok(()) };
        begun.and(settled).map_err(|error| error.through(descriptor))?;
        self.complete(&mut gather, owned).await?;
        let mut members = Vec::new();
        for (Member { name, tags, .. }, value) in drivers.into_iter().zip(gather.values().iter_mut().map(Option::take))
        {
            if let Some(value) = value.filter(|value| value.members().is_none()) {
                let tags = if descriptor.is_decorator() { tags } else { Vec::new() };
                members.push(Member { name, tags, value });
            }
        }
        // The bodies' records stand for the instances that a lookup hands out.
        for record in &mut *owned {
            if record.id == body {
                record.root = self.root;
            }
        }
        self.with(|it| it.time(watch));
        Ok(Value::many(members))
    }
}
