use std::{fmt, sync::Arc};

use crate::{
    error::Error,
    inject::{Dependency, Needs},
    kernel::{Core, Resolved},
};

/// Asks for shutdown without waiting for it, or waits until it is asked for.
///
/// It is safe to use from a provider, task or disposer, and from any thread.
#[derive(Clone)]
pub struct ShutdownHandle(pub(crate) Arc<Core>);

impl ShutdownHandle {
    /// Asks for shutdown. A request made before or during the start is kept.
    pub fn request(&self) {
        self.0.request_shutdown();
    }

    /// Whether shutdown has been asked for, by anyone or by a failure.
    pub fn is_requested(&self) -> bool {
        self.0.lifecycle.is_stopping()
    }

    /// Completes once shutdown has been asked for, which is before any component is told to stop.
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe.
    pub async fn requested(&self) {
        self.0.lifecycle.stopping().await;
    }
}

impl Dependency for ShutdownHandle {
    fn declare(_: &mut Needs) {}

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(Self(resolved.origin().core))
    }
}

impl fmt::Debug for ShutdownHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShutdownHandle").field("requested", &self.is_requested()).finish()
    }
}
