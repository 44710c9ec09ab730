//! Calling a provider again after it has failed.

use std::time::Duration;

use super::{
    Activation, Stage,
    resume::{GaveUp, interruption},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Input,
    kernel::{
        generation::{Mark, Node, Values},
        host::{Subject, after, trace},
        scope_manager::Site,
    },
    rt,
};

/// What is kept for the next try.
#[derive(Default)]
pub(super) struct Retry {
    values: Values,
    retries: u32,
}

impl Activation<'_> {
    /// Keeps the inputs, which the provider is about to take.
    pub(super) fn prepare_retry(&mut self) {
        self.progress.retry.get_or_insert_default().values = self
            .progress
            .inputs
            .values
            .iter()
            .map(Input::copy)
            .collect();
    }

    /// The pause before the provider is tried again, if its budget and this kind of failure allow that.
    pub(super) fn retry_pause(&self, error: &Error) -> Option<Duration> {
        let retries = self.progress.retry.as_ref()?.retries;
        let is_own = matches!(
            error.kind(),
            ErrorKind::Provider | ErrorKind::Panic | ErrorKind::Timeout
        );
        self.component
            .definition
            .extras()
            .retry
            .filter(|_| is_own)?
            .pause_after(retries)
    }

    /// Where an activation goes on after its provider has failed.
    pub(super) fn after_failure(&mut self, error: Error) -> Stage {
        let pause = self.retry_pause(&error);
        let (Some(pause), Some(retry)) = (pause, &mut self.progress.retry) else {
            self.progress.retry = None;
            return Stage::Failed(error);
        };
        retry.retries += 1;
        self.progress.inputs.values = std::mem::take(&mut retry.values);
        trace::set_back(
            &self.component.descriptor,
            &error,
            format_args!("retry {} in {pause:?}", retry.retries),
        );
        if self.is_current_singleton() {
            self.asker
                .host
                .troubles
                .set(Subject::Activation(self.component.id), Some(&error));
        }
        if self.component.node.is(Mark::Staged) {
            let retry = (self.component.node.clone(), error);
            self.asker.host.changes.update(|ledger| {
                ledger
                    .staged
                    .as_mut()
                    .map(|staged| staged.retries.push(retry))
            });
        }
        let (site, id) = (
            Site::new(self.asker.place, self.asker.generation),
            self.component.id,
        );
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
}
