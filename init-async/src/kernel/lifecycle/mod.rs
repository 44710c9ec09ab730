//! The start, changes, and the shutdown.
//!
//! | What | Where | Runs |
//! |---|---|---|
//! | The start | [`start`] | Once, with the turn. |
//! | A restart, stop or reload | [`mod@change`] | One at a time up to its switch, with the turn. Retirements overlap. |
//! | An edit that touches no instance | [`revise`] | At once, under the ledger's lock. |
//! | The shutdown | [`shutdown`] | Once, whoever asks first. |
//!
//! # Why they do not collide
//!
//! - The *turn* is an async mutex. Whoever has it may stage a generation, take holds and switch.
//! - Each of these runs on a task of its own, on the registry's runtime. Callers only wait, so dropping a caller leaves
//!   nothing half done.
//! - The shutdown does not queue for the turn. It *freezes* the ledger, after which no switch succeeds. It then waits
//!   for the changes under way to dispose what they have, since old instances may hold current ones, and only then
//!   stops the layers of the last generation.
//! - A task or request that a change must wait for cannot also wait for that change. It is answered with `Changing`.

mod change;
mod draft;
mod newer;
mod outage;
mod preview;
mod reach;
mod removed;
mod retire;
mod revise;
mod shutdown;
mod stage;
mod start;
mod teardown;
mod triggers;
mod work;

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

pub(crate) use change::{change, change_from};
pub(crate) use draft::Command;
use init_core::TypeKey;
pub(crate) use preview::would_restart;
use shutdown::Shutdown;
use tracing::Instrument;

use super::{
    generation::Generation,
    host::{Above, Event, Host, Settings, State},
    scope_manager::{Retention, ScopeManager},
    store::SlotId,
};
use crate::{
    error::Error,
    instance::{HookFuture, Outcome, Restart},
    rt::{self, Boxed},
};

/// A kernel, seen from the top. The `Registry` handles share this, and dropping it ends the kernel.
pub(crate) struct Lifecycle {
    pub(crate) manager: Arc<ScopeManager>,
}

impl Lifecycle {
    pub(crate) fn new(
        generation: Generation,
        settings: Settings,
        retentions: Vec<(TypeKey, Retention)>,
    ) -> Self {
        let manager = Arc::new_cyclic(|manager| {
            ScopeManager::new(
                Host::new(generation, settings, Box::new(manager.clone())),
                retentions,
            )
        });
        let host = &manager.host;
        host.emit(Event::State(State::Built));
        host.emit_registered();
        host.generation()
            .plan
            .ids()
            .for_each(|id| host.emit_singleton(id));
        Self { manager }
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }

    /// From inside something that the shutdown would wait for, this only asks.
    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        self.host().request_shutdown(None);
        if self.host().actor().is_some() {
            Ok(())
        } else {
            self.stopped().await
        }
    }

    pub(crate) async fn stopped(&self) -> Result<(), Error> {
        self.host().status.stopping().await;
        spawn_shutdown(&self.manager);
        self.host().status.outcome().await
    }
}

impl Above for Weak<ScopeManager> {
    fn begin_shutdown(&self) {
        self.upgrade().iter().for_each(spawn_shutdown);
    }

    fn as_user(&self, run: HookFuture) -> HookFuture {
        match self.upgrade() {
            Some(manager) => Box::pin(manager.run_as_user(run)),
            None => run,
        }
    }

    fn rebuild(&self, slot: SlotId, restart: Restart, has_recovered: bool, error: Error) {
        if let Some(manager) = self.upgrade() {
            manager.host.runtime.spawn(Box::pin(triggers::rebuild(
                manager.clone(),
                slot,
                restart,
                has_recovered,
                error,
            )));
        }
    }
}

/// A request made where there is no runtime is kept until somebody calls from one.
fn spawn_shutdown(manager: &Arc<ScopeManager>) {
    let host = &manager.host;
    if !host.status.lock().has_shutdown_begun
        && host.runtime.find()
        && let Some(shutdown) = Shutdown::claim(manager)
    {
        host.runtime
            .spawn(Box::pin(shutdown.run().in_current_span()));
    }
}

impl Drop for Lifecycle {
    fn drop(&mut self) {
        let host = self.host();
        let has_had_hooks = host.has_had_hooks.load(Relaxed);
        let is_used = has_had_hooks
            || host
                .generation()
                .singletons
                .lock()
                .active()
                .next()
                .is_some();
        if host.status.mark_stopping(Outcome::Dropped, None) && is_used {
            report!(
                warn,
                "the registry was dropped without `shutdown()`; disposing its components in the background"
            );
        }
        let Some(shutdown) = Shutdown::claim(&self.manager) else {
            return;
        };
        let mut task: Boxed<()> = Box::pin(shutdown.run());
        // With no disposer to run there is only dropping to do, which may as well be done in a drop.
        if has_had_hooks || host.runtime.enter(|| rt::poll_once(&mut task)).is_pending() {
            host.runtime.spawn(task);
        }
    }
}
