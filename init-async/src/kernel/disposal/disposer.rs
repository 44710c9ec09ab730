//! Running one disposer, within its time limit.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use init_core::Tag;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::{Disposal, Occasion, step_deadline};
use crate::{
    error::{Error, ErrorKind},
    instance::{Disposer, HookFuture, Outcome, Value},
    kernel::{
        host::{Actor, Deadline, Frame, Host, Lineage, Patrol, rounded, trace::Trace},
        store::{Label, Record},
    },
    rt::{self, AtomicBool, Instant, Quiet, catch_panic},
};

const ROLE: &str = "a disposer";

/// All that a disposer's run needs, in a form that can move to another task.
pub(super) struct Call {
    code: Quiet<Code>,
    label: Label,
    /// This step, and those of the instance that are still to come.
    steps: usize,
    actor: Actor,
    span: Option<Box<Span>>,
}

enum Code {
    Uncalled(Disposer, Value, Outcome),
    Running(HookFuture),
    Ended,
}

impl Disposal<'_> {
    /// Prepares the run of a disposer that has been taken out of `record`.
    #[inline]
    pub(super) fn call(
        &self,
        disposer: Disposer,
        record: &Record,
        outcome: Outcome,
        trace: Option<&Trace>,
    ) -> Call {
        Call {
            code: Quiet::new(Code::Uncalled(disposer, record.value.clone(), outcome)),
            label: record.label.clone(),
            steps: record.steps() + 1,
            actor: match self.occasion {
                Occasion::Failure(activation) => Actor::Hook(Some(activation)),
                Occasion::Change => Actor::Retiring(None),
                Occasion::Retirement => Actor::Retiring(record.owner.map(|owner| owner.component)),
                Occasion::Ordinary | Occasion::Shutdown => Actor::Hook(None),
            },
            span: trace.map(|trace| Box::new(trace.span())),
        }
    }
}

impl Call {
    /// `noticed` is as in [`Disposal`].
    pub(super) fn run(
        mut self,
        host: &Host,
        noticed: Option<&AtomicBool>,
    ) -> impl Future<Output = Result<(), Error>> {
        let mut deadline = None;
        let mut limit = None;
        std::future::poll_fn(move |cx| {
            let _entered = Frame::new(host, self.actor).enter(&Lineage::EMPTY);
            let name = || self.label.name(&host.generation().plan);
            let too_late = |cx: &mut Context<'_>| {
                let deadline = *deadline
                    .get_or_insert_with(|| step_deadline(host, self.label.component, self.steps));
                let is_urgent =
                    Patrol::is_too_slow_for(deadline.limit.map(|limit| limit - deadline.began));
                if !is_urgent && noticed.is_some_and(|is_noticed| !is_noticed.load(Relaxed)) {
                    return Poll::Pending;
                }
                let is_due = is_urgent || noticed.is_some();
                let set_up = || Box::pin(too_late(host, self.label.clone(), deadline, is_due));
                Pin::new(limit.get_or_insert_with(set_up)).poll(cx)
            };
            // The catch is outermost, since dropping a disposer that timed out runs user code too.
            let polled = catch_panic(|| {
                let mut future = match std::mem::replace(&mut *self.code, Code::Ended) {
                    Code::Uncalled(disposer, value, outcome) => {
                        in_span(&self.span, || disposer(value, outcome))
                    }
                    Code::Running(future) => future,
                    Code::Ended => return Poll::Pending,
                };
                let polled = rt::poll_unless(
                    cx,
                    |cx| in_span(&self.span, || future.as_mut().poll(cx)),
                    too_late,
                );
                if polled.is_pending() {
                    *self.code = Code::Running(future);
                }
                polled
            });
            Poll::Ready(match polled {
                Ok(polled) => ready!(polled)?
                    .map_err(|source| Error::failed(ErrorKind::Dispose, ROLE, &name(), source)),
                Err(panic) => Err(Error::panicked(ROLE, &name(), &panic)),
            })
        })
    }

    /// Runs it on a task of its own, and stops waiting for that if it blocks its thread.
    pub(super) async fn run_apart(self, host: &Arc<Host>) -> Result<(), Error> {
        let name = self.label.name(&host.generation().plan);
        let deadline = step_deadline(host, self.label.component, self.steps);
        let owner = host.clone();
        let (report, ended) = oneshot::channel();
        host.runtime.spawn(Box::pin(
            async move { drop(report.send(self.run(&owner, None).await)) }.in_current_span(),
        ));
        match rt::unless(ended, rt::sleep_until(deadline.with_slack())).await {
            Ok(result) => result.unwrap_or_else(|_| Err(Error::runtime_gone(&name))),
            Err(()) => Err(timed_out(&name, deadline.began)),
        }
    }
}

#[inline]
fn in_span<T>(span: &Option<Box<Span>>, run: impl FnOnce() -> T) -> T {
    let _entered = span.as_deref().map(Span::enter);
    run()
}

/// Completes at the limit of a disposer. Unless its timer `is_due`, that is set only once the patrol has noticed the wait.
async fn too_late(host: &Host, label: Label, deadline: Deadline, is_due: bool) -> Error {
    if !is_due {
        host.noticed().await;
    }
    let name = label.name(&host.generation().plan);
    Box::pin(deadline.passed(ROLE, &name)).await;
    timed_out(&name, deadline.began)
}

fn timed_out(name: &Tag, began: Instant) -> Error {
    Error::about(
        ErrorKind::Timeout,
        name,
        format!("{ROLE} of `{name}` timed out after {:?}", rounded(began)),
    )
}
