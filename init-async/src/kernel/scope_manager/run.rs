//! One run of a schedule, which has no scope but is a user all the same.
//!
//! Its suppliers and `Lookup`s belong to the registry or to a key, so they cannot say that a run is asking. The
//! thread that polls the run does.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    sync::Arc,
};

use super::{Request, ScopeManager, UserKind};
use crate::{error::BoxError, instance::HookFuture, kernel::host::Actor, rt};

rt::thread_local!(static POLLED: RefCell<Option<Arc<Request>>> = const { RefCell::new(None) });
// The same as whether there is one, and quicker to ask, since it has no destructor.
rt::thread_local!(static IS_POLLED: Cell<bool> = const { Cell::new(false) });

/// Whether this thread is polling a run, of any registry. Its lookups must be admitted, so no cache may answer them.
pub(crate) fn is_in_a_run() -> bool {
    IS_POLLED.with(Cell::get)
}

/// Puts back the run that was being polled before.
struct Polling(Option<Arc<Request>>);

impl Polling {
    fn swap(run: Option<Arc<Request>>) -> Option<Arc<Request>> {
        IS_POLLED.with(|is_polled| is_polled.set(run.is_some()));
        POLLED.with(|polled| polled.replace(run))
    }
}

impl Drop for Polling {
    fn drop(&mut self) {
        Self::swap(self.0.take());
    }
}

impl ScopeManager {
    pub(crate) async fn run_as_user(self: Arc<Self>, run: HookFuture) -> Result<(), BoxError> {
        let user = self.begin_use(UserKind::ScheduledRun);
        // Declared second, so that it is dropped before what it uses is let go of.
        let mut run = run;
        let polled = poll_fn(|cx| {
            let _polling = Polling(Polling::swap(Some(user.0.clone())));
            run.as_mut().poll(cx)
        });
        let ended = rt::unless(polled, user.0.cut()).await;
        ended.unwrap_or_else(|()| {
            Err("it was dropped, since a change could wait no longer for what it was using".into())
        })
    }

    /// The run that is asking. A provider that it has set going asks for itself.
    pub(crate) fn asking_run(&self) -> Option<Arc<Request>> {
        if !is_in_a_run() || !matches!(self.host.actor(), Some(Actor::Hook(Some(_)))) {
            return None;
        }
        let run = POLLED.with(|polled| polled.borrow().clone());
        run.filter(|run| std::ptr::eq(&*run.manager, self))
    }
}
