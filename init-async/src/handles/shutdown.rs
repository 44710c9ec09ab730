use std::{fmt, sync::Arc};

use crate::{
    error::{BoxError, Error, ErrorKind},
    inject::{Dependency, Needs},
    kernel::{Place, Resolved, ScopeManager},
};

/// Asks for shutdown without waiting for it, or waits until it is asked for.
///
/// It is safe to use from a provider, task or disposer, and from any thread.
#[derive(Clone)]
pub struct ShutdownHandle(pub(crate) Arc<ScopeManager>);

impl ShutdownHandle {
    /// Asks for shutdown. A request made before or during the start is kept.
    pub fn request(&self) {
        self.0.host.request_shutdown(None);
    }

    /// Asks for shutdown because of `error`, as a failed task does.
    ///
    /// The error is logged, disposers are told [`Outcome::Failed`](crate::Outcome::Failed), and
    /// [`run`](crate::Registry::run) and [`shutdown`](crate::Registry::shutdown) return an error of kind
    /// [`Requested`](ErrorKind::Requested) with this as its source. If a shutdown is under way already, the
    /// error joins its outcome.
    ///
    /// ```
    /// # use init_async::{ErrorKind, Registry};
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = Registry::builder().build()?;
    /// registry.shutdown_handle().fail("the lease was lost");
    /// assert_eq!(registry.stopped().await.unwrap_err().kind(), ErrorKind::Requested);
    /// # Ok(()) }
    /// ```
    pub fn fail(&self, error: impl Into<BoxError>) {
        let error = Error::caused(
            ErrorKind::Requested,
            "shutdown was asked for because of an error",
            error.into(),
        );
        report!(
            error,
            [cause = error.causes().next().map(tracing::field::display),],
            "{error}"
        );
        self.0.host.request_shutdown(Some(&error));
    }

    /// Whether shutdown has been asked for, by anyone or by a failure.
    pub fn is_requested(&self) -> bool {
        self.0.host.status.is_stopping()
    }

    /// Completes once shutdown has been asked for, which is before any component is told to stop.
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe.
    pub async fn requested(&self) {
        self.0.host.status.stopping().await;
    }

    /// Completes once a shutdown's drain delay is over, which is when components begin to stop.
    #[doc(hidden)]
    pub async fn drain_delay_ended(&self) {
        self.0.host.changes.frozen().await;
    }
}

impl Dependency for ShutdownHandle {
    fn declare(_: &mut Needs) {}

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(Self(Place::of(resolved).manager().clone()))
    }
}

impl fmt::Debug for ShutdownHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShutdownHandle")
            .field("requested", &self.is_requested())
            .finish()
    }
}
