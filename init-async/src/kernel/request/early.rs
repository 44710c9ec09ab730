//! Disposing part of a scope that stays open.

use std::sync::Arc;

use init_core::{ComponentId, Need, Scope};
use tokio::sync::oneshot;

use super::{
    RequestCore, State,
    closing::{ended_otherwise, lost},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::record::Record,
};

impl RequestCore {
    /// Disposes, as succeeded, what `need` resolves to and all in the scope that depends on it.
    pub(crate) async fn finish(self: &Arc<Self>, need: &Need) -> Result<(), Error> {
        self.check_open()?;
        let wiring = self.core.wiring().into_owned();
        let link = wiring.plan.resolve(need)?;
        if let Some(id) = link.targets().iter().find(|id| wiring.descriptor(**id).scope() != Scope::Request) {
            let (name, scope) = (wiring.name(*id), wiring.descriptor(*id).scope());
            let message = format!("only a request-scoped component can be finished early, and `{name}` is a {scope}");
            return Err(Error::about(ErrorKind::Invalid, name, message, None));
        }
        let marked = wiring.plan.with_dependents(link.targets());
        let is_marked = |id: ComponentId| marked.get(id.index()) == Some(&true);
        let is_building = |state: &State| state.slots.building().any(is_marked);
        self.state.lock().watches_slots = true;
        let (records, outcome) = loop {
            self.until(|state| (state.finishing == 0 && !is_building(state)).then_some(())).await;
            let mut state = self.lock_listed();
            self.check_open()?;
            if state.finishing > 0 || is_building(&state) {
                continue;
            }
            self.list_filled(u64::MAX, &mut state);
            let slots = state.slots.list.iter_mut().filter(|it| is_marked(it.id));
            let mut records: Vec<_> = slots.filter_map(|it| Some(Record::inert(it.id, it.slot.retire()?))).collect();
            records.extend(state.records.extract_if(.., |record| is_marked(record.id)));
            state.finishing += 1;
            let asked = state.outcome.unwrap_or(Outcome::Succeeded);
            break (records, if state.errors.is_empty() { asked } else { asked.after_failure() });
        };
        let (orphans, finishing) = (self.core.orphans(records, outcome), Finishing(self.clone()));
        let (report, done) = oneshot::channel();
        self.core.spawner.drive(Box::pin(async move {
            let errors = orphans.dispose().await;
            let mut state = finishing.0.state.lock();
            let all = [&state.errors[..], &errors].concat();
            // A closing that went down with its runtime has not waited for this.
            if !finishing.0.is_closed() {
                state.errors.extend(errors);
            }
            drop(state);
            let _ = report.send(Error::gather(all));
        }));
        done.await.unwrap_or_else(|_| Err(lost()))?;
        if outcome == Outcome::Succeeded { Ok(()) } else { Err(ended_otherwise(outcome)) }
    }
}

/// A disposal that the closing must wait for.
pub(in crate::kernel) struct Finishing(Arc<RequestCore>);

impl Finishing {
    pub(in crate::kernel) fn begin(scope: &Arc<RequestCore>) -> Self {
        scope.state.lock().finishing += 1;
        Self(scope.clone())
    }
}

impl Drop for Finishing {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.finishing -= 1;
        self.0.unlock(state);
    }
}
