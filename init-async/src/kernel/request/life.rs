//! Whether a scope is open, and the handles and guards that decide when it no longer is.

use std::sync::{
    Arc,
    atomic::Ordering::{AcqRel, Acquire, Relaxed, Release},
};

use init_core::ComponentId;
use tokio::sync::Notify;

use super::{
    RequestCore, State,
    claims::{Claims, UNCLAIMED},
    closed,
};
use crate::{
    error::Error,
    kernel::Core,
    rt::{AtomicUsize, Mutex},
};

#[derive(Clone, Copy)]
pub(super) enum Phase {
    Open,
    /// Disposal has begun. From here on only the scope's own components may look things up.
    Sealed,
    /// Closed, with errors that each of its handles may still ask for.
    Failed,
    Closed,
}

impl RequestCore {
    pub(in crate::kernel) fn new(core: Arc<Core>, opener: Option<ComponentId>, surplus_in: Option<usize>) -> Self {
        let (handles, phase) = (AtomicUsize::new(1), AtomicUsize::new(Phase::Open as usize));
        Self {
            core,
            opener,
            surplus_in,
            handles,
            phase,
            claims: Claims::new(),
            state: Mutex::new(State { listed: UNCLAIMED, ..State::default() }),
            changed: Notify::new(),
        }
    }

    /// Makes a closed scope that nothing else refers to as good as new, and says whether it could. It checks
    /// instead of trusting: after a panic in a `tracing` subscriber, say, a request's values may be left.
    #[inline]
    pub(in crate::kernel) fn reopen(&mut self, opener: Option<ComponentId>) -> bool {
        let State {
            slots,
            listed,
            filled,
            records,
            errors,
            busy,
            finishing,
            guards,
            reached,
            aborted,
            watched,
            watches_slots,
            outcome,
        } = self.state.get_mut();
        if slots.list.len() + records.len() + errors.len() > 0 {
            return false;
        }
        (*listed, *filled, *busy, *finishing, *guards) = (UNCLAIMED, 0, 0, 0, 0);
        (*aborted, *watched, *watches_slots, *outcome) = (false, false, false, None);
        reached.reopen();
        self.claims = Claims::new();
        (self.opener, self.handles, self.phase) = (opener, AtomicUsize::new(1), AtomicUsize::new(Phase::Open as usize));
        true
    }

    #[inline]
    fn has_reached(&self, phase: Phase) -> bool {
        self.phase.load(Acquire) >= phase as usize
    }

    #[inline]
    pub(super) fn reach(&self, phase: Phase, _locked: &mut State) {
        if !self.has_reached(phase) {
            self.phase.store(phase as usize, Release);
        }
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !self.has_reached(Phase::Sealed)
    }

    pub(in crate::kernel) fn is_closed(&self) -> bool {
        self.has_reached(Phase::Failed)
    }

    pub(crate) fn add_handle(&self) {
        self.handles.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn remove_handle(self: &Arc<Self>) {
        // Once it has closed well, the count no longer matters.
        if !self.has_reached(Phase::Closed) && self.handles.fetch_sub(1, AcqRel) == 1 {
            self.abandon();
        }
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), Error> {
        if self.is_open() { Ok(()) } else { Err(closed()) }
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
