//! Leases as `Lease` objects.
//!
//! Every write carries the resource version that was read, so the API server refuses it if another came between.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use init_async::{Acquisition, BoxError, Leases, async_trait};
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, ResourceExt, api::PostParams};

use crate::names::object_name;

/// The annotation that has a lease's note.
const NOTE: &str = "init-async/note";

/// The status of a write that another has come before.
const CONFLICT: u16 = 409;

pub(crate) struct Store {
    api: Api<Lease>,
    service: String,
    term: Duration,
    /// By the name of the object.
    sightings: Mutex<HashMap<String, Sighting>>,
}

/// Since when a lease has been seen unchanged.
struct Sighting {
    version: Option<String>,
    since: Instant,
}

fn spec(lease: &mut Lease) -> &mut LeaseSpec {
    lease.spec.get_or_insert_default()
}

fn holder_of(lease: &Lease) -> Option<&str> {
    let holder = lease.spec.as_ref()?.holder_identity.as_deref();
    holder.filter(|holder| !holder.is_empty())
}

impl Store {
    pub(crate) fn new(api: Api<Lease>, service: String, term: Duration) -> Self {
        Self {
            api,
            service,
            term,
            sightings: Mutex::default(),
        }
    }

    /// Its `renewTime` is by the holder's clock, and so says nothing here.
    fn has_expired(&self, lease: &Lease) -> bool {
        let seconds = lease.spec.as_ref().and_then(|it| it.lease_duration_seconds);
        let term = seconds.map_or(self.term, |it| {
            Duration::from_secs(it.unsigned_abs().into())
        });
        let version = lease.resource_version();
        let mut sightings = self
            .sightings
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        match sightings.get(&lease.name_any()) {
            Some(seen) if seen.version == version => seen.since.elapsed() >= term,
            _ => {
                let since = Instant::now();
                sightings.insert(lease.name_any(), Sighting { version, since });
                false
            }
        }
    }

    fn begin_term(&self, lease: &mut Lease) {
        let seconds = self.term.as_nanos().div_ceil(1_000_000_000);
        let spec = spec(lease);
        spec.lease_duration_seconds = Some(seconds.try_into().unwrap_or(i32::MAX));
        spec.renew_time = Some(MicroTime(Timestamp::now()));
    }

    /// `false` if another has written it since it was read.
    async fn write(&self, lease: &Lease) -> kube::Result<bool> {
        let options = PostParams::default();
        let written = match lease.resource_version() {
            Some(_) => self.api.replace(&lease.name_any(), &options, lease).await,
            None => self.api.create(&options, lease).await,
        };
        match written {
            Err(kube::Error::Api(status)) if status.code == CONFLICT => Ok(false),
            written => written.map(|_| true),
        }
    }

    /// Changes a lease, if `holder` has it.
    async fn edit(
        &self,
        name: &str,
        holder: &str,
        edit: impl Fn(&mut Lease),
    ) -> kube::Result<bool> {
        let name = object_name(&self.service, name);
        loop {
            let lease = self.api.get_opt(&name).await?;
            let Some(mut lease) = lease.filter(|it| holder_of(it) == Some(holder)) else {
                return Ok(false);
            };
            edit(&mut lease);
            if self.write(&lease).await? {
                return Ok(true);
            }
        }
    }
}

#[async_trait]
impl Leases for Store {
    fn term(&self) -> Duration {
        self.term
    }

    async fn acquire(&self, name: &str, holder: &str) -> Result<Acquisition, BoxError> {
        let name = object_name(&self.service, name);
        loop {
            let mut lease = self.api.get_opt(&name).await?.unwrap_or_default();
            if let Some(other) = holder_of(&lease).filter(|_| !self.has_expired(&lease)) {
                let holder = other.into();
                return Ok(Acquisition::Refused { holder });
            }
            lease.metadata.name = Some(name.clone());
            self.begin_term(&mut lease);
            let spec = spec(&mut lease);
            let number = spec.lease_transitions.unwrap_or(0).checked_add(1);
            let number = number.ok_or("the `leaseTransitions` of the lease can grow no more")?;
            spec.lease_transitions = Some(number);
            spec.holder_identity = Some(holder.into());
            spec.acquire_time = spec.renew_time.clone();
            if self.write(&lease).await? {
                return Ok(Acquisition::Granted {
                    number: number.into(),
                    note: lease.annotations().get(NOTE).cloned().unwrap_or_default(),
                    now: SystemTime::now(),
                });
            }
        }
    }

    async fn renew(&self, name: &str, holder: &str, note: Option<&str>) -> Result<bool, BoxError> {
        let renew = |lease: &mut Lease| {
            self.begin_term(lease);
            if let Some(note) = note {
                lease.annotations_mut().insert(NOTE.into(), note.into());
            }
        };
        Ok(self.edit(name, holder, renew).await?)
    }

    async fn release(&self, name: &str, holder: &str) -> Result<(), BoxError> {
        self.edit(name, holder, |lease| spec(lease).holder_identity = None)
            .await?;
        Ok(())
    }
}
