//! Closing a request's scope, whatever becomes of the request.

use std::rc::Rc;

use futures_util::FutureExt;
use init_async::{Error, Outcome, RequestScope};

use crate::server::Line;

/// A request's scope that has yet to be closed.
pub(crate) struct Unsettled {
    pub(crate) scope: RequestScope,
    /// The connection, under a `Server`.
    pub(crate) line: Option<Rc<Line>>,
    /// Whether no other `ScopeMiddleware` sees the response after this one.
    pub(crate) is_outermost: bool,
    /// Whether dropping this closes the scope as dropped, even if a handler has left a clone of it somewhere. An inner
    /// middleware leaves that to the one that opened the scope, since those in between may still answer.
    pub(crate) closes_on_drop: bool,
}

impl Unsettled {
    /// Closes the scope. An error means that the response must not pass for a success.
    pub(crate) async fn settle(mut self, outcome: Outcome) -> Result<(), Error> {
        self.closes_on_drop = false;
        let closed = if self.scope.is_kept_open() {
            // The response cannot wait for work that may be waiting for the response.
            let closed = self.scope.close_as(outcome).now_or_never();
            self.close_in_background(outcome);
            closed.unwrap_or(Ok(()))
        } else {
            self.scope.close_as(outcome).await
        };
        // Whoever closed it as failed knew that, and chose the response.
        match (outcome, self.scope.closed_as()) {
            (Outcome::Succeeded, Some(Outcome::Succeeded | Outcome::Dropped)) => closed,
            _ => Ok(()),
        }
    }

    fn close_in_background(&self, outcome: Outcome) {
        let scope = self.scope.clone();
        // What keeps the scope open may be a task of the worker's thread, which must therefore go on.
        let work = self.line.as_ref().map(|line| line.work.token());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                drop(scope.close_as(outcome).await);
                drop(work);
            });
        }
    }
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        if self.closes_on_drop {
            self.close_in_background(Outcome::Dropped);
        }
    }
}
