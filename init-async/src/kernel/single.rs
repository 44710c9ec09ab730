//! Lookups of at most one instance. They are the most frequent, so they need no list of anything,
//! and all but a thin layer is compiled once instead of once for each type.

use std::{
    any::Any,
    mem::ManuallyDrop,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use init_core::{Cardinality, ComponentId, Link, Need, Selector, TypeKey, Yields};

use super::{
    Core, FIRST_EPOCH, Fetch, Hot, Place, RequestCore, Route,
    begin::{Begun, Cx},
    fetch::Take,
    frame,
    gather::{Gather, Purpose},
    hot::Cell,
    ordinary::Otherwise,
    resolved::{Found, mismatch, mismatch_of},
};
use crate::{error::Error, rt::Boxed, value::Value};

/// The rest of a lookup whose instance is not at hand: it has to wait, it failed, or there is none.
pub(crate) type Rest = Boxed<Result<Option<Found>, Error>>;

/// What the [`Rest`] of a lookup gave, as a `T`.
pub(crate) fn optional<T: ?Sized + 'static>(found: Result<Option<Found>, Error>) -> Result<Option<Arc<T>>, Error> {
    match found? {
        Some(found) => Ok(Some(found.cast()?)),
        None => Ok(None),
    }
}

/// A lookup that fails if there is none, and calls `begin` when it is first polled.
///
/// Not an `async fn`, whose poll cannot be marked for inlining. The call would cost as much as a cached lookup.
#[inline(always)]
pub(crate) fn required<T: ?Sized, B: Fn() -> Result<Arc<T>, Rest>>(begin: B) -> Required<B> {
    Required { begin, rest: None }
}

pin_project_lite::pin_project! {
    // Not `Unpin`, so that no caller comes to rely on what an `async fn` would not give.
    #[project(!Unpin)]
    pub(crate) struct Required<B> {
        begin: B,
        rest: Option<Rest>,
    }
}

impl<T: ?Sized + 'static, B: Fn() -> Result<Arc<T>, Rest>> Future for Required<B> {
    type Output = Result<Arc<T>, Error>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let rest = match this.rest.take() {
            Some(rest) => rest,
            None => match (this.begin)() {
                Ok(value) => return Poll::Ready(Ok(value)),
                Err(rest) => rest,
            },
        };
        match go_on(rest, cx) {
            Ok(ended) => Poll::Ready(ended),
            Err(rest) => {
                *this.rest = Some(rest);
                Poll::Pending
            }
        }
    }
}

/// Gives `rest` back if it has to wait.
#[cold]
#[inline(never)]
fn go_on<T: ?Sized + 'static>(mut rest: Rest, cx: &mut Context<'_>) -> Result<Result<Arc<T>, Error>, Rest> {
    match rest.as_mut().poll(cx) {
        Poll::Ready(Ok(Some(found))) => Ok(found.cast()),
        Poll::Ready(Ok(None)) => Ok(Err(mismatch::<T>())),
        Poll::Ready(Err(error)) => Ok(Err(error)),
        Poll::Pending => Err(rest),
    }
}

#[cold]
pub(crate) fn failed(error: Error) -> Rest {
    rest(Err(error))
}

#[cold]
fn rest(fetch: Result<Fetch<Option<Found>>, Error>) -> Rest {
    match fetch {
        Ok(Fetch::Later(wait)) => wait,
        Ok(Fetch::Now(found)) => Box::pin(std::future::ready(Ok(found))),
        Err(error) => Box::pin(std::future::ready(Err(error))),
    }
}

struct Question<'a> {
    ty: &'a TypeKey,
    cardinality: Cardinality,
    selector: &'a Selector,
    /// The `Option<Arc<T>>` for an instance that is at hand.
    out: &'a mut dyn Any,
    /// Set if that is a singleton's, which can be cached.
    singleton: Option<ComponentId>,
}

impl Question<'_> {
    fn need(&self) -> Need {
        Need::new(Some(*self.ty), self.cardinality).narrowed(self.selector.clone())
    }

    fn take(&self) -> Take<Option<Found>> {
        if self.cardinality == Cardinality::One { |it| it.found::<Found>(true) } else { |it| it.found::<Found>(false) }
    }
}

