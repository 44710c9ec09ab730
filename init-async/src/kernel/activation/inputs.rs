//! Getting everything that a provider or a lookup asks for, concurrently.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use init_core::{Cardinality, ComponentId, EdgeKind, Link, Need, Scope, Yields};

use super::{
    Asker, activate,
    waiting::{self, Ended, Source, Waits},
};
use crate::{
    error::Error,
    instance::{Input, Value},
    kernel::{
        generation::{Planned, Purpose, Values},
        host::Target,
        store::{ActivationId, Record},
    },
};

pub(super) struct Inputs {
    /// One for each target of each need that is not lazy, in order. Empty while it is waited for.
    pub(super) values: Values,
    pub(super) waits: Option<Waits>,
    /// The records of the `service` instances among the values, and of all that those own.
    pub(super) owned: Vec<Record>,
    /// The shared component that all of this will belong to.
    pub(super) owner: Option<ComponentId>,
    /// A lookup owns nothing, and its caller may never poll it again.
    is_lookup: bool,
}

impl Inputs {
    #[inline]
    pub(super) fn of_activation(owner: Option<ComponentId>) -> Self {
        Self {
            values: Values::new(),
            waits: None,
            owned: Vec::new(),
            owner,
            is_lookup: false,
        }
    }

    #[inline]
    pub(super) fn of_lookup() -> Self {
        Self {
            values: Values::new(),
            waits: None,
            owned: Vec::new(),
            owner: None,
            is_lookup: true,
        }
    }

    /// Sets about each value. Providers that have to wait all do so at once.
    #[inline]
    pub(super) fn gather(
        &mut self,
        asker: &Asker<'_>,
        needs: &[Need],
        links: &[Link],
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<(), Error> {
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
    ) -> Result<(), Error> {
        // A `service` has no one instance to come after.
        if need.edge_kind() == EdgeKind::After
            && asker.generation.descriptor(id).scope() == Scope::Service
        {
            return Ok(());
        }
        if let Some((factory, driver)) = purpose.and_then(|purpose| purpose.driver.as_ref())
            && *factory == id
            && need.cardinality() != Cardinality::All
            && need.selector().is_empty()
        {
            self.put(Value::many(vec![driver.clone()]));
            return Ok(());
        }
        let purpose = match asker.generation.descriptor(id).yields() {
            _ if need.is_pinned() => purpose.cloned(),
            Yields::PerPoint => Some(Arc::new(Purpose {
                point: Some(link.lookup_point(need)),
                driver: None,
            })),
            _ => None,
        };
        self.add(asker, asker.generation.component(id), purpose)
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        asker: &Asker<'_>,
        component: &Planned,
        purpose: Option<Arc<Purpose>>,
    ) -> Result<(), Error> {
        match component.singleton() {
            Some(made) => self.put(asker.accept(component, made)),
            None => activate(asker, component, purpose, self, self.values.len())?,
        }
        Ok(())
    }

    #[inline]
    pub(super) fn put(&mut self, value: Value) {
        self.values.push(Input::new(value));
    }

    /// For a shared instance that another input needs too, and is making. It is asked for again once that input is there.
    pub(super) fn ask_after_job(&mut self, at: usize, id: ComponentId) {
        self.values.push(Input::EMPTY);
        self.waits.get_or_insert_default().ask_after_job(at, id);
    }

    /// For a keyed component whose key is being waited for in the place of the value `at`.
    pub(super) fn ask_after_key(&mut self, at: usize, id: ComponentId) {
        self.waits.get_or_insert_default().after_key.push((at, id));
    }

    /// Whether the value that was added last is there, and not waited for.
    pub(super) fn has_last_value(&self) -> bool {
        self.values.last().is_some_and(Input::is_there)
    }

    #[inline]
    pub(super) fn wait_for(
        &mut self,
        asker: &Asker<'_>,
        at: usize,
        target: Target,
        source: Source,
    ) {
        self.values.push(Input::EMPTY);
        self.waits
            .get_or_insert_default()
            .push(asker.host, at, target, source);
    }

    #[inline]
    pub(super) fn is_lookup(&self) -> bool {
        self.is_lookup
    }

    #[inline]
    pub(super) fn are_ready(&self) -> bool {
        self.waits.is_none()
    }

    #[inline]
    pub(super) fn are_empty(&self) -> bool {
        self.are_ready() && self.owned.is_empty()
    }

    /// Whether the job that is polled from here is this activation's, or needs that one.
    pub(super) fn job_needs(&self, activation: ActivationId) -> bool {
        self.waits
            .as_ref()
            .is_some_and(|waits| waits.job_needs(activation))
    }

    /// Takes a `service` that was made without waiting, with the records of all that it owns.
    #[inline]
    pub(super) fn own(&mut self, value: Value, records: &mut Vec<Record>) {
        self.put(value);
        if !records.is_empty() {
            self.adopt(records);
        }
    }

    pub(super) fn adopt(&mut self, records: &mut Vec<Record>) {
        // The shorter list moves, so that a long chain of owners costs no more than its length.
        if records.len() > self.owned.len() {
            std::mem::swap(records, &mut self.owned);
        }
        self.owned.append(records);
    }

    /// Lets go of the values and the waits. What is still being made goes on, and is disposed when it ends.
    pub(super) fn clear(&mut self) {
        self.values.clear();
        self.waits = None;
    }

    /// Waits for the values that are not there yet, or for the next to fail. The waits show in the graph
    /// as those of `waiter`.
    pub(super) fn poll(
        &mut self,
        asker: &Asker<'_>,
        waiter: Option<ActivationId>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Error>> {
        while let Some(waits) = &mut self.waits {
            waits.show_for(asker.host, waiter, self.is_lookup);
            match ready!(waits.poll_next(cx)) {
                Some((at, id, ended)) => {
                    // A key may itself be keyed. The last to ask is the one that was wanted.
                    let keyed = waits.after_key.extract_if(.., |(its, _)| *its == at).last();
                    self.values[at] = match (keyed, ended) {
                        (Some((_, id)), Ended::Shared(_) | Ended::AskAgain) => {
                            self.receive(asker, at, id, Ended::AskAgain)?
                        }
                        (Some((_, id)), Ended::Failed(error)) => {
                            return Poll::Ready(
                                Err(error.through(asker.generation.descriptor(id))),
                            );
                        }
                        (_, ended) => self.receive(asker, at, id, ended)?,
                    };
                }
                None => self.waits = None,
            }
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn receive(
        &mut self,
        asker: &Asker<'_>,
        at: usize,
        id: ComponentId,
        ended: Ended,
    ) -> Result<Input, Error> {
        match ended {
            Ended::Shared(value) | Ended::Service(value, None) => Ok(Input::new(value)),
            Ended::Service(value, Some(activation)) => {
                activation.hand_to(self);
                Ok(Input::new(value))
            }
            // An activation that was dropped only because the start was interrupted has not failed for anyone else.
            Ended::Failed(error) if asker.for_start || !error.is_abandoned() => Err(error),
            Ended::AskAgain | Ended::Failed(_) => {
                activate(asker, asker.generation.component(id), None, self, at)
                    .map(|()| self.values.pop().unwrap_or(Input::EMPTY))
            }
            Ended::Cycle(found) => Err(waiting::cycle(&asker.host.generation(), &found)),
            Ended::Lost => Err(Error::runtime_gone(asker.generation.name(id))),
        }
    }
}
