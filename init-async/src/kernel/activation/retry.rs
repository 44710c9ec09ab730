//! Calling a provider again after it has failed.

use std::time::Duration;

use super::{
    Activation, Failure, Stage,
    stage_limit::{GaveUp, interruption},
};
use crate::{
    error::{Error, ErrorKind},
    instance::{Input, Restart},
    kernel::{
        generation::{Mark, Node, Values},
        host::{Subject, after, trace},
    },
    rt,
};

/// What is kept for the next try.
pub(super) struct Retry {
    restart: Restart,
    retries: u32,
    values: Values,
}

impl Retry {
    /// The pause before the provider is tried again, if its budget and this kind of error allow that.
    pub(super) fn pause_after(&self, error: &Error) -> Option<Duration> {
        let is_own = matches!(
            error.kind(),
            ErrorKind::Provider | ErrorKind::Panic | ErrorKind::Timeout
        );
        self.restart.pause_after(self.retries).filter(|_| is_own)
    }
}

/// Keeps a copy of the inputs, which the provider is about to take.
pub(super) fn prepare(activation: &mut Activation<'_>, restart: Restart) {
    let attempt = &mut *activation.attempt;
    let retries = attempt.retry.as_ref().map_or(0, |retry| retry.retries);
    let values = attempt.inputs.values.iter().map(Input::copy).collect();
    attempt.retry = Some(Box::new(Retry {
        restart,
        retries,
        values,
    }));
}

/// The stage at which an activation goes on after its provider has failed.
pub(super) fn after_failure(activation: &mut Activation<'_>, failure: Failure) -> Stage {
    let Activation {
        asker, component, ..
    } = *activation;
    let (Some(mut retry), Failure::Error(error)) = (activation.attempt.retry.take(), &failure)
    else {
        return Stage::Failed(failure);
    };
    let Some(pause) = retry.pause_after(error) else {
        return Stage::Failed(failure);
    };
    retry.retries += 1;
    trace::set_back(
        &component.descriptor,
        error,
        format_args!("retry {} in {pause:?}", retry.retries),
    );
    activation.attempt.inputs.values = std::mem::take(&mut retry.values);
    activation.attempt.retry = Some(retry);
    if activation.is_current_singleton() {
        asker
            .host
            .troubles
            .set(Subject::Activation(component.id), Some(error));
    }
    if component.node.is(Mark::Staged) {
        let retry = (component.node.clone(), error.clone());
        asker.host.changes.update(|ledger| {
            ledger
                .staged
                .as_mut()
                .map(|staged| staged.retries.push(retry))
        });
    }
    let site = asker.site();
    let id = component.id;
    Stage::Pausing(Box::pin(async move {
        // The yield keeps a provider that fails at once, with no pause, from starving the runtime.
        rt::yield_now().await;
        let stopped = rt::unless(
            interruption(&site, id, Node::is_closed),
            site.place().host().status.stopping(),
        );
        match rt::unless(stopped, rt::sleep_until(after(Some(pause)))).await {
            Ok(_) => GaveUp::Interrupted,
            Err(()) => GaveUp::TimedOut,
        }
    }))
}