/// Has `ask` answer a question about `T`, and offers a singleton to `hot`, which `epoch` was read for.
#[inline(always)]
fn answer<'h, T: ?Sized + 'static>(
    (cardinality, selector): (Cardinality, &Selector),
    ask: impl FnOnce(&mut Question<'_>) -> Result<(), Rest>,
    epoch: u64,
    hot: impl FnOnce() -> Option<&'h Hot<T>>,
) -> Result<Arc<T>, Rest> {
    let mut out = None::<Arc<T>>;
    let mut question = Question { ty: &TypeKey::of::<T>(), cardinality, selector, out: &mut out, singleton: None };
    ask(&mut question)?;
    let singleton = question.singleton;
    let Some(value) = out else { return Err(failed(mismatch::<T>())) };
    if let Some(id) = singleton
        && let Some(hot) = hot()
    {
        hot.fill(epoch, id, &value);
    }
    Ok(value)
}

impl Place<'_> {
    /// Looks up at most one `T`. An active singleton that has been asked for before takes no lock.
    #[inline(always)]
    pub(crate) fn single<T: ?Sized + Send + Sync + 'static>(
        self,
        selector: &Selector,
        cardinality: Cardinality,
    ) -> Result<Arc<T>, Rest> {
        if selector.is_empty()
            && let Some(value) = self.core.front.seat(TypeKey::of::<T>()).get(self.core.epoch())
        {
            return Ok(value);
        }
        std::hint::cold_path();
        Self::further(self.core, self.scope, selector, cardinality)
    }

    /// The rest of [`single`](Self::single). The place comes in parts, which the caller then need not store.
    #[inline(never)]
    fn further<T: ?Sized + Send + Sync + 'static>(
        core: &Arc<Core>,
        scope: Option<&Arc<RequestCore>>,
        selector: &Selector,
        cardinality: Cardinality,
    ) -> Result<Arc<T>, Rest> {
        let cell = if selector.is_empty() { core.hot.cell(const { &TypeKey::of::<T>() }) } else { None };
        let Some(cell @ Cell { make: Some(make), sole: Some(id), .. }) = cell.filter(|_| core.epoch() == FIRST_EPOCH)
        else {
            return Self::general(core, scope, selector, cardinality, cell);
        };
        let (place, mut out, mut otherwise) = (Place { core, scope }, None::<Arc<T>>, ManuallyDrop::new(None));
        match make(place, *id, &mut otherwise).map(|value| value.move_to(&mut out)) {
            Some(None) => {}
            other => {
                std::hint::cold_path();
                place.finish(cell, cardinality, other.flatten(), &mut otherwise, &mut out)?;
            }
        }
        out.ok_or_else(|| failed(mismatch::<T>()))
    }

    /// The same for all but an ordinary component.
    #[inline(never)]
    fn general<T: ?Sized + Send + Sync + 'static>(
        core: &Arc<Core>,
        scope: Option<&Arc<RequestCore>>,
        selector: &Selector,
        cardinality: Cardinality,
        cell: Option<&Cell>,
    ) -> Result<Arc<T>, Rest> {
        let (epoch, ty) = (core.epoch(), TypeKey::of::<T>());
        if let Some(value) = cell.and_then(|cell| cell.seat.get(epoch)) {
            return Ok(value);
        }
        let ask = |question: &mut Question<'_>| Place { core, scope }.ask(question, cell.and_then(|cell| cell.sole));
        answer((cardinality, selector), ask, epoch, || {
            let own = &cell?.seat;
            core.front.seat(ty).take().or_else(|| own.take())
        })
    }

    /// Goes on from a [`Make`](super::make::Make) that gave no value, or one that is not of the very type asked for.
    #[inline(never)]
    fn finish(
        self,
        cell: &Cell,
        cardinality: Cardinality,
        value: Option<Value>,
        otherwise: &mut Otherwise,
        out: &mut dyn Any,
    ) -> Result<(), Rest> {
        let question = &mut Question { ty: &cell.ty, cardinality, selector: &Selector::new(), out, singleton: None };
        let cx = self.cx(&self.core.first);
        match (cell.sole, value, otherwise.take()) {
            (Some(id), Some(value), _) => cx.convert(id, value, question),
            (Some(id), None, Some(begun)) => Err(cx.later(id, begun, question)),
            (sole, ..) => self.ask(question, sole),
        }
    }

    /// `sole` is what answers in the first wiring, if that is known.
    #[inline(never)]
    fn ask(self, question: &mut Question<'_>, sole: Option<ComponentId>) -> Result<(), Rest> {
        match (sole, self.core.unchanged_wiring()) {
            (Some(id), Some(wiring)) => self.cx(wiring).sole(id, question),
            _ => self.ask_plan(question),
        }
    }

    #[inline(never)]
    fn ask_plan(self, question: &mut Question<'_>) -> Result<(), Rest> {
        let (wiring, need) = (self.core.wiring(), question.need());
        let link = wiring.plan.resolve(&need).map_err(|problem| failed(problem.into()))?;
        self.cx(&wiring).linked(&link, None, question, || need)
    }
}

