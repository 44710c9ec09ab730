//! Disposing records apart from a shutdown or the closing of a scope.

use std::sync::Arc;

use init_core::ComponentId;

use super::{
    Core, RequestCore, Wiring,
    dispose::Disposal,
    frame::ActivationId,
    layered,
    record::{self, Record},
    request::Finishing,
};
use crate::{error::Error, instance::Outcome};

/// Records whose owner is gone, counted on their nodes until they are disposed.
pub(super) struct Orphans {
    core: Arc<Core>,
    wiring: Arc<Wiring>,
    outcome: Outcome,
    /// Last layer first.
    records: Vec<Record>,
    /// The components of the layer being disposed.
    current: Vec<ComponentId>,
    in_scope: Option<Finishing>,
}

impl Core {
    pub(super) fn orphans(self: &Arc<Self>, mut records: Vec<Record>, outcome: Outcome) -> Orphans {
        let wiring = self.wiring().into_owned();
        records.iter().for_each(|record| wiring.node(record.id).hold_disposing());
        record::sort(&mut records, &wiring);
        Orphans { core: self.clone(), wiring, outcome, records, current: Vec::new(), in_scope: None }
    }
}

impl Orphans {
    /// Has the scope that they were built in, whose instances they may hold, wait for them.
    pub(super) fn within(mut self, scope: Option<&Arc<RequestCore>>) -> Self {
        self.in_scope = scope.map(Finishing::begin);
        self
    }

    /// Disposes them, dependents first. A shutdown under way reports the errors too.
    pub(super) fn dispose(self) -> impl Future<Output = Vec<Error>> {
        self.dispose_for(None)
    }

    /// The same, for an activation that does not end before this does.
    pub(super) async fn dispose_for(mut self, waiter: Option<ActivationId>) -> Vec<Error> {
        let mut errors = Vec::new();
        while let Some(last) = self.records.last() {
            let layer = self.wiring.layer(last.id);
            let mut records = Vec::new();
            layered::take_tail(&mut self.records, |record| self.wiring.layer(record.id) == layer, &mut records);
            for record in &records {
                self.current.push(record.id);
            }
            let disposal =
                Disposal { core: &self.core, wiring: &self.wiring, outcome: self.outcome, isolated: false, waiter };
            for error in disposal.layer(records).await {
                self.outcome = self.outcome.after_failure();
                self.core.lifecycle.note(&error);
                errors.push(error);
            }
            self.release();
        }
        errors
    }

    fn release(&mut self) {
        for &id in &self.current {
            self.wiring.node(id).release_disposing();
        }
        self.current.clear();
    }

    pub(super) fn spawn(self) {
        self.core.clone().spawner.spawn(Box::pin(async { drop(self.dispose().await) }));
    }

    /// Disposes here what needs no waiting, and spawns the rest. Returns whether that was all.
    pub(super) fn drive(self) -> bool {
        self.core.clone().spawner.drive(Box::pin(async { drop(self.dispose().await) }))
    }
}

impl Drop for Orphans {
    fn drop(&mut self) {
        for record in &self.records {
            self.current.push(record.id);
        }
        record::drop_in_order(std::mem::take(&mut self.records), &self.wiring);
        self.release();
    }
}
