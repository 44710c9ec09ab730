//! Getting everything that a list of needs asks for, concurrently.

use std::sync::Arc;

use init_core::{Cardinality, ComponentId, InjectionPoint, Link, Need, Yields};

use super::{
    begin::{Begun, Cx},
    recipe,
    record::{Parcel, Record},
};
use crate::{
    error::Error,
    rt,
    unwind::discard,
    value::{Member, Value},
};

/// A value, and for a `service` the records that its owner must take.
pub(super) type Delivery = (Value, Option<Parcel>);
pub(super) type Wait = rt::Boxed<Result<Delivery, Error>>;

/// What an activation is for, where that changes what it is given. Pinned needs pass it down.
#[derive(Clone, Default)]
pub(super) struct Purpose {
    pub(super) point: Option<InjectionPoint>,
    /// A factory, and the one instance of it that this activation stands for.
    pub(super) driver: Option<(ComponentId, Member)>,
}

const FEW: usize = 4;

/// One value for each target of each need that is not lazy, in order.
#[derive(Default)]
pub(super) struct Gather {
    /// The values while there are few. A `SmallVec` here is slower.
    few: [Option<Value>; FEW],
    len: usize,
    rest: Option<Box<Rest>>,
}

#[derive(Default)]
struct Rest {
    many: Vec<Option<Value>>,
    waits: Vec<(usize, Wait)>,
}

impl Gather {
    /// Sets every activation going. With no `owned` list, each `service` is a lookup's own.
    #[inline(never)]
    pub(super) fn begin(
        &mut self,
        (cx, depth): (&Cx<'_>, u32),
        (needs, links): (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        mut owned: Option<&mut Vec<Record>>,
    ) -> Result<(), Error> {
        for (need, link) in needs.iter().zip(links) {
            for id in recipe::awaited(&cx.wiring.plan, need, link) {
                self.push(begin_for_purpose((cx, depth), (need, link), id, purpose, owned.as_deref_mut())?);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, begun: Begun) {
        match begun {
            Begun::Ready(value) if self.len < FEW => {
                // The place is empty, which the compiler cannot know.
                std::mem::forget(self.few[self.len].replace(value));
                self.len += 1;
            }
            other => self.push_rare(other),
        }
    }

    #[inline(never)]
    fn push_rare(&mut self, begun: Begun) {
        let Rest { many, waits } = &mut **self.rest.get_or_insert_default();
        if self.len == FEW {
            for value in &mut self.few {
                many.push(value.take());
            }
        }
        match begun {
            Begun::Ready(value) => many.push(Some(value)),
            Begun::Waiting(wait) => {
                waits.push((self.len, wait));
                if self.len >= FEW {
                    many.push(None);
                }
            }
        }
        self.len += 1;
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn values(&mut self) -> &mut [Option<Value>] {
        match self.few.get_mut(..self.len) {
            Some(few) => few,
            None => self.rest.as_mut().map_or(&mut [], |rest| &mut rest.many),
        }
    }

    #[inline]
    pub(super) fn is_complete(&self) -> bool {
        self.rest.as_ref().is_none_or(|rest| rest.waits.is_empty())
    }

    fn take_waits(&mut self) -> Vec<(usize, Wait)> {
        self.rest.as_mut().map(|rest| std::mem::take(&mut rest.waits)).unwrap_or_default()
    }

    /// Drops it, for nothing if a provider has taken its values, as is usual.
    #[inline(always)]
    pub(super) fn finish(self) {
        if self.few.iter().all(Option::is_none) && self.rest.is_none() {
            std::mem::forget(self);
        }
    }

    /// Waits for the rest. The first failure ends it; what is still being built is then disposed.
    pub(super) fn complete(&mut self, owned: &mut Vec<Record>) -> impl Future<Output = Result<(), Error>> {
        self.receive(owned, false)
    }

    /// Waits for all the rest, and only then gives the first failure.
    pub(super) fn settle(&mut self, owned: &mut Vec<Record>) -> impl Future<Output = Result<(), Error>> {
        self.receive(owned, true)
    }

    async fn receive(&mut self, owned: &mut Vec<Record>, past_failure: bool) -> Result<(), Error> {
        let mut waits = rt::Concurrent::new();
        for (at, wait) in self.take_waits() {
            waits.push(at, wait);
        }
        let mut outcome = Ok(());
        while (past_failure || outcome.is_ok())
            && let Some((at, result)) = waits.next().await
        {
            outcome = outcome.and(result.map(|(value, parcel)| {
                self.values()[at] = Some(value);
                parcel.into_iter().for_each(|parcel| parcel.unpack(owned));
            }));
        }
        outcome
    }
}

impl Drop for Gather {
    fn drop(&mut self) {
        self.values().iter_mut().filter_map(Option::take).for_each(discard);
        self.take_waits().into_iter().for_each(discard);
    }
}

fn begin_for_purpose(
    (cx, depth): (&Cx<'_>, u32),
    (need, link): (&Need, &Link),
    id: ComponentId,
    purpose: Option<&Arc<Purpose>>,
    owned: Option<&mut Vec<Record>>,
) -> Result<Begun, Error> {
    let wants_driver = need.cardinality() != Cardinality::All && need.selector().is_empty();
    match purpose.and_then(|purpose| purpose.driver.as_ref()) {
        Some((factory, driver)) if *factory == id && wants_driver => {
            Ok(Begun::Ready(Value::many(vec![driver.clone()])))
        }
        _ if need.is_pinned() => cx.begin(id, depth, purpose, owned),
        _ if cx.wiring.descriptor(id).yields() == Yields::PerPoint => {
            cx.begin(id, depth, Some(&Arc::new(Purpose { point: Some(link.lookup_point(need)), driver: None })), owned)
        }
        _ => cx.begin(id, depth, None, owned),
    }
}
