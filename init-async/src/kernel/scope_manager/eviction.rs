//! Disposing the store of a key that has been evicted, once its last lease has ended.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use futures_util::FutureExt;
use tokio::sync::Notify;

use super::KeyStore;
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion, Onlooker},
        generation::Generation,
        store::{Record, Records, SlotId},
    },
    rt::{self, Mutex},
};

/// The disposal of a store. The store counts as gone once this is dropped.
pub(super) struct Eviction(Arc<KeyStore>);

impl Eviction {
    /// A lease may end in a drop, which is no place to run disposers.
    pub(super) fn begin(key: Arc<KeyStore>) {
        key.is_disposing.store(true, SeqCst);
        key.evicted.cancel();
        key.manager
            .adopt_unowned_of(|_, its| its.is_some_and(|its| Arc::ptr_eq(its, &key)));
        let host = key.manager.host.clone();
        let is_empty = key.store.lock().active().next().is_none();
        let mut task = Self(key).run().boxed();
        if !is_empty || rt::poll_once(&mut task).is_pending() {
            host.runtime.spawn(task);
        }
    }

    async fn run(self) {
        let key = &self.0;
        let host = &key.manager.host;
        let mut errors = Vec::new();
        while !self.dispose_until_a_switch(&mut errors).await {
            key.store.lock().gather_owned();
        }
        errors.iter().for_each(|error| host.status.note(error));
        *key.errors.lock() = errors;
        key.manager
            .with_table(key.ty, |table, _| table.note_disposed(key.serial));
        key.disposed.cancel();
        key.earlier_gone.cancelled().await;
    }

    /// Says whether all is disposed. If not, a change has switched, and the order must be worked out again.
    async fn dispose_until_a_switch(&self, errors: &mut Vec<Error>) -> bool {
        let key = &*self.0;
        let host = &key.manager.host;
        // A sweep may be disposing a service that holds one of its instances.
        key.store.until(|contents| contents.disposals == 0).await;
        // The current plan may not know what a replaced or staged instance holds. No current one holds those, so they
        // go first.
        let (round, not_current) = {
            let ledger = host.changes.lock();
            let ordinal = host.generation().ordinal;
            let all = ledger.aside.iter().chain(&ledger.leaving).cloned();
            (Round { key, ordinal }, all.collect::<Vec<_>>())
        };
        let outcome = if errors.is_empty() {
            Outcome::Succeeded
        } else {
            Outcome::Failed
        };
        let disposal = Disposal::new(host, outcome, Occasion::Ordinary).seen_by(&round);
        for leaving in not_current {
            let mut records = Records::new();
            {
                let mut contents = key.store.lock();
                let old: Vec<_> = contents.slots().filter(|&slot| leaving.has(slot)).collect();
                for slot in old {
                    contents.retire_early(slot, &mut records);
                }
                round.see_left(&records);
            }
            errors.extend(disposal.by_layers(records, &leaving.generation).await);
        }
        errors.extend(disposal.store(&key.store).await);
        round.accepts(&host.generation())
    }
}

impl Drop for Eviction {
    fn drop(&mut self) {
        let key = &self.0;
        key.end();
        key.manager.with_table(key.ty, |table, _| table.remove(key));
    }
}

/// What an eviction has taken out of its store, and has not disposed yet.
#[derive(Default)]
pub(super) struct InDisposal {
    /// The owner of each record.
    owners: Mutex<Vec<SlotId>>,
    changed: Notify,
}

/// The part of an eviction that falls under one generation.
struct Round<'a> {
    key: &'a KeyStore,
    ordinal: u32,
}

impl Onlooker for Round<'_> {
    fn see_left(&self, records: &[Record]) {
        let InDisposal { owners, changed } = &self.key.in_disposal;
        *owners.lock() = records.iter().filter_map(|record| record.owner).collect();
        changed.notify_waiters();
    }

    fn accepts(&self, generation: &Generation) -> bool {
        generation.ordinal == self.ordinal
    }
}

impl KeyStore {
    /// Completes when the eviction under way has disposed the instance in `slot`, with all that the instance owns.
    pub(crate) async fn disposed_of(&self, slot: SlotId) {
        let is_gone = || {
            let contents = self.store.lock();
            let is_left =
                contents.has_any_of(slot) || self.in_disposal.owners.lock().contains(&slot);
            (!is_left).then_some(())
        };
        let gone = rt::until(&self.in_disposal.changed, is_gone);
        rt::either(gone, self.disposed.cancelled()).await;
    }
}
