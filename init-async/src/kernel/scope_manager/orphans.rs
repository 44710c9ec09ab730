use tracing::{Instrument, Span};

use super::{OwnedPlace, Place};
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion, drop_in_order},
        generation::{Generation, SharedNode},
        store::{Record, Store},
    },
    rt::{self, Boxed},
};

/// Instances that are disposed before the place that they were made in ends: their owner has failed,
/// nothing holds them any more, or they were finished early.
///
/// Until this is dropped they are counted on their nodes and in their place, so that what they depend on waits.
pub(crate) struct Orphans {
    place: OwnedPlace,
    store: Store,
    counted: Vec<SharedNode>,
    outcome: Outcome,
}

impl Orphans {
    /// `records` were made under `generation`.
    pub(crate) fn new(
        place: Place<'_>,
        generation: &Generation,
        records: Vec<Record>,
        outcome: Outcome,
    ) -> Self {
        let nodes = records
            .iter()
            .map(|record| generation.component(record.component()).node.clone())
            .collect();
        Self::counted_on(nodes, place, records, outcome)
    }

    pub(super) fn counted_on(
        counted: Vec<SharedNode>,
        place: Place<'_>,
        records: Vec<Record>,
        outcome: Outcome,
    ) -> Self {
        let store = Store::default();
        counted.iter().for_each(|node| node.begin_disposal());
        if let Some(store) = place.own_store() {
            store.lock().disposals += 1;
        }
        store.lock().keep(records);
        Self {
            place: place.owned(),
            store,
            counted,
            outcome,
        }
    }

    /// A shutdown under way reports the errors too.
    pub(crate) async fn dispose(&self, occasion: Occasion) -> Vec<Error> {
        let host = self.place.host();
        let errors = Disposal::new(host, self.outcome, occasion)
            .store(&self.store)
            .await;
        errors.iter().for_each(|error| host.status.note(error));
        errors
    }

    fn into_task(self, span: Span) -> (OwnedPlace, Boxed<()>) {
        (
            self.place.clone(),
            Box::pin(async move { drop(self.dispose(Occasion::Ordinary).await) }.instrument(span)),
        )
    }

    pub(crate) fn spawn(self) {
        let (place, task) = self.into_task(Span::current());
        place.host().runtime.spawn(task);
    }

    /// Disposes here what needs no waiting, and spawns the rest. Returns whether that was all.
    pub(super) fn dispose_or_spawn(self) -> bool {
        let (place, mut task) = self.into_task(Span::none());
        let is_done = rt::poll_once(&mut task).is_ready();
        if !is_done {
            place.host().runtime.spawn(task);
        }
        is_done
    }
}

impl Drop for Orphans {
    fn drop(&mut self) {
        let host = self.place.host();
        drop_in_order(host, &self.store);
        self.counted.iter().for_each(|node| node.end_disposal());
        if let Some(store) = self.place.get().own_store() {
            store.end_disposal();
        }
    }
}
