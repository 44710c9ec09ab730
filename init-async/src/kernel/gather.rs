//! Getting everything that a list of needs asks for, concurrently.

use std::{pin::Pin, sync::Arc};

use futures_util::{FutureExt, StreamExt};
use init_core::{Cardinality, ComponentId, EdgeKind, InjectionPoint, Link, Need, Scope, Yields};

use super::{
    begin::{Begun, Cx},
    record::{Parcel, Record},
};
use crate::{
    error::Error,
    rt,
    unwind::catch_panic,
    value::{Member, Value},
};

/// A value, and for a `service` the records that its owner must take.
pub(super) type Delivery = (Value, Option<Parcel>);
pub(super) type Wait = Pin<Box<dyn Future<Output = Result<Delivery, Error>> + Send>>;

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
    /// The values while there are few. A `SmallVec` here costs a fifth of a `service`'s activation.
    few: [Option<Value>; FEW],
    len: usize,
    many: Vec<Option<Value>>,
    waits: Vec<(usize, Wait)>,
}

impl Gather {
    /// Sets every activation going. With no `owned` list, each `service` is a lookup's own.
    #[inline]
    pub(super) fn begin(
        &mut self,
        cx: Cx<'_>,
        (needs, links): (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        mut owned: Option<&mut Vec<Record>>,
    ) -> Result<(), Error> {
        for (need, link) in needs.iter().zip(links).filter(|(need, _)| need.edge_kind() != EdgeKind::Lazy) {
            for &id in link.targets() {
                let target = cx.wiring.descriptor(id);
                let begun = if need.edge_kind() == EdgeKind::After && target.scope() == Scope::Service {
                    // There is no one instance to come after.
                    continue;
                } else if purpose.is_none() && target.yields() != Yields::PerPoint {
                    cx.begin(id, None, owned.as_deref_mut())?
                } else {
                    begin_for_purpose(cx, (need, link), id, purpose, owned.as_deref_mut())?
                };
                self.push(begun);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, begun: Begun) {
        match begun {
            Begun::Ready(value) if self.len < FEW => self.few[self.len] = Some(value),
            other => self.push_rare(other),
        }
        self.len += 1;
    }

    fn push_rare(&mut self, begun: Begun) {
        if self.len == FEW {
            self.many.extend(self.few.iter_mut().map(Option::take));
        }
        match begun {
            Begun::Ready(value) => self.many.push(Some(value)),
            Begun::Waiting(wait) => {
                self.waits.push((self.len, wait));
                self.many.extend((self.len >= FEW).then_some(None));
            }
        }
    }

    #[inline]
    pub(super) fn values(&mut self) -> &mut [Option<Value>] {
        if self.len <= FEW { &mut self.few[..self.len] } else { &mut self.many }
    }

    #[inline]
    pub(super) fn is_complete(&self) -> bool {
        self.waits.is_empty()
    }

    /// Drops it, which is nearly free once all its values have been taken.
    #[inline(always)]
    pub(super) fn finish(self) {
        if self.few.iter().all(Option::is_none) && self.many.capacity() + self.waits.capacity() == 0 {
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
        let numbered = |(at, wait): (usize, Wait)| wait.map(move |result| (at, result));
        let mut waits = rt::concurrently(std::mem::take(&mut self.waits).into_iter().map(numbered));
        let mut outcome = Ok(());
        while (past_failure || outcome.is_ok())
            && let Some((at, result)) = waits.next().await
        {
            outcome = outcome.and(result.map(|(value, parcel)| {
                self.values()[at] = Some(value);
                parcel.into_iter().for_each(|parcel| parcel.unpack(owned));
            }));
        }
        discard(waits);
        outcome
    }
}

impl Drop for Gather {
    fn drop(&mut self) {
        self.values().iter_mut().filter_map(Option::take).for_each(discard);
        self.waits.drain(..).for_each(discard);
    }
}

/// Drops what may be the last hold on an instance that nobody took. A panic must not unwind through
/// an activation, whose slot would stay claimed for good. The panic hook has reported it.
pub(super) fn discard(holder: impl Sized) {
    drop(catch_panic(|| drop(holder)));
}

#[cold]
fn begin_for_purpose(
    cx: Cx<'_>,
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
        _ if need.is_pinned() => cx.begin(id, purpose, owned),
        _ if cx.wiring.descriptor(id).yields() == Yields::PerPoint => {
            cx.begin(id, Some(&Arc::new(Purpose { point: Some(link.lookup_point(need)), driver: None })), owned)
        }
        _ => cx.begin(id, None, owned),
    }
}
