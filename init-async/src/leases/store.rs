//! One lease in a store, with a time limit on every request.

use std::{
    env,
    hash::{BuildHasher, RandomState},
    process,
    sync::Arc,
    time::Duration,
};

use super::{Acquisition, Leases};
use crate::{
    error::BoxError,
    rt::{self, Instant, catch_panics},
};

const SHORTEST_TERM: Duration = Duration::from_millis(100);
const LONGEST_TERM: Duration = Duration::from_secs(24 * 60 * 60);

/// A shutdown may have to wait for two requests, which must fit in the default dispose timeout.
const LONGEST_REQUEST: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(super) struct StoredLease {
    store: Arc<dyn Leases>,
    pub(super) name: Arc<str>,
    pub(super) term: Duration,
}

impl StoredLease {
    pub(super) fn new(store: Arc<dyn Leases>, name: &str) -> Result<Self, BoxError> {
        let term = store.term();
        if !(SHORTEST_TERM..=LONGEST_TERM).contains(&term) {
            let message = format!(
                "the term of its lease is {term:?}; give the store one from 100 ms to a day"
            );
            return Err(message.into());
        }
        Ok(Self {
            store,
            name: name.into(),
            term,
        })
    }

    /// The time from one renewal, or one try for the lease, to the next.
    pub(super) fn interval(&self) -> Duration {
        self.term / 5
    }

    pub(super) async fn acquire(&self, holder: &str) -> Result<Acquisition, BoxError> {
        self.ask(self.store.acquire(&self.name, holder)).await
    }

    pub(super) async fn renew(&self, holder: &str, note: Option<&str>) -> Result<bool, BoxError> {
        self.ask(self.store.renew(&self.name, holder, note)).await
    }

    pub(super) async fn release(&self, holder: &str) -> Result<(), BoxError> {
        self.ask(self.store.release(&self.name, holder)).await
    }

    async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        let limit = LONGEST_REQUEST.min(self.term / 3);
        let too_late = rt::sleep_until(Some(Instant::now() + limit));
        match rt::unless(catch_panics(request), too_late).await {
            Ok(answer) => answer?,
            Err(()) => Err(format!("the store did not answer within {limit:.1?}").into()),
        }
    }
}

/// A text that no other holding has, and that tells a person which process this is.
pub(super) fn new_holder() -> String {
    let host = env::var("HOSTNAME").or_else(|_| env::var("COMPUTERNAME"));
    let host = host.map(|host| host + "/").unwrap_or_default();
    // Each `RandomState` has keys of its own.
    let unique = RandomState::new().hash_one(());
    format!("{host}{}/{unique:016x}", process::id())
}
