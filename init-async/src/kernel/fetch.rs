//! Lookups: from a question to the activations that answer it.

use std::{borrow::Cow, pin::Pin, sync::Arc};

use init_core::{Cardinality, ComponentId, Link, Need, Selector, TypeKey, Yields};

use super::{
    Core, Hot, RequestCore, Resolved, Wiring,
    begin::{Begun, Cx, NO_LINEAGE},
    frame,
    gather::{Gather, Purpose},
    resolved::mismatch,
};
use crate::error::Error;

/// An answer, or the wait for it. Only waiting allocates.
pub(crate) enum Fetch<T> {
    Now(T),
    Later(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>),
}

impl<T> Fetch<T> {
    /// The answer to a question that activates nothing.
    pub(crate) fn now(self) -> Result<T, Error> {
        match self {
            Self::Now(value) => Ok(value),
            Self::Later(_) => Err(mismatch::<T>()),
        }
    }

    #[inline]
    pub(crate) async fn finish(self) -> Result<T, Error> {
        match self {
            Self::Now(value) => Ok(value),
            Self::Later(wait) => wait.await,
        }
    }
}

pub(crate) type Take<T> = fn(&mut Resolved<'_>) -> Result<T, Error>;

/// A registry, and perhaps a request scope of it.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) core: Arc<Core>,
    pub(crate) scope: Option<Arc<RequestCore>>,
}

/// A borrowed [`Origin`].
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(crate) core: &'a Arc<Core>,
    pub(crate) scope: Option<&'a Arc<RequestCore>>,
}

impl Origin {
    #[inline]
    pub(crate) fn place(&self) -> Place<'_> {
        Place { core: &self.core, scope: self.scope.as_ref() }
    }
}

impl<'a> Place<'a> {
    #[inline]
    pub(super) fn cx(self, wiring: &'a Arc<Wiring>) -> Cx<'a> {
        Cx { core: self.core, wiring, scope: self.scope, lineage: &NO_LINEAGE, depth: frame::depth(), for_start: false }
    }

    /// The active singleton that answers a plain request for `T`, if it is known.
    #[inline]
    pub(crate) fn cached<T: ?Sized + 'static>(self) -> Option<Arc<T>> {
        self.core.hot.get(self.core.epoch())
    }

    /// Looks up at most one `T`.
    #[inline(never)]
    pub(crate) fn single<T: ?Sized + Send + Sync + 'static>(
        self,
        selector: &Selector,
        cardinality: Cardinality,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        let (epoch, wiring) = (self.core.epoch(), self.core.wiring());
        let hot = || selector.is_empty().then(|| self.core.hot.entry()).flatten();
        let need = || Need::of::<T>(cardinality).narrowed(selector.clone());
        match wiring.plan.sole_provider(TypeKey::of::<T>()).filter(|_| selector.is_empty()) {
            Some(id) => self.cx(&wiring).sole(id, epoch, hot, need),
            None => self.cx(&wiring).single(&wiring.plan.resolve(&need())?, None, epoch, hot, need),
        }
    }

    /// Resolves and gets all of `needs`, reporting every one that cannot be met.
    pub(crate) fn several<T: 'static>(self, needs: &[Need], take: Take<T>) -> Result<Fetch<T>, Error> {
        let wiring = self.core.wiring();
        let mut problems = Vec::new();
        let links: Vec<_> =
            needs.iter().filter_map(|need| wiring.plan.resolve(need).map_err(|it| problems.push(it)).ok()).collect();
        if problems.is_empty() {
            self.cx(&wiring).fetch((needs, &links), None, take)
        } else {
            Err(Error::from_problems(problems))
        }
    }
}

