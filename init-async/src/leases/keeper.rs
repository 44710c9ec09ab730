//! The task that takes a lease, renews it while the work runs, and gives it up.

use std::{sync::Arc, time::Duration};

use init_core::Tag;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    Acquisition,
    holding::Held,
    store::{StoredLease, new_holder},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{LeaseEntry, LeaseState, Reporter, Restart, Setback},
    rt::{self, Instant},
};

/// Before a component that has lost its lease is made anew. A store that grants leases and renews none causes a loop of that.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Tells the tasks of an instance of its holding. Each task keeps a receiver until its future has been dropped.
pub(super) type Announcer = Arc<watch::Sender<Option<Arc<Held>>>>;

pub(super) struct Keeper {
    pub(super) component: Tag,
    pub(super) lease: StoredLease,
    pub(super) announcer: Announcer,
    pub(super) entry: LeaseEntry,
    pub(super) stop: CancellationToken,
}

impl Keeper {
    pub(super) async fn run(self, reporter: Reporter) -> Result<(), BoxError> {
        let Some(held) = self.acquire().await else {
            return Ok(());
        };
        let lease = &*self.lease.name;
        let number = held.number;
        self.entry.set(LeaseState::Held { number });
        rt::log(|| tracing::info!(lease, number, "holding the lease"));
        self.announcer.send_replace(Some(held.clone()));

        // Work that ends by itself keeps the lease, or every replica would do it in turn.
        let work_has_stopped = async {
            self.stop.cancelled().await;
            self.announcer.closed().await;
        };
        let lost = rt::either(held.in_doubt(), self.renew(&held));
        if rt::unless(work_has_stopped, lost).await.is_ok() {
            release(&self.announcer).await;
            return Ok(());
        }

        let error = format!("it has lost the lease `{lease}`: {}", held.take_reason());
        self.entry.set(LeaseState::Unknown);
        self.set_trouble(error.clone().into());
        self.announcer.closed().await;
        release(&self.announcer).await;
        if self.stop.is_cancelled() {
            return Ok(());
        }
        // A task can be run only once, so the next holding needs a new instance.
        reporter.report(Setback::Broken {
            error: error.into(),
            restart: Restart::at_most(u32::MAX).backoff(FIRST_PAUSE, LONGEST_PAUSE),
            has_recovered: true,
        })
    }

    /// Tries until the lease is granted, or the component is told to stop. A request is not cut short by that, since a
    /// lease that was granted unheard would keep all replicas waiting for a term.
    async fn acquire(&self) -> Option<Arc<Held>> {
        loop {
            let asked = Instant::now();
            let holder = new_holder();
            match self.lease.acquire(&holder).await {
                Ok(Acquisition::Granted { number, note, now }) => {
                    let held = Held::new(self.lease.clone(), holder, asked, number, &note, now);
                    return Some(Arc::new(held));
                }
                Ok(Acquisition::Refused { holder }) => {
                    self.entry.set(LeaseState::HeldElsewhere { holder });
                }
                Err(error) => {
                    self.entry.set_state(LeaseState::Unknown);
                    self.set_trouble(error);
                }
            }
            let next = asked + self.lease.interval();
            if rt::within(Some(next), self.stop.cancelled()).await {
                return None;
            }
        }
    }

    /// It never completes.
    async fn renew(&self, held: &Held) {
        let mut asked = Instant::now();
        loop {
            rt::sleep_until(Some(asked + self.lease.interval())).await;
            asked = Instant::now();
            match held.renew(None).await {
                Ok(()) => self.entry.set(LeaseState::Held {
                    number: held.number,
                }),
                Err(error) => self.set_trouble(error),
            }
        }
    }

    /// Only the first of a run of failures is logged.
    fn set_trouble(&self, source: BoxError) {
        let error = Error::failed(ErrorKind::Task, "the lease", &self.component, source);
        if self.entry.set_trouble(error.clone()).is_none() {
            report!(warn, "{error:?}");
        }
    }
}

/// Gives the lease up, if it is held and none of the work is left. A lease that cannot be given up expires.
pub(super) async fn release(announcer: &Announcer) {
    if !announcer.is_closed() {
        return;
    }
    let Some(held) = announcer.send_replace(None) else {
        return;
    };
    let lease = &*held.lease.name;
    match held.lease.release(&held.holder).await {
        Ok(()) => rt::log(|| tracing::info!(lease, number = held.number, "gave up the lease")),
        Err(error) => report!(
            warn,
            "the lease `{lease}` could not be given up, and is left to expire: {error}"
        ),
    }
}
