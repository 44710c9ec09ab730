//! The state of one request scope.

mod closing;
mod early;
mod life;
mod reached;
mod slots;

use std::sync::Arc;

pub(super) use early::Finishing;
use init_core::{ComponentId, Scope, TypeKey};
use reached::Reached;
use slots::{Entry, Slots};
use tokio::sync::Notify;

use super::{
    Core, Wiring,
    frame::ActivationId,
    record::{self, Record},
    slot::{Claim, Slot, Waiters},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, AtomicUsize, Mutex, MutexGuard},
    value::Value,
};

pub(crate) struct RequestCore {
    pub(crate) core: Arc<Core>,
    /// The component whose `Lookup` opened it.
    pub(super) opener: Option<ComponentId>,
    /// The shard that lists it, if that is beyond the number which it keeps for reuse.
    surplus_in: Option<usize>,
    /// Users' handles. The last one to go closes the scope.
    handles: AtomicUsize,
    /// A [`Phase`](life::Phase). It is written under the lock of `state`.
    phase: AtomicUsize,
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
    /// What the closing has reached.
    reached: Reached,
    /// Activations were waited for long enough.
    aborted: bool,
    /// Whether anyone has waited for `changed`. Most scopes end without.
    watched: bool,
    /// Whether anyone has waited for particular activations.
    watches_slots: bool,
    /// What the first call to close asked for.
    outcome: Option<Outcome>,
    errors: Vec<Error>,
}

#[cold]
fn closed() -> Error {
    Error::new(ErrorKind::ScopeClosed, "the request scope is closed")
}

impl RequestCore {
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

    #[inline(always)]
    fn admit(&self, wiring: &Wiring, id: ComponentId) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock();
        if state.aborted || state.reached.covers(&self.core, id) {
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

    /// Claims a slot for the code with this `token`, or says what is in it. The claimant gets an empty
    /// list for what it will own, with the scope's room for records if that is unused.
    #[inline(always)]
    pub(super) fn claim(
        &self,
        wiring: &Wiring,
        id: ComponentId,
        token: u32,
        claimant: ActivationId,
    ) -> Result<Result<Vec<Record>, Claim>, Error> {
        let mut state = self.admit(wiring, id)?;
        match state.slots.position(id) {
            None => state.slots.push(|| Entry { id, maker: token, slot: Slot::Building(claimant, Waiters::default()) }),
            Some(at) => {
                if let Some(claim) = self.claim_again(&mut state.slots.list[at], wiring, token, claimant)? {
                    return Ok(Err(claim));
                }
            }
        }
        state.busy += 1;
        Ok(Ok(if state.records.is_empty() { std::mem::take(&mut state.records) } else { Vec::new() }))
    }

    #[inline(never)]
    fn claim_again(
        &self,
        entry: &mut Entry,
        wiring: &Wiring,
        token: u32,
        claimant: ActivationId,
    ) -> Result<Option<Claim>, Error> {
        let Entry { id, slot, maker } = entry;
        match slot.claim(claimant) {
            Some(Claim::Ready(value)) if *maker != token => Ok(Some(Claim::Ready(
                value.with_contracts(&self.core.wiring().definitions[*maker as usize].extras().contracts),
            ))),
            None => {
                *maker = token;
                Ok(None)
            }
            Some(Claim::Gone) => {
                let name = wiring.name(*id);
                let message = format!("`{name}` has already been finished in this request scope");
                Err(Error::about(ErrorKind::ScopeClosed, name, message, None).through(wiring.descriptor(*id)))
            }
            claim => Ok(claim),
        }
    }

    /// Waits for a build that the claimant began itself, unless the closing has given up on it.
    pub(super) fn rejoin(&self, id: ComponentId, claimant: ActivationId) -> Result<Option<Claim>, Error> {
        let mut state = self.state.lock();
        let at = state.slots.position(id).ok_or_else(closed)?;
        Ok(state.slots.list[at].slot.claim(claimant))
    }

    #[inline(always)]
    pub(super) fn publish(&self, id: ComponentId, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.keep(owned)?;
        let waiters = state.slots.settle(id, Some(value));
        self.leave(state);
        waiters.wake(None);
        Ok(())
    }

    pub(super) fn withdraw(&self, id: ComponentId) -> Waiters {
        let mut state = self.state.lock();
        let waiters = state.slots.settle(id, None);
        self.leave(state);
        waiters
    }

    pub(super) fn keep(&self, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.state.lock().keep(owned)
    }

    /// Puts a value from outside into the slot of the component declared for its type.
    #[inline]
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
        let at = state.slots.position(id);
        if at.is_some_and(|at| !matches!(state.slots.list[at].slot, Slot::Idle)) {
            let message = format!("this request scope has already been given, or asked for, its `{ty}`");
            return Err(Error::about(ErrorKind::Duplicate, wiring.name(id), message, None));
        }
        let entry = Entry { id, maker: wiring.recipes.of(id).token, slot: Slot::Active(value) };
        match at {
            Some(at) => state.slots.list[at] = entry,
            None => state.slots.push(|| entry),
        }
        Ok(())
    }

    /// Whether it may still have an instance of a component that a shutdown has closed.
    pub(super) fn holds_closed(&self, wiring: &Wiring) -> bool {
        let state = self.state.lock();
        let is_closed = |id| wiring.node(id).is_closed();
        // What is being disposed is no longer in the state.
        !self.is_open()
            || state.finishing > 0
            || state.records.iter().any(|record| is_closed(record.id))
            || state.slots.list.iter().any(|it| matches!(it.slot, Slot::Active(_)) && is_closed(it.id))
    }
}

impl State {
    #[inline]
    fn keep(&mut self, owned: &mut Vec<Record>) -> Result<(), Error> {
        if self.aborted {
            return Err(closed());
        }
        record::append(&mut self.records, owned);
        Ok(())
    }
}

pub(super) struct Entered<'a>(&'a RequestCore);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}
