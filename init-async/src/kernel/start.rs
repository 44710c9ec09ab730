//! Activating the eager components.

use std::sync::Arc;

use init_core::ComponentId;

use super::{
    Core, INLINE_DEPTH, Place, State, Wiring,
    begin::{Begun, Cx},
    frame,
    lifecycle::interrupted,
};
use crate::{
    error::{Error, ErrorKind},
    rt,
};

impl Core {
    /// Sets the start going, unless it or the shutdown has begun.
    pub(crate) fn begin_start(self: &Arc<Self>) {
        self.spawner.remember();
        let first = self.lifecycle.update(|progress| {
            let first = progress.state == State::Built;
            if first {
                (progress.state, progress.start_began) = (State::Starting, Some(self.clock.now()));
            }
            first
        });
        if first {
            self.spawner.spawn(Box::pin(Start(self.clone()).run()));
        }
    }

    pub(crate) async fn start(self: &Arc<Self>) -> Result<(), Error> {
        let had_stopped = self.lifecycle.is_stopping();
        self.begin_start();
        if frame::activation(self).is_some() && self.lifecycle.state() == State::Starting {
            return Err(Error::new(
                ErrorKind::Cycle,
                "a provider cannot wait for the start, which may be waiting for it",
            ));
        }
        let error = match self.lifecycle.started().await {
            Ok(()) if had_stopped => {
                return Err(Error::new(ErrorKind::ShuttingDown, "the registry cannot start again after a shutdown"));
            }
            Ok(()) => return Ok(()),
            Err(error) if frame::is_inside(self) => return Err(error),
            Err(error) => error,
        };
        match self.stopped().await {
            Err(outcome) if self.lifecycle.has_failed() => Err(outcome),
            outcome => Err(error.followed_by(outcome.err())),
        }
    }

    /// Fails the start at once, before anything can try the provider of `id` a second time.
    pub(super) fn fail_start(self: &Arc<Self>, wiring: &Wiring, id: ComponentId, mut error: Error) {
        if !self.lifecycle.is_stopping() {
            let started = wiring.plan.started_by_start();
            let dependents = wiring.plan.graph().path_up(id, started);
            error = dependents[1..].iter().fold(error, |error, id| error.through(wiring.descriptor(*id)));
        } else if !self.lifecycle.has_failed() {
            // The stop was asked for, and a provider that gives up because of it is no failure.
            return;
        }
        if !self.lifecycle.is_stopping() || error.kind() != ErrorKind::ShuttingDown {
            self.fail(error);
        }
    }
}

struct Start(Arc<Core>);

impl Start {
    async fn run(self) {
        let core = &self.0;
        match rt::unless(self.activate_all(), core.lifecycle.stopping()).await {
            Ok(Ok(())) => core.lifecycle.update(|progress| {
                if progress.state == State::Starting {
                    (progress.state, progress.start_ended) = (State::Running, Some(core.clock.now()));
                }
            }),
            // An activation that a lookup began, and the start joined, has not reported to it.
            Ok(Err(error)) if !core.lifecycle.is_stopping() => core.fail(error),
            _ => {}
        }
    }

    async fn activate_all(&self) -> Result<(), Error> {
        let wiring = self.0.wiring().into_owned();
        let mut waits = rt::Concurrent::new();
        for id in wiring.plan.start_order() {
            if self.0.lifecycle.is_stopping() {
                return Err(interrupted());
            }
            // At full depth each gets a task of its own, and so all the runtime's threads are used.
            let cx = Cx { for_start: true, ..Place { core: &self.0, scope: None }.cx(&wiring) };
            if let Begun::Waiting(wait) = cx.begin(id, INLINE_DEPTH, None, None)? {
                waits.add(wait);
            }
            while let Some(result) = waits.catch_up().await {
                result?;
            }
        }
        while let Some((_, result)) = waits.next().await {
            result?;
        }
        Ok(())
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        if self.0.lifecycle.state() == State::Starting {
            self.0.fail(Error::new(ErrorKind::Runtime, "the start could not go on: it needs a running Tokio runtime"));
        }
    }
}
