//! Running one disposer, within its time limit.

use std::sync::Arc;

use init_core::Tag;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::{Disposal, Occasion, step_deadline};
use crate::{
    error::{Error, ErrorKind},
    instance::{Disposer, Outcome, Value},
    kernel::{
        host::{Actor, Frame, Host, Lineage, rounded, trace::Trace},
        store::{ActivationId, Label, Record},
    },
    rt::{self, Instant, catch_panics},
};

const ROLE: &str = "a disposer";

/// All that a disposer's run needs, in a form that can move to another task.
struct Call {
    disposer: Disposer,
    value: Value,
    outcome: Outcome,
    label: Label,
    /// This step, and those of the instance that are still to come.
    steps: usize,
    waiter: Option<ActivationId>,
    span: Span,
}

impl<'a> Disposal<'a> {
    /// Runs a disposer that has been taken out of `record`.
    pub(super) fn run(
        self,
        disposer: Disposer,
        record: &Record,
        trace: Option<&Trace>,
    ) -> impl Future<Output = Result<(), Error>> + use<'a> {
        let call = Call {
            disposer,
            value: record.value.clone(),
            outcome: self.outcome,
            label: record.label.clone(),
            steps: record.steps() + 1,
            waiter: if let Occasion::Failure(activation) = self.occasion { Some(activation) } else { None },
            span: Trace::span(trace),
        };
        async move {
            match self.occasion {
                Occasion::Shutdown => Box::pin(call.run_apart(self.host)).await,
                _ => call.run(self.host).await,
            }
        }
    }
}

impl Call {
    async fn run(self, host: &Host) -> Result<(), Error> {
        let Self { disposer, value, outcome, label, steps, waiter, span } = self;
        let name = || label.name(&host.generation().plan);
        let work = async { disposer(value, outcome).await }.instrument(span);
        let too_late = async {
            let deadline = step_deadline(host, label.component, steps);
            host.noticed(Some(deadline)).await;
            let name = name();
            Box::pin(deadline.passed(ROLE, &name)).await;
            timed_out(&name, deadline.began)
        };
        let frame = Frame::new(host, Actor::Hook(waiter), Lineage::EMPTY);
        // The catch is outermost, since dropping a disposer that timed out runs user code too.
        match catch_panics(frame.around(async { rt::unless(work, too_late).await })).await {
            Ok(returned) => returned?.map_err(|source| Error::failed(ErrorKind::Dispose, ROLE, &name(), source)),
            Err(panic) => Err(Error::panicked(ROLE, &name(), &panic)),
        }
    }

    /// Runs it on a task of its own, and stops waiting for that if it blocks its thread.
    async fn run_apart(self, host: &Arc<Host>) -> Result<(), Error> {
        let (name, deadline) =
            (self.label.name(&host.generation().plan), step_deadline(host, self.label.component, self.steps));
        let (owner, (report, ended)) = (host.clone(), oneshot::channel());
        host.runtime.spawn(Box::pin(async move { drop(report.send(self.run(&owner).await)) }.in_current_span()));
        match rt::unless(ended, rt::sleep_until(deadline.with_slack())).await {
            Ok(result) => result.unwrap_or_else(|_| Err(Error::runtime_gone(&name))),
            Err(()) => Err(timed_out(&name, deadline.began)),
        }
    }
}

fn timed_out(name: &Tag, began: Instant) -> Error {
    Error::about(ErrorKind::Timeout, name, format!("{ROLE} of `{name}` timed out after {:?}", rounded(began)))
}