impl Cx<'_> {
    fn single<'h, T: ?Sized + Send + Sync + 'static>(
        self,
        link: &Link,
        purpose: Option<&Arc<Purpose>>,
        epoch: u64,
        hot: impl FnOnce() -> Option<&'h Hot<T>>,
        need: impl FnOnce() -> Need,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        match *link.targets() {
            [id] if purpose.is_none() && self.wiring.descriptor(id).yields() == Yields::One => {
                self.sole(id, epoch, hot, need)
            }
            _ => {
                let need = need();
                let take = take_single(&need);
                self.fetch((&[need], std::slice::from_ref(link)), purpose, take)
            }
        }
    }

    /// The common case of one ordinary component, with no list of anything.
    #[inline]
    fn sole<'h, T: ?Sized + Send + Sync + 'static>(
        self,
        id: ComponentId,
        epoch: u64,
        hot: impl FnOnce() -> Option<&'h Hot<T>>,
        need: impl FnOnce() -> Need,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        let begun = match self.begin(id, None, None)? {
            Begun::Ready(value) => match self.wiring.cast(id, value) {
                Ok(value) => {
                    if self.wiring.descriptor(id).scope().is_singleton()
                        && let Some(hot) = hot()
                    {
                        hot.fill(epoch, id, &value);
                    }
                    return Ok(Fetch::Now(Some(value)));
                }
                Err(back) => Begun::Ready(back.ok_or_else(mismatch::<T>)?),
            },
            waiting => waiting,
        };
        let (need, mut gather) = (need(), Gather::default());
        let take = take_single(&need);
        gather.push(begun);
        self.take(gather, (&[need], &[Link::to(id)]), None, take)
    }

    fn fetch<T: 'static>(
        self,
        asked: (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let mut gather = Gather::default();
        gather.begin(self, asked, purpose, None)?;
        self.take(gather, asked, purpose, take)
    }

    #[inline(never)]
    fn take<T: 'static>(
        self,
        mut gather: Gather,
        asked: (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        if gather.is_complete() {
            return take(&mut Resolved::for_lookup(self, asked, purpose, gather.values())).map(Fetch::Now);
        }
        let (cx, needs, links, purpose) = (self.to_owned(), asked.0.to_vec(), asked.1.to_vec(), purpose.cloned());
        Ok(Fetch::Later(Box::pin(async move {
            // A lookup owns nothing, so no records come.
            gather.complete(&mut Vec::new()).await?;
            take(&mut Resolved::for_lookup(cx.borrow(), (&needs, &links), purpose.as_ref(), gather.values()))
        })))
    }
}

fn take_single<T: ?Sized + 'static>(need: &Need) -> Take<Option<Arc<T>>> {
    if need.cardinality() == Cardinality::One { |it| it.optional(true) } else { |it| it.optional(false) }
}

/// A question to ask later, of whatever the wiring is then.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) origin: Origin,
    pub(super) need: Need,
    pub(super) via: Via,
    pub(super) purpose: Option<Arc<Purpose>>,
}

#[derive(Clone, Copy)]
pub(super) enum Via {
    Selector,
    /// A need of a component, which the plan has resolved for as long as the component keeps its code.
    Parameter {
        id: ComponentId,
        at: usize,
        token: usize,
    },
    Component(ComponentId),
}

impl Route {
    pub(crate) fn to_component(&self, id: ComponentId) -> Self {
        Self { via: Via::Component(id), ..self.clone() }
    }

    pub(crate) fn need(&self) -> &Need {
        &self.need
    }

    fn link<'w>(&self, wiring: &'w Wiring) -> Result<Cow<'w, Link>, Error> {
        match self.via {
            Via::Component(id) => return Ok(Cow::Owned(Link::to(id))),
            Via::Parameter { id, at, token } if wiring.descriptor(id).token() == token => {
                if let Some(link) = wiring.plan.links(id).get(at) {
                    return Ok(Cow::Borrowed(link));
                }
            }
            _ => {}
        }
        Ok(Cow::Owned(wiring.plan.resolve(&self.need)?))
    }

    fn direct(&self, cardinality: Cardinality) -> Need {
        self.need.clone().direct(cardinality)
    }

    #[inline(never)]
    pub(crate) fn single<T: ?Sized + Send + Sync + 'static>(
        &self,
        place: Place<'_>,
        cardinality: Cardinality,
        hot: &Hot<T>,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        let (epoch, wiring) = (place.core.epoch(), place.core.wiring());
        let link = self.link(&wiring)?;
        if link.targets().is_empty() && cardinality == Cardinality::One {
            wiring.plan.resolve(&self.direct(cardinality))?;
        }
        place.cx(&wiring).single(&link, self.purpose.as_ref(), epoch, || Some(hot), || self.direct(cardinality))
    }

    pub(crate) fn list<T: 'static>(&self, place: Place<'_>, take: Take<T>) -> Result<Fetch<T>, Error> {
        let wiring = place.core.wiring();
        let link = self.link(&wiring)?;
        place.cx(&wiring).fetch(
            (&[self.direct(Cardinality::All)], std::slice::from_ref(&link)),
            self.purpose.as_ref(),
            take,
        )
    }
}
