//! Lookups: from a question to the activations that answer it.

use std::{borrow::Cow, sync::Arc};

use init_core::{Cardinality, ComponentId, Link, Need};

use super::{
    Core, RequestCore, Resolved, Wiring,
    begin::{Cx, NO_LINEAGE},
    frame,
    gather::{Gather, Purpose},
    resolved::{Asked, mismatch},
};
use crate::{error::Error, rt::Boxed};

/// An answer, or the wait for it. Only waiting allocates.
pub(crate) enum Fetch<T> {
    Now(T),
    Later(Boxed<Result<T, Error>>),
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
        Cx { core: self.core, wiring, scope: self.scope, lineage: &NO_LINEAGE, for_start: false }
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
    pub(super) fn fetch<T: 'static>(
        &self,
        asked: (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let mut gather = Gather::default();
        gather.begin((self, frame::depth()), asked, purpose, None)?;
        self.take(gather, asked, purpose, take)
    }

    #[inline(never)]
    pub(super) fn take<T: 'static>(
        &self,
        mut gather: Gather,
        asked: (&[Need], &[Link]),
        purpose: Option<&Arc<Purpose>>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        if gather.is_complete() {
            let asked = Asked { cx: self, component: None, needs: asked.0, links: asked.1, purpose };
            return take(&mut Resolved::new(&asked, gather.values())).map(Fetch::Now);
        }
        let (cx, needs, links, purpose) = (self.owned(), asked.0.to_vec(), asked.1.to_vec(), purpose.cloned());
        Ok(Fetch::Later(Box::pin(async move {
            // A lookup owns nothing, so no records come.
            gather.complete(&mut Vec::new()).await?;
            let asked =
                Asked { cx: &cx.borrow(), component: None, needs: &needs, links: &links, purpose: purpose.as_ref() };
            take(&mut Resolved::new(&asked, gather.values()))
        })))
    }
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

    pub(super) fn link<'w>(&self, wiring: &'w Wiring) -> Result<Cow<'w, Link>, Error> {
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

    pub(super) fn direct(&self, cardinality: Cardinality) -> Need {
        self.need.clone().direct(cardinality)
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
