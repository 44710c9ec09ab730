use futures_util::FutureExt;

use crate::{CancellationToken, Error, InUse, Outcome, RequestScope};

/// A request's scope that has yet to be closed.
pub(super) struct Unsettled {
    scope: RequestScope,
    /// Whether dropping this closes it as dropped, even if a handler has left a clone of the scope somewhere.
    /// An inner layer leaves that to the one that opened it, since middleware in between may still answer.
    closes_on_drop: bool,
}

impl Unsettled {
    pub(super) fn new(scope: RequestScope, is_owner: bool) -> Self {
        Self {
            scope,
            closes_on_drop: is_owner,
        }
    }

    pub(super) fn cut(&self) -> impl Future<Output = ()> + Send + use<> {
        self.scope.cut()
    }

    pub(super) fn replaced(&self) -> CancellationToken {
        self.scope.replaced()
    }

    pub(super) fn has_disposers(&self) -> bool {
        self.scope.has_disposers()
    }

    pub(super) fn keep_in_use(&self) -> InUse {
        self.scope.keep_in_use()
    }

    /// Closes the scope. An error means that the response must not pass for a success.
    pub(super) async fn settle(mut self, outcome: Outcome) -> Result<(), Error> {
        self.closes_on_drop = false;
        let scope = &self.scope;
        let closed = if scope.is_kept_open() {
            // The response cannot wait for work that may be waiting for the response.
            scope.close_as(outcome).now_or_never().unwrap_or(Ok(()))
        } else {
            scope.close_as(outcome).await
        };
        // Whoever closed it as failed knew that, and chose the response.
        closed.or_else(|error| match (outcome, scope.closed_as()) {
            (Outcome::Succeeded, Some(Outcome::Succeeded | Outcome::Dropped)) => Err(error),
            _ => Ok(()),
        })
    }
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        if self.closes_on_drop
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let scope = self.scope.clone();
            runtime.spawn(async move { drop(scope.close_as(Outcome::Dropped).await) });
        }
    }
}
