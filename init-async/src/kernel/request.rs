//! The state of one request scope.

mod closing;
mod early;
mod slots;

use std::sync::{Arc, atomic::Ordering::Acquire};

pub(super) use early::Finishing;
use init_core::{ComponentId, Scope, TypeKey};
use slots::{Entry, Slots};
use tokio::sync::Notify;

use super::{
    Core, Wiring,
    frame::ActivationId,
    record::Record,
    slot::{Claim, Slot, Waiters},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, AtomicBool, AtomicUsize, Mutex, MutexGuard},
    value::Value,
};

pub(crate) struct RequestCore {
    pub(crate) core: Arc<Core>,
    /// Its place among the registry's open scopes.
    key: usize,
    /// The component whose `Lookup` opened it.
    pub(super) opener: Option<ComponentId>,
    /// Users' handles. The last one to go closes the scope.
    pub(crate) handles: AtomicUsize,
    /// Disposal has begun. From here on only the scope's own components may look things up.
    sealed: AtomicBool,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    slots: Slots,
    records: Vec<Record>,
    /// Activations under way.
    busy: usize,
    /// Disposals under way apart from the closing: early ones, and those after a failed activation.
    finishing: usize,
    /// Guards that keep it open.
    guards: usize,
    /// Components of earlier layers have been disposed, or are being.
    first_open_layer: usize,
    /// Activations were waited for long enough.
    aborted: bool,
    /// Whether anyone has waited for `changed`. Most scopes end without.
    watched: bool,
    /// Whether anyone has waited for particular activations.
    watches_slots: bool,
    /// What the first call to close asked for.
    outcome: Option<Outcome>,
    errors: Vec<Error>,
    closed: bool,
}

#[cold]
fn closed() -> Error {
    Error::new(ErrorKind::ScopeClosed, "the request scope is closed")
}

impl RequestCore {
    pub(super) fn new(core: Arc<Core>, key: usize, opener: Option<ComponentId>) -> Self {
        let (handles, sealed) = (AtomicUsize::new(1), AtomicBool::new(false));
        Self { core, key, opener, handles, sealed, state: Mutex::default(), changed: Notify::new() }
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !self.sealed.load(Acquire)
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), Error> {
        if self.is_open() { Ok(()) } else { Err(closed()) }
    }

    #[inline]
    fn unlock(&self, state: MutexGuard<'_, State>) {
        let watched = state.watched;
        drop(state);
        if watched {
            self.changed.notify_waiters();
        }
    }

    /// Ends an activation. Every activation that waits listens for an abort, so waking them all as
    /// each one ends would be quadratic.
    #[inline]
    fn leave(&self, mut state: MutexGuard<'_, State>) {
        state.busy -= 1;
        if state.busy == 0 || state.watches_slots {
            self.unlock(state);
        }
    }

    async fn until<T>(&self, look: impl Fn(&State) -> Option<T>) -> T {
        rt::until(&self.changed, || {
            let mut state = self.state.lock();
            state.watched = true;
            look(&state)
        })
        .await
    }

