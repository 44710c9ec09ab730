//! Activating the eager components.

use std::sync::Arc;

use tokio::sync::MutexGuard;
use tracing::Instrument;

use super::{Lifecycle, triggers};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        activation::Asker,
        host::{Actor, Event, State},
        scope_manager::{Place, ScopeManager},
    },
    rt,
};

impl Lifecycle {
    /// Sets the start going on the caller's runtime, unless it or the shutdown has begun.
    pub(crate) fn begin_start(&self) {
        let host = self.host();
        let is_first = host.status.update(|progress| {
            let is_first = progress.state == State::Built;
            if is_first {
                progress.state = State::Starting;
                progress.start_began = Some(host.clock.now());
            }
            is_first
        });
        if is_first {
            host.emit(Event::State(State::Starting));
            host.runtime.settle_here();
            host.patrol.forget_rounds();
            self.manager.renew_timer();
            host.runtime.spawn(Box::pin(
                Start(self.manager.clone()).run().in_current_span(),
            ));
        }
    }

    /// After a failure, this returns only when all that was made has been disposed.
    pub(crate) async fn start(&self) -> Result<(), Error> {
        let host = self.host();
        let had_stopped = host.status.is_stopping();
        self.begin_start();
        if matches!(host.actor(), Some(Actor::Provider(_)))
            && host.status.state() == State::Starting
        {
            let message = "a provider cannot wait for the start, which may be waiting for it";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        let error = match self.started().await {
            Ok(()) if had_stopped => {
                return Err(Error::new(
                    ErrorKind::ShuttingDown,
                    "the registry cannot start again after a shutdown",
                ));
            }
            Ok(()) => return Ok(()),
            Err(error) if host.actor().is_some() => return Err(error),
            Err(error) => error,
        };
        match self.stopped().await {
            Err(outcome) if host.status.lock().cause().is_some() => Err(outcome),
            outcome => Err(error.followed_by(outcome.err())),
        }
    }

    /// Does not wait for the disposal after a failure, which may be waiting for the caller.
    pub(crate) async fn started(&self) -> Result<(), Error> {
        let status = &self.host().status;
        status
            .until(|progress| match (progress.start_ended, progress.reason) {
                (Some(_), _) => Some(Ok(())),
                (None, Some(_)) => Some(Err(progress.cause().cloned().unwrap_or_else(interrupted))),
                (None, None) => None,
            })
            .await
    }
}

fn interrupted() -> Error {
    Error::new(
        ErrorKind::ShuttingDown,
        "the registry did not start: it was asked to shut down",
    )
}

struct Start(Arc<ScopeManager>);

impl Start {
    async fn run(self) {
        let host = &self.0.host;
        match rt::unless(self.activate_all(), host.status.stopping()).await {
            Ok(Ok(_turn)) if !host.status.is_stopping() => {
                if let Some(period) = host.clock.limits.watch_period {
                    host.runtime
                        .spawn(Box::pin(triggers::watch_sources(self.0.clone(), period)));
                }
                host.emit(Event::State(State::Running));
                host.status.update(|progress| {
                    if progress.state == State::Starting {
                        progress.state = State::Running;
                        progress.start_ended = Some(host.clock.now());
                    }
                });
            }
            // A provider's failure has asked for the shutdown itself. This is one that no provider had.
            Ok(Err(error)) if !host.status.is_stopping() => host.request_shutdown(Some(&error)),
            _ => {}
        }
    }

    /// No change comes in between, for as long as the caller keeps the turn.
    async fn activate_all(&self) -> Result<MutexGuard<'_, ()>, Error> {
        let turn = self.0.host.changes.turn.lock().await;
        let place = Place::Registry(&self.0);
        let generation = Arc::clone(&self.0.host.generation());
        let asker = Asker::for_start(place, &generation);
        let activate = |id| async move {
            if self.0.host.status.is_stopping() {
                return Err(interrupted());
            }
            asker.activate(id).await
        };
        let eager = generation
            .plan
            .start_order()
            .filter(|id| !generation.stopped.contains_key(id));
        let (outermost, others) = generation.plan.outermost_first(eager);
        if !outermost.is_empty() {
            rt::concurrently(outermost, activate, |result| result).await?;
            rt::pass_on_unheard();
        }
        rt::concurrently(others, activate, |result| result)
            .await
            .map(|()| turn)
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        if self.0.host.status.state() == State::Starting {
            let error = Error::new(
                ErrorKind::Runtime,
                "the start could not go on: it needs a running Tokio runtime",
            );
            self.0.host.fail_from_lost_runtime(&error);
        }
    }
}
