//! The state of one request scope.

mod background;
mod claims;
mod closing;
mod early;
mod life;
mod reached;
mod slots;

use std::sync::Arc;

use claims::Claims;
pub(super) use claims::Permit;
pub(super) use early::Finishing;
use init_core::{ComponentId, Scope, TypeKey};
use reached::Reached;
use slots::{Entry, Slots};
use tokio::sync::Notify;

use super::{
    Core, Wiring,
    frame::ActivationId,
    recipe::Recipe,
    record::Record,
    slot::{Claim, Slot, Waiters},
    trace::Trace,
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
    claims: Claims,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    slots: Slots,
    /// The bits of the [`Claims`] that are accounted for here.
    listed: u64,
    /// Those whose instances are in `records` alone. They get slots when they are asked for again.
    filled: u64,
    records: Vec<Record>,
    /// Activations under way, but for claims that are not listed.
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
            let mut state = self.lock_listed();
            state.watched = true;
            look(&state)
        })
        .await
    }

    #[inline(always)]
    fn admit(&self, wiring: &Wiring, id: ComponentId) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock();
        if state.aborted || state.reached.covers(&self.core, id) {
            std::hint::cold_path();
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

    /// Claims a slot, or says what is in it. Only after [`claim_first`](Self::claim_first) has declined.
    #[inline]
    pub(super) fn claim(&self, wiring: &Wiring, recipe: &Recipe) -> Result<Result<Permit, Claim>, Error> {
        let Recipe { id, token, .. } = *recipe;
        let (mut state, claimant) = (self.admit(wiring, id)?, ActivationId::next());
        let Entry { slot, maker, .. } = self.entry(&mut state, recipe);
        match slot.claim(claimant) {
            None => {
                *maker = token;
                state.busy += 1;
                Ok(Ok(Permit::listed(claimant)))
            }
            Some(Claim::Ready(value)) if *maker != token => Ok(Err(Claim::Ready(
                value.with_contracts(&self.core.wiring().definitions[*maker as usize].extras().contracts),
            ))),
            Some(Claim::Gone) => {
                let name = wiring.name(id);
                let message = format!("`{name}` has already been finished in this request scope");
                Err(Error::about(ErrorKind::ScopeClosed, name, message, None).through(wiring.descriptor(id)))
            }
            Some(claim) => Ok(Err(claim)),
        }
    }

    /// Waits for a build that the claimant began itself, unless the closing has given up on it.
    pub(super) fn rejoin(&self, id: ComponentId, claimant: ActivationId) -> Result<Option<Claim>, Error> {
        let mut state = self.state.lock();
        let at = self.position(&mut state, id).ok_or_else(closed)?;
        Ok(state.slots.list[at].slot.claim(claimant))
    }

    pub(super) fn publish(&self, id: ComponentId, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.keep(owned)?;
        let waiters = self.settle(&mut state, id, Some(value));
        self.leave(state);
        waiters.wake(None);
        Ok(())
    }

    pub(super) fn withdraw(&self, id: ComponentId) -> Waiters {
        let mut state = self.state.lock();
        let waiters = self.settle(&mut state, id, None);
        self.leave(state);
        waiters
    }

    /// As [`Slot::settle`]. The slot is gone if the closing gave up on its build.
    #[inline]
    fn settle(&self, state: &mut State, id: ComponentId, value: Option<&Value>) -> Waiters {
        self.position(state, id).map_or_else(Waiters::default, |at| state.slots.list[at].slot.settle(value))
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
        let recipe = wiring.recipes.of(id);
        if let Some(permit) = self.claim_first(recipe) {
            // A record would be logged as disposed.
            if !Trace::is_logged(Scope::Request) && self.fill(id, permit, &value, &mut None) {
                return Ok(());
            }
            return self.publish(id, &value, &mut Vec::new()).inspect_err(|error| self.withdraw(id).wake(Some(error)));
        }
        let mut state = self.admit(&wiring, id)?;
        let entry = self.entry(&mut state, recipe);
        if !matches!(entry.slot, Slot::Idle) {
            let message = format!("this request scope has already been given, or asked for, its `{ty}`");
            return Err(Error::about(ErrorKind::Duplicate, wiring.name(id), message, None));
        }
        *entry = Entry { id, maker: recipe.token, slot: Slot::Active(value) };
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
        self.records.append(owned);
        Ok(())
    }
}

pub(super) struct Entered<'a>(&'a RequestCore);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}
