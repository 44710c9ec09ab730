//! A request as a user of instances: how long that lasts, and how a change or the shutdown ends it.
//!
//! A request is *released* once its scope has closed and its last [`Use`] is gone. Only then does it let go of its
//! holds and its keys, and leave the list of open requests. A scheduled run and a health check use instances too, so
//! each has a request whose scope is closed from the beginning.

use std::sync::{Arc, atomic::Ordering::Release};

use tokio_util::sync::CancellationToken;

use super::{Request, ScopeManager, request::Life};
use crate::{
    error::{Error, ErrorKind},
    kernel::host::{SLACK, after},
    rt::{self, Instant, MutexGuard},
};

/// What a [`Request`] stands for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UserKind {
    Scope,
    HealthCheck,
    /// A shutdown waits for this in the layer of its component, and not with the scopes.
    ScheduledRun,
}

/// Keeps a request from being released.
pub(crate) struct Use(pub(crate) Arc<Request>);

impl Drop for Use {
    fn drop(&mut self) {
        let mut life = self.0.life.lock();
        life.uses -= 1;
        self.0.release_if_unused(life);
    }
}

impl Request {
    pub(crate) fn add_use(self: &Arc<Self>) -> Use {
        self.life.lock().uses += 1;
        Use(self.clone())
    }

    /// Unlocks it after a change to its life, and releases it if that was the last thing that it waited for.
    pub(super) fn release_if_unused(&self, life: MutexGuard<'_, Life>) {
        if life.is_closed && life.uses == 0 {
            self.release(life)
        } else {
            self.unlock(life)
        }
    }

    fn release(&self, mut life: MutexGuard<'_, Life>) {
        debug_assert!(
            life.is_closed,
            "a request is released only after it has closed"
        );
        let was_released = std::mem::replace(&mut life.is_released, true);
        let usage = std::mem::take(&mut life.usage);
        self.is_behind.store(false, Release);
        self.unlock(life);
        drop(usage);
        if !was_released {
            self.manager.unlist(self);
        }
    }

    pub(crate) async fn released(&self) {
        self.until(|life| life.is_released.then_some(())).await;
    }

    /// A token that is cancelled once something that it has used has been replaced, or is about to stop.
    pub(crate) fn replaced(&self) -> CancellationToken {
        self.life
            .lock()
            .replaced
            .get_or_insert_default()
            .child_token()
    }

    pub(crate) fn tell_replaced(&self) {
        let token = self.life.lock().replaced.get_or_insert_default().clone();
        token.cancel();
    }

    /// Completes when its work must be dropped.
    pub(crate) async fn cut(&self) {
        rt::until(&self.life_changed, || {
            let mut life = self.life.lock();
            life.has_waiter = true;
            life.has_cut_listener = true;
            life.is_cut.then_some(())
        })
        .await;
    }

    /// Says whether anybody is there to hear it.
    fn tell_cut(&self) -> bool {
        let mut life = self.life.lock();
        life.is_cut = true;
        let is_heard = life.has_cut_listener;
        self.unlock(life);
        is_heard
    }
}

impl ScopeManager {
    /// Lists a user that has no scope.
    pub(crate) fn begin_use(self: &Arc<Self>, kind: UserKind) -> Use {
        let request = Arc::new(Request::new(self.clone(), kind, None));
        let guard = request.add_use();
        self.list(&request);
        guard
    }

    /// Waits for the scopes and health checks, open now, that `is_due` accepts, and cuts those that take too long.
    pub(crate) async fn drain_requests(&self, is_due: impl Fn(&Request) -> bool) {
        let mut due = self.open_requests();
        due.retain(|request| request.kind != UserKind::ScheduledRun && is_due(request));
        self.drain(&due).await;
    }

    /// Waits for `users` up to the dispose timeout, and cuts those that are left.
    pub(crate) async fn drain(&self, users: &[Arc<Request>]) {
        if !users.is_empty() && !all_released(users, self.drain_limit()).await {
            report!(warn, "closing the request scopes that are still open");
            self.cut(users).await;
        }
    }

    /// When a wait for requests that begins now must end, if others wait meanwhile.
    pub(crate) fn drain_limit(&self) -> Option<Instant> {
        let clock = &self.host.clock;
        clock.stop_deadline(clock.limits.dispose, 2).limit
    }

    /// Ends `users`: first their work, then their scopes, and then their use of instances.
    pub(crate) async fn cut(&self, users: &[Arc<Request>]) {
        let listening: Vec<_> = users
            .iter()
            .filter(|user| user.tell_cut())
            .cloned()
            .collect();
        all_released(&listening, after(Some(SLACK))).await;
        users.iter().for_each(Request::force_close);
        let release_all = async {
            for user in users {
                user.closed().await;
                user.release(user.life.lock());
            }
        };
        // Each step of a closing has its own limit.
        if !rt::within(
            self.host.clock.stop_deadline(None, 1).with_slack(),
            release_all,
        )
        .await
        {
            let message = "request scopes were still closing at the shutdown deadline";
            self.host
                .status
                .note(&Error::new(ErrorKind::Timeout, message));
        }
    }
}

/// Whether they have all been released by `limit`.
pub(crate) async fn all_released(users: &[Arc<Request>], limit: Option<Instant>) -> bool {
    let all = async {
        for user in users {
            user.released().await;
        }
    };
    rt::within(limit, all).await
}
