//! Where instances are held: a slot for each shared component, and the records to dispose.
//!
//! The registry's singletons are in one store, and each key and request scope has its own. A store has entries
//! only for the components that were used in it, so its cost does not depend on how many components there are.
//!
//! # The states of a slot
//!
//! ```text
//!          claim               publish            take, retire
//!   Idle ─────────▶ Activating ─────────▶ Active ──────────────▶ Gone
//!     ▲                 │
//!     └─────────────────┘ withdraw
//! ```
//!
//! # Who moves it, and why that is safe
//!
//! - Every move is made under the store's one lock. Waiters are woken, and values dropped, only after it is released.
//! - Only one activation finds a slot `Idle`. It gets a [`Claimed`], and it alone ends the claim, with
//!   [`Store::publish`] or [`Store::withdraw`]. Every other activation joins the slot's waiters.
//! - A disposal takes instances out by layer, and only while no activation is counted in the store. From then on the
//!   store refuses activations in that layer and the earlier ones, so no instance comes in behind the disposal.
//! - A store that has been *aborted* takes nothing in. An activation that ends after that disposes its own instance.

mod contents;
mod entries;
mod record;
mod slot;

pub(crate) use contents::{Contents, Layers, StopOrder};
use init_core::ComponentId;
pub(crate) use record::{Label, Record, Records, RunningTask, Tasks};
use slot::Slot;
pub(crate) use slot::{ActivationId, Claim, Claimed, Made, Signal, SlotId};
use tokio::sync::Notify;

use crate::{
    error::Error,
    rt::{self, Mutex, MutexGuard},
};

#[derive(Default)]
pub(crate) struct Store {
    contents: Mutex<Contents>,
    /// Work has ended. Only a closing or a `finish` waits for this.
    work_ended: Notify,
    /// Apart from `work_ended`, since every slow activation listens for it.
    aborted: Notify,
}

impl Store {
    /// A large registry may leave most of its components unused, so its store grows as they are.
    pub(crate) fn with_room_for(components: usize) -> Self {
        let store = Self::default();
        store.lock().reserve(components.min(256));
        store
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock()
    }

    /// Unlocks it after a change that has ended some work, and wakes whoever waits for that.
    #[inline]
    fn end_work(&self, mut contents: MutexGuard<'_, Contents>) {
        let is_awaited = std::mem::take(&mut contents.is_awaited);
        drop(contents);
        if is_awaited {
            self.work_ended.notify_waiters();
        }
    }

    /// Waits until `test` holds. It is tried again each time that some work ends.
    pub(crate) async fn until(&self, test: impl Fn(&Contents) -> bool) {
        let look = || {
            let mut contents = self.lock();
            contents.is_awaited = true;
            test(&contents).then_some(())
        };
        rt::until(&self.work_ended, look).await;
    }

    /// Ends the activation that claimed the slot: puts the instance in it, and takes the records of all
    /// that the instance owns. If the store is aborted or `is_wanted` says no, nothing changes.
    #[inline]
    pub(crate) fn publish(
        &self,
        claimed: Claimed,
        made: Made,
        owned: &mut Vec<Record>,
        is_wanted: impl FnOnce() -> bool,
    ) -> bool {
        let mut contents = self.lock();
        if contents.is_aborted || !is_wanted() {
            return false;
        }
        let waiters = contents.settle(claimed, Slot::Active(made), owned);
        self.end_work(contents);
        waiters.tell(None);
        true
    }

    /// Ends it as failed. The failure is not kept: the next claim activates again. With no `error`, those who wait
    /// make that claim.
    pub(crate) fn withdraw(&self, claimed: Claimed, error: Option<&Error>) {
        let mut contents = self.lock();
        let waiters = contents.settle(claimed, Slot::Idle, &mut Vec::new());
        self.end_work(contents);
        waiters.tell(error);
    }

    /// Counts out the activation of a `service`.
    pub(crate) fn end_service(&self, id: ComponentId) {
        let mut contents = self.lock();
        contents.end_service(id);
        self.end_work(contents);
    }

    pub(crate) fn end_disposal(&self) {
        let mut contents = self.lock();
        debug_assert!(contents.disposals > 0, "each disposal is counted once");
        contents.disposals -= 1;
        self.end_work(contents);
    }

    /// Gives up on the activations under way, and refuses all others.
    pub(crate) fn abort(&self) {
        self.lock().is_aborted = true;
        self.aborted.notify_waiters();
    }

    pub(crate) async fn aborted(&self) {
        rt::until(&self.aborted, || self.lock().is_aborted.then_some(())).await;
    }
}
