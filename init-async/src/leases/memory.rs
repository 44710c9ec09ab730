//! A store of leases for tests.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;

use super::{Acquisition, Leases};
use crate::{
    error::BoxError,
    rt::{Instant, Mutex},
};

/// [`Leases`] in memory, for a test that runs several registries as replicas. It follows Tokio's paused time.
///
/// ```
/// # use std::{sync::Arc, time::Duration};
/// # use init_async::{Component, Leases, MemoryLeases, Registry};
/// let leases: Arc<dyn Leases> = Arc::new(MemoryLeases::new(Duration::from_secs(15)));
/// let replica = || Registry::builder().register(Component::from_arc(leases.clone()));
/// let replicas = [replica().build()?, replica().build()?];
/// # Ok::<_, init_async::Error>(())
/// ```
#[derive(Debug)]
pub struct MemoryLeases {
    term: Duration,
    made: Instant,
    made_by_the_wall_clock: SystemTime,
    leases: Mutex<HashMap<String, StoredLease>>,
}

#[derive(Debug, Default)]
struct StoredLease {
    holder: Option<Holder>,
    number: i64,
    note: String,
}

#[derive(Debug)]
struct Holder {
    name: String,
    renewed: Instant,
}

impl MemoryLeases {
    /// An empty store, whose leases last for `term`.
    pub fn new(term: Duration) -> Self {
        Self {
            term,
            made: Instant::now(),
            made_by_the_wall_clock: SystemTime::now(),
            leases: Mutex::default(),
        }
    }
}

#[async_trait]
impl Leases for MemoryLeases {
    fn term(&self) -> Duration {
        self.term
    }

    async fn acquire(&self, name: &str, holder: &str) -> Result<Acquisition, BoxError> {
        let mut leases = self.leases.lock();
        let lease = leases.entry(name.into()).or_default();
        if let Some(other) = &lease.holder
            && other.renewed.elapsed() < self.term
        {
            let holder = other.name.clone();
            return Ok(Acquisition::Refused { holder });
        }
        lease.holder = Some(Holder {
            name: holder.into(),
            renewed: Instant::now(),
        });
        lease.number += 1;
        Ok(Acquisition::Granted {
            number: lease.number,
            note: lease.note.clone(),
            now: self.made_by_the_wall_clock + self.made.elapsed(),
        })
    }

    async fn renew(&self, name: &str, holder: &str, note: Option<&str>) -> Result<bool, BoxError> {
        let mut leases = self.leases.lock();
        let Some(lease) = leases.get_mut(name) else {
            return Ok(false);
        };
        let Some(holder) = lease.holder.as_mut().filter(|it| it.name == holder) else {
            return Ok(false);
        };
        holder.renewed = Instant::now();
        if let Some(note) = note {
            lease.note = note.into();
        }
        Ok(true)
    }

    async fn release(&self, name: &str, holder: &str) -> Result<(), BoxError> {
        if let Some(lease) = self.leases.lock().get_mut(name) {
            lease.holder.take_if(|it| it.name == holder);
        }
        Ok(())
    }
}
