use futures_util::FutureExt;

use crate::{Error, Outcome, RequestScope};

/// A request's scope that has yet to be closed. Dropping this closes it as dropped, even if a handler
/// has left a clone of the scope somewhere.
pub(super) struct Unsettled(Option<RequestScope>);

impl Unsettled {
    pub(super) fn new(scope: RequestScope) -> Self {
        Self(Some(scope))
    }

    /// Closes the scope. An error means that the response must not pass for a success.
    pub(super) async fn settle(mut self, outcome: Outcome) -> Result<(), Error> {
        let Some(scope) = self.0.take() else { return Ok(()) };
        let closed = if scope.is_kept_open() {
            // The response cannot wait for work that may be waiting for the response.
            scope.close_as(outcome).now_or_never().unwrap_or(Ok(()))
        } else {
            scope.close_as(outcome).await
        };
        if outcome == Outcome::Succeeded { closed } else { Ok(()) }
    }
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        if let Some(scope) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { drop(scope.close_as(Outcome::Dropped).await) });
        }
    }
}