impl Route {
    #[inline(never)]
    pub(crate) fn single<T: ?Sized + Send + Sync + 'static>(
        &self,
        place: Place<'_>,
        cardinality: Cardinality,
        hot: &Hot<T>,
    ) -> Result<Arc<T>, Rest> {
        answer(
            (cardinality, self.need.selector()),
            |question| self.ask(place, question),
            place.core.epoch(),
            || Some(hot),
        )
    }

    fn ask(&self, place: Place<'_>, question: &mut Question<'_>) -> Result<(), Rest> {
        let (wiring, cardinality) = (place.core.wiring(), question.cardinality);
        let link = self.link(&wiring).map_err(failed)?;
        if link.targets().is_empty() && cardinality == Cardinality::One {
            wiring.plan.resolve(&self.direct(cardinality)).map_err(|problem| failed(problem.into()))?;
        }
        place.cx(&wiring).linked(&link, self.purpose.as_ref(), question, || self.direct(cardinality))
    }
}

impl Cx<'_> {
    fn linked(
        &self,
        link: &Link,
        purpose: Option<&Arc<Purpose>>,
        question: &mut Question<'_>,
        need: impl FnOnce() -> Need,
    ) -> Result<(), Rest> {
        match *link.targets() {
            [id] if purpose.is_none() && self.wiring.descriptor(id).yields() == Yields::One => self.sole(id, question),
            _ => Err(rest(self.fetch((&[need()], std::slice::from_ref(link)), purpose, question.take()))),
        }
    }

    /// The common case of one ordinary component.
    #[inline(always)]
    fn sole(&self, id: ComponentId, question: &mut Question<'_>) -> Result<(), Rest> {
        let recipe = self.wiring.recipes.of(id);
        let value = match self.begin_lookup(id, frame::depth(), None) {
            Ok(Begun::Ready(value)) => value,
            other => return Err(self.later(id, other, question)),
        };
        if recipe.scope.is_singleton() {
            question.singleton = Some(id);
        }
        value.move_to(question.out).map_or(Ok(()), |value| self.convert(id, value, question))
    }

    /// Answers with a value that is not of the very type asked for.
    #[inline(never)]
    fn convert(&self, id: ComponentId, value: Value, question: &mut Question<'_>) -> Result<(), Rest> {
        if value.members().is_some() {
            Err(self.later(id, Ok(Begun::Ready(value)), question))
        } else if value.cast_to(*question.ty, self.wiring.contracts(id), question.out) {
            Ok(())
        } else {
            Err(failed(mismatch_of(question.ty.name())))
        }
    }

    #[cold]
    fn later(&self, id: ComponentId, begun: Result<Begun, Error>, question: &Question<'_>) -> Rest {
        rest(begun.and_then(|begun| {
            let mut gather = Gather::default();
            gather.push(begun);
            self.take(gather, (&[question.need()], &[Link::to(id)]), None, question.take())
        }))
    }
}