    #[inline]
    fn admit(&self, wiring: &Wiring, id: ComponentId) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock();
        if state.aborted || (state.first_open_layer > 0 && wiring.layer(id) < state.first_open_layer) {
            return Err(closed().through(wiring.descriptor(id)));
        }
        Ok(state)
    }

    /// Counts the activation of a `service` that was looked up in the scope.
    pub(super) fn enter(&self, wiring: &Wiring, id: ComponentId) -> Result<Entered<'_>, Error> {
        self.admit(wiring, id)?.busy += 1;
        Ok(Entered(self))
    }

    /// Counts an activation that is already under way.
    pub(super) fn hold(&self) {
        self.state.lock().busy += 1;
    }

    pub(super) fn release(&self) {
        self.leave(self.state.lock());
    }

    pub(super) async fn aborted(&self) -> Error {
        self.until(|state| state.aborted.then(closed)).await
    }

    #[inline]
    pub(super) fn claim(&self, wiring: &Wiring, id: ComponentId, claimant: ActivationId) -> Result<Claim, Error> {
        let mut state = self.admit(wiring, id)?;
        let (Entry { slot, maker, .. }, token) = (state.slots.get(id), wiring.descriptor(id).token());
        match slot.claim(claimant) {
            Claim::Ready(value) if *maker != token => {
                Ok(Claim::Ready(value.with_contracts(&self.core.wiring().definitions[*maker].contracts)))
            }
            Claim::Build => {
                *maker = token;
                state.busy += 1;
                Ok(Claim::Build)
            }
            Claim::Gone => {
                let name = wiring.name(id);
                let message = format!("`{name}` has already been finished in this request scope");
                Err(Error::about(ErrorKind::ScopeClosed, name, message, None).through(wiring.descriptor(id)))
            }
            claim => Ok(claim),
        }
    }

    /// Waits for a build that the claimant began itself.
    pub(super) fn rejoin(&self, id: ComponentId, claimant: ActivationId) -> Claim {
        self.state.lock().slots.get(id).slot.claim(claimant)
    }

    #[inline]
    pub(super) fn publish(&self, id: ComponentId, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.keep(owned)?;
        let waiters = state.slots.get(id).slot.settle(Some(value));
        self.leave(state);
        waiters.wake(None);
        Ok(())
    }

    pub(super) fn withdraw(&self, id: ComponentId) -> Waiters {
        let mut state = self.state.lock();
        let waiters = state.slots.get(id).slot.settle(None);
        self.leave(state);
        waiters
    }

    pub(super) fn keep(&self, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.state.lock().keep(owned)
    }

    /// Puts a value from outside into the slot of the component declared for its type.
    pub(crate) fn give(&self, ty: TypeKey, value: Value) -> Result<(), Error> {
        self.check_open()?;
        let wiring = self.core.wiring();
        let is_declared = |id: &ComponentId| {
            let descriptor = wiring.descriptor(*id);
            wiring.definition(*id).source.is_given()
                && descriptor.scope() == Scope::Request
                && descriptor.types().first() == Some(&ty)
        };
        let Some(id) = wiring.plan.providers(ty).iter().copied().find(is_declared) else {
            let message =
                format!("a request scope cannot be given a `{ty}`: register `Component::given::<{ty}>()` first");
            return Err(Error::new(ErrorKind::Unmatched, message));
        };
        let mut state = self.admit(&wiring, id)?;
        let Entry { slot, maker, .. } = state.slots.get(id);
        if !matches!(slot, Slot::Idle) {
            let message = format!("this request scope has already been given, or asked for, its `{ty}`");
            return Err(Error::about(ErrorKind::Duplicate, wiring.name(id), message, None));
        }
        (*slot, *maker) = (Slot::Active(value), wiring.descriptor(id).token());
        Ok(())
    }

    /// Whether it may still have an instance of a component that a shutdown has closed.
    pub(super) fn holds_closed(&self, wiring: &Wiring) -> bool {
        let state = self.state.lock();
        let slots = state.slots.list.iter().filter(|it| matches!(it.slot, Slot::Active(_))).map(|it| it.id);
        let mut held = state.records.iter().map(|record| record.id).chain(slots);
        // What is being disposed is no longer in the state.
        !self.is_open() || state.finishing > 0 || held.any(|id| wiring.node(id).is_closed())
    }

    pub(crate) fn add_guard(&self) {
        self.state.lock().guards += 1;
    }

    pub(crate) fn remove_guard(&self) {
        let mut state = self.state.lock();
        state.guards -= 1;
        self.unlock(state);
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.state.lock().guards > 0
    }
}

impl State {
    #[inline]
    fn keep(&mut self, owned: &mut Vec<Record>) -> Result<(), Error> {
        if self.aborted {
            return Err(closed());
        }
        if self.records.is_empty() {
            std::mem::swap(&mut self.records, owned);
        } else {
            self.records.append(owned);
        }
        Ok(())
    }
}

pub(super) struct Entered<'a>(&'a RequestCore);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}
