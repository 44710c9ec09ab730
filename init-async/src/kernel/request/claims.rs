//! Claiming an instance for the first time in a scope, without the scope's lock.
//!
//! Each of a registry's first 63 request-scoped components has a bit, and whoever sets it builds the instance.
//! Usually that is done before anyone else looks, and leaves nothing but a record. Whoever needs to know of
//! it first *lists* the claim: under the lock, it makes the slot that a claim made there would have.
//!
//! So a bit that is set is in one of these states:
//!
//! 1. Not `listed`: its claimant has not had to wait yet. It has no slot, and is not counted as busy.
//! 2. `listed` and `filled`: its instance is in a record, and has no slot.
//! 3. `listed` only: the slots tell all there is to know. Stopping the claims puts the free bits here too.

use std::{
    hint::cold_path,
    sync::atomic::Ordering::{AcqRel, Acquire},
};

use init_core::ComponentId;

use super::{RequestCore, State, slots::Entry};
use crate::{
    instance::Disposer,
    kernel::{
        frame::ActivationId,
        recipe::{Bit, Recipe},
        record::{Record, push_in_place},
        slot::{Slot, Waiters},
    },
    rt::{AtomicU64, MutexGuard},
    value::Value,
};

/// The bits of a scope that has no claims yet. [`Bit::NONE`] is never free, and never `filled`.
pub(super) const UNCLAIMED: u64 = Bit::NONE.mask();

pub(super) struct Claims {
    bits: AtomicU64,
    /// Others must know a claimant's id without being told, so it is a part of this one.
    whole: ActivationId,
}

impl Claims {
    #[inline]
    pub(super) fn new() -> Self {
        Self { bits: AtomicU64::new(UNCLAIMED), whole: ActivationId::next() }
    }
}

/// The right to build the instance of a slot.
#[derive(Clone, Copy)]
pub(in crate::kernel) struct Permit {
    pub(in crate::kernel) attempt: ActivationId,
    /// None if it was claimed under the lock.
    bit: Bit,
}

impl Permit {
    pub(super) fn listed(attempt: ActivationId) -> Self {
        Self { attempt, bit: Bit::NONE }
    }
}

impl RequestCore {
    /// Claims a slot if nobody has before, and that needs no lock.
    #[inline(always)]
    pub(in crate::kernel) fn claim_first(&self, &Recipe { bit, .. }: &Recipe) -> Option<Permit> {
        if self.claims.bits.fetch_or(bit.mask(), AcqRel) & bit.mask() != 0 {
            cold_path();
            return None;
        }
        Some(Permit { attempt: self.claims.whole.part(bit.number()), bit })
    }

    /// Ends a build that nobody else has seen, and says whether it was one. If so, it takes the disposer.
    #[inline(always)]
    pub(in crate::kernel) fn fill(
        &self,
        id: ComponentId,
        Permit { bit, .. }: Permit,
        value: &Value,
        disposer: &mut Option<Disposer>,
    ) -> bool {
        if bit == Bit::NONE {
            cold_path();
            return false;
        }
        if disposer.is_some() {
            self.core.note_hooks();
        }
        let (kept, mut state) = (value.clone(), self.state.lock());
        if bit.mask() & state.listed != 0 {
            cold_path();
            return false;
        }
        state.listed |= bit.mask();
        state.filled |= bit.mask();
        push_in_place(&mut state.records, || Record::simple(id, (false, bit), kept, disposer.take()));
        true
    }

    /// The state, with a slot and a count for every build under way.
    pub(super) fn lock_listed(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.list(self.claims.bits.load(Acquire), &mut state);
        state
    }

    /// Lists every claim so far, and has all later ones take the lock.
    #[inline(always)]
    pub(super) fn stop_claims(&self, state: &mut State) {
        self.list(self.claims.bits.swap(u64::MAX, AcqRel), state);
        state.listed = u64::MAX;
    }

    /// The slot for a claim that [`claim_first`](Self::claim_first) has declined, made if need be.
    #[inline]
    pub(super) fn entry<'s>(&self, state: &'s mut State, &Recipe { id, token, bit, .. }: &Recipe) -> &'s mut Entry {
        if bit == Bit::NONE && state.listed != u64::MAX {
            // It may have one in the first wiring, which others may still be following.
            self.stop_claims(state);
        }
        let wanted = if bit == Bit::NONE { u64::MAX } else { bit.mask() };
        if state.filled & wanted != 0 {
            self.list_filled(wanted, state);
        }
        let at = self.position(state, id).unwrap_or_else(|| {
            push_in_place(&mut state.slots.list, || Entry { id, maker: token, slot: Slot::Idle });
            state.slots.list.len() - 1
        });
        &mut state.slots.list[at]
    }

    /// Where the slot of a component is, if it has been claimed. Other claims are listed only if need be.
    #[inline]
    pub(super) fn position(&self, state: &mut State, id: ComponentId) -> Option<usize> {
        state.slots.position(id).or_else(|| {
            let before = state.listed;
            self.list(self.claims.bits.load(Acquire), state);
            if state.listed == before { None } else { state.slots.position(id) }
        })
    }

    /// Gives slots to the instances that are only in their records, and whose bits are `wanted`.
    pub(super) fn list_filled(&self, wanted: u64, State { slots, records, filled, .. }: &mut State) {
        for &Record { id, bit, ref value, .. } in records.iter() {
            if *filled & wanted == 0 {
                break;
            }
            if *filled & wanted & bit.mask() != 0 {
                *filled &= !bit.mask();
                let (maker, value) = (self.core.first.recipes.of(id).token, value.clone());
                push_in_place(&mut slots.list, || Entry { id, maker, slot: Slot::Active(value) });
            }
        }
        // The records of any others have been taken to be disposed.
        *filled &= !wanted;
    }

    #[inline(always)]
    fn list(&self, bits: u64, state: &mut State) {
        if bits != state.listed {
            self.list_unlisted(bits, state);
        }
    }

    #[cold]
    fn list_unlisted(&self, bits: u64, state: &mut State) {
        while state.listed != bits {
            let bit = Bit::first_of(bits & !state.listed);
            let Recipe { id, token, .. } = *self.core.first.recipes.with_bit(bit);
            let slot = Slot::Building(self.claims.whole.part(bit.number()), Waiters::default());
            state.slots.list.push(Entry { id, maker: token, slot });
            state.listed |= bit.mask();
            state.busy += 1;
        }
    }
}
