//! Getting everything that a provider or a lookup asks for, concurrently.

use std::sync::Arc;

use init_core::{Cardinality, ComponentId, EdgeKind, Link, Need, Scope, Yields};
use smallvec::SmallVec;

use super::{Activation, Asker, Begun, Wait, begin};
use crate::{
    error::Error,
    instance::Value,
    kernel::{
        generation::{Node, Purpose, Question},
        store::Record,
    },
    rt,
};

pub(super) struct Inputs {
    /// One for each target of each need that is not lazy, in order. `None` while it is waited for.
    pub(super) values: SmallVec<[Option<Value>; 3]>,
    /// With the position of the value that each will give.
    waits: Vec<(usize, Wait)>,
    /// The records of the `service` instances among the values, and of all that those own.
    pub(super) owned: Vec<Record>,
    /// A lookup owns nothing and runs no job, since its caller may never poll it again.
    is_lookup: bool,
    runs_a_job: bool,
}

impl Inputs {
    pub(super) fn of_activation() -> Self {
        Self { values: SmallVec::new(), waits: Vec::new(), owned: Vec::new(), is_lookup: false, runs_a_job: false }
    }

    pub(super) fn of_lookup() -> Self {
        Self { is_lookup: true, ..Self::of_activation() }
    }

    /// Sets about each value. Providers that have to wait all do so at once.
    pub(super) fn gather(&mut self, asker: Asker<'_>, question: Question<'_>) -> Result<(), Error> {
        for (need, link) in question.needs.iter().zip(question.links) {
            for &id in link.targets() {
                match need.edge_kind() {
                    EdgeKind::Lazy => break,
                    // A `service` has no one instance to come after.
                    EdgeKind::After if asker.generation.descriptor(id).scope() == Scope::Service => {}
                    _ => self.add_for_need(asker, id, need, link, question.purpose)?,
                }
            }
        }
        Ok(())
    }

    fn add_for_need(
        &mut self,
        asker: Asker<'_>,
        id: ComponentId,
        need: &Need,
        link: &Link,
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<(), Error> {
        if let Some((factory, driver)) = purpose.and_then(|purpose| purpose.driver.as_ref())
            && *factory == id
            && need.cardinality() != Cardinality::All
            && need.selector().is_empty()
        {
            self.values.push(Some(Value::many(vec![driver.clone()])));
            return Ok(());
        }
        let purpose = match asker.generation.descriptor(id).yields() {
            _ if need.is_pinned() => purpose.cloned(),
            Yields::PerPoint => Some(Arc::new(Purpose { point: Some(link.lookup_point(need)), driver: None })),
            _ => None,
        };
        self.add(asker, id, purpose)
    }

    pub(super) fn add(
        &mut self,
        asker: Asker<'_>,
        id: ComponentId,
        purpose: Option<Arc<Purpose>>,
    ) -> Result<(), Error> {
        let value = match begin(asker, id, purpose, (!self.is_lookup).then_some(&mut *self))? {
            Begun::Ready(value) => Some(value),
            Begun::Waiting(wait) => {
                self.runs_a_job |= wait.is_job();
                self.waits.push((self.values.len(), wait));
                None
            }
        };
        self.values.push(value);
        Ok(())
    }

    /// Only one input's job shares the task, so that a provider which blocks its thread holds up no sibling.
    pub(super) fn has_room_for_job(&self) -> bool {
        !self.runs_a_job
    }

    pub(super) fn are_ready(&self) -> bool {
        self.waits.is_empty()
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
        self.waits.clear();
    }

    /// Waits for the values that are not there yet. `on_failure` may keep an error from ending that at once.
    pub(super) async fn complete(
        &mut self,
        asker: Asker<'_>,
        mut on_failure: impl FnMut(Error) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (waits, is_lookup) = (std::mem::take(&mut self.waits), self.is_lookup);
        let receive = |(at, wait): (usize, Wait)| async move { (at, wait.receive(asker, is_lookup).await) };
        rt::concurrently(waits, receive, |(at, received)| match received {
            Ok(delivery) => {
                self.values[at] = Some(delivery.unpack(self));
                Ok(())
            }
            Err(error) => on_failure(error),
        })
        .await
    }
}

impl Activation<'_> {
    /// Once the component is closed, it waits no longer, and its provider is not begun.
    pub(super) async fn await_inputs(&mut self) -> Result<(), Error> {
        if !self.inputs.are_ready() {
            let Self { place, generation, id, for_start, inputs, .. } = self;
            let completed = inputs.complete(Asker { place, generation, for_start: *for_start }, Err);
            let interrupted = async {
                place.host().noticed(None).await;
                Box::pin(super::waiting::interruption(place, generation.node(*id), Node::is_closed)).await;
            };
            let completed = rt::unless(completed, interrupted).await.map_err(|()| self.interruption())?;
            completed.map_err(|error| error.through(self.descriptor()))?;
        }
        if self.node().is_closed() { Err(self.shutting_down()) } else { Ok(()) }
    }

    /// Why a wait was interrupted.
    pub(super) fn interruption(&self) -> Error {
        if self.node().is_closed() { self.shutting_down() } else { self.refusal() }
    }
}
