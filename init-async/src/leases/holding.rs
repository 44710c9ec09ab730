//! One unbroken time for which this process holds a lease.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio_util::sync::CancellationToken;

use super::{store::StoredLease, times::Times};
use crate::{
    error::{BoxError, Error, ErrorKind},
    rt::{self, Instant, Mutex},
};

tokio::task_local!(static CURRENT: Option<Holding>);

/// One unbroken time for which this process holds the lease of a component that runs
/// [on one replica](crate::Component::on_one_replica).
///
/// A process that is frozen cannot stop its work, and may wake with a write under way after another has taken over. To refuse
/// that write, store the [`number`](Self::number) with the data, and let no write with a lower one pass:
///
/// ```sql
/// UPDATE report SET total = $1, holding = $2 WHERE holding <= $2
/// ```
#[derive(Clone)]
pub struct Holding {
    pub(super) held: Arc<Held>,
    /// The place of the task that has it, among those of the instance.
    pub(super) task: usize,
}

/// What the keeper and the tasks of an instance share.
pub(super) struct Held {
    pub(super) lease: StoredLease,
    pub(super) holder: String,
    pub(super) number: i64,
    pub(super) times: Times,
    /// When the last request that the store granted was sent. The store's term began no earlier.
    confirmed: Mutex<Instant>,
    /// Why the work was told to stop, if the store's answer is the reason.
    reason: Mutex<Option<BoxError>>,
    doubted: CancellationToken,
    passed_on: CancellationToken,
}

impl Holding {
    /// The holding under which the calling task, job or scheduled run works. It does not reach a task that you spawn,
    /// so pass it on.
    ///
    /// # Errors
    ///
    /// Fails anywhere else, also in the component's provider, which runs on every replica.
    pub fn current() -> Result<Self, Error> {
        Self::of_this_task().ok_or_else(|| {
            let message = "no lease is held here: only the tasks, jobs and scheduled runs of a component \
                           that is marked `on_one_replica` have a `Holding`";
            Error::new(ErrorKind::Invalid, message)
        })
    }

    /// It is greater than that of every earlier holding of this lease, on any replica.
    pub fn number(&self) -> i64 {
        self.held.number
    }

    pub(crate) fn of_this_task() -> Option<Self> {
        CURRENT.try_with(Option::clone).ok()?
    }

    /// Makes `holding` the current one of `work`.
    pub(crate) fn around<F: Future>(
        holding: Option<Self>,
        work: F,
    ) -> impl Future<Output = F::Output> {
        CURRENT.scope(holding, work)
    }

    /// Whether the work must not be polled again.
    pub(crate) fn is_over(&self) -> bool {
        self.held.is_over()
    }
}

impl Held {
    pub(super) fn new(
        lease: StoredLease,
        holder: String,
        asked: Instant,
        number: i64,
        note: &str,
        now: SystemTime,
    ) -> Self {
        Self {
            lease,
            holder,
            number,
            times: Times::new(note, now),
            confirmed: Mutex::new(asked),
            reason: Mutex::default(),
            doubted: CancellationToken::new(),
            passed_on: CancellationToken::new(),
        }
    }

    /// How long after a renewal the work is told to stop.
    fn sure_for(&self) -> Duration {
        self.lease.term * 2 / 3
    }

    /// How long after a renewal the work is dropped. The last tenth allows for clocks that run at different rates.
    fn safe_for(&self) -> Duration {
        self.lease.term * 9 / 10
    }

    /// Whether the work must stop. Once it must, no renewal changes that.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubted.is_cancelled() || self.confirmed.lock().elapsed() >= self.sure_for()
    }

    pub(super) fn is_over(&self) -> bool {
        self.passed_on.is_cancelled() || self.confirmed.lock().elapsed() >= self.safe_for()
    }

    pub(super) async fn in_doubt(&self) {
        rt::either(
            self.doubted.cancelled(),
            self.unconfirmed_for(self.sure_for()),
        )
        .await;
    }

    pub(super) async fn over(&self) {
        rt::either(
            self.passed_on.cancelled(),
            self.unconfirmed_for(self.safe_for()),
        )
        .await;
    }

    async fn unconfirmed_for(&self, time: Duration) {
        loop {
            let limit = *self.confirmed.lock() + time;
            if Instant::now() >= limit {
                return;
            }
            rt::sleep_until(Some(limit)).await;
        }
    }

    /// Asks the store for another term. If the store says that the lease has passed on, the holding is over.
    pub(super) async fn renew(&self, note: Option<&str>) -> Result<(), BoxError> {
        let asked = Instant::now();
        if !self.lease.renew(&self.holder, note).await? {
            self.give_up("the store says that it is no longer the holder".into());
            self.passed_on.cancel();
            return Ok(());
        }
        let mut confirmed = self.confirmed.lock();
        if confirmed.elapsed() < self.sure_for() {
            *confirmed = asked.max(*confirmed);
        }
        Ok(())
    }

    /// Tells the work to stop.
    pub(super) fn give_up(&self, reason: BoxError) {
        let _dropped_outside_the_lock = self.reason.lock().replace(reason);
        self.doubted.cancel();
    }

    /// Why a holding that is in doubt has ended.
    pub(super) fn take_reason(&self) -> BoxError {
        let unrenewed = || format!("it was not renewed for {:.1?}", self.sure_for()).into();
        self.reason.lock().take().unwrap_or_else(unrenewed)
    }
}

impl fmt::Debug for Holding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Holding")
            .field("lease", &self.held.lease.name)
            .field("number", &self.held.number)
            .finish()
    }
}
