//! What a store of leases must do.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use crate::error::BoxError;

/// A store that replicas share, which says who does the work that runs [on one replica](crate::Component::on_one_replica).
///
/// [`MemoryLeases`](crate::MemoryLeases) serves tests, `init-sqlx` has stores for PostgreSQL and SQLite, and `init-kube`
/// has one for Kubernetes.
///
/// # Implementing it
///
/// A lease has a name, at most one holder, a number and a note. The number and the note outlast every holder. Each method
/// must be atomic. Its future may be dropped at any point, and its request may still take effect later. A holder's text
/// is never used for two calls of `acquire`, so it tells one holding from all others.
#[async_trait]
pub trait Leases: Send + Sync {
    /// How long a lease lasts unless it is renewed, from 100 ms to a day. Work waits about this long for a holder that has died.
    fn term(&self) -> Duration;

    /// Gives the lease to `holder` for a term, if it is new, released or expired.
    ///
    /// # Errors
    ///
    /// Fails if the store cannot be reached.
    async fn acquire(&self, name: &str, holder: &str) -> Result<Acquisition, BoxError>;

    /// Begins a new term, and stores `note` if there is one. If `holder` has released the lease or another has taken it,
    /// this changes nothing and returns `false`.
    ///
    /// # Errors
    ///
    /// Fails if the store cannot be reached.
    async fn renew(&self, name: &str, holder: &str, note: Option<&str>) -> Result<bool, BoxError>;

    /// Frees the lease at once, if `holder` still has it.
    ///
    /// # Errors
    ///
    /// Fails if the store cannot be reached.
    async fn release(&self, name: &str, holder: &str) -> Result<(), BoxError>;
}

/// The answer to [`Leases::acquire`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Acquisition {
    /// The caller holds the lease. Nobody else gets it until a term after the call began.
    Granted {
        /// It is greater than that of every earlier holding of this lease.
        number: i64,
        /// The last note that a holder stored, or else empty. It has the times of the schedules.
        note: String,
        /// The time by the store's clock, or by this machine's if the store tells none. Periods are counted by it.
        now: SystemTime,
    },
    /// Another holds the lease.
    Refused {
        /// Who that is, or empty if the lease has just changed hands.
        holder: String,
    },
}
