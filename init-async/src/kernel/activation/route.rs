//! The lookups of suppliers.

use std::{
    any::Any,
    borrow::Cow,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use init_core::{Cardinality, ComponentId, Descriptor, EdgeKind, Link, Need, Tag, Yields};
use smallvec::SmallVec;

use super::{
    Asker, Failure, Fetch, cache,
    lookup::{Take, Tried, fetch, fetch_one, question, try_one},
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Generation, Purpose, Question, Resolved, mismatch},
        host::Host,
        scope_manager::{OwnedPlace, Place},
    },
    rt::AtomicU64,
};

/// What a supplier holds: a question to ask later, of whatever the generation is then.
pub(crate) struct Route {
    /// Where the supplier came from.
    pub(crate) place: OwnedPlace,
    pub(crate) need: Need,
    via: Origin,
    purpose: Option<Arc<Purpose>>,
    /// Which singleton last answered, in one word: 32 bits of the generation's number, then its cache key.
    last_answer: AtomicU64,
}

/// A change may give the id of a removed component to another, so an id comes with its name.
enum Origin {
    Selector,
    /// A need of a component, which the plan has resolved for as long as the component keeps its code.
    Parameter {
        id: ComponentId,
        name: Tag,
        at: usize,
        token: usize,
    },
    Component(ComponentId, Tag),
}

impl Route {
    /// Takes a lazy need, and gives its targets as of now too.
    pub(crate) fn take<'a, T: ?Sized>(
        resolved: &mut Resolved<'a>,
    ) -> Result<(Self, &'a [ComponentId]), Error> {
        let (at, need, link) = resolved
            .next_need(EdgeKind::Lazy)
            .ok_or_else(mismatch::<T>)?;
        let parameter = |id| Origin::Parameter {
            id,
            at,
            name: resolved.generation.name(id).clone(),
            token: resolved.generation.descriptor(id).token(),
        };
        let via = resolved.question.asker.map_or(Origin::Selector, parameter);
        let place = Place::of(resolved).owned();
        let purpose = resolved.question.purpose.cloned();
        Ok((
            Self {
                place,
                need: need.clone(),
                via,
                purpose,
                last_answer: AtomicU64::new(0),
            },
            link.targets(),
        ))
    }

    pub(crate) fn to_component(&self, generation: &Generation, id: ComponentId) -> Self {
        let place = self.place.clone();
        let need = self.need.clone();
        let purpose = self.purpose.clone();
        Self {
            place,
            need,
            via: Origin::Component(id, generation.name(id).clone()),
            purpose,
            last_answer: AtomicU64::new(0),
        }
    }

    /// As [`Place::cached`].
    #[inline]
    pub(crate) fn cached<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        let generation = self.place.host().cached_generation();
        let last = self.last_answer.load(Relaxed);
        if last >> 32 == generation & u64::from(u32::MAX) {
            cache::get(generation, last as cache::Index)
        } else {
            None
        }
    }

    /// Looks up at most one `T` in `place`.
    pub(crate) fn one<T: ?Sized + 'static>(
        &self,
        place: Place<'_>,
        cardinality: Cardinality,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        let remember = |generation, id: ComponentId, instance: &Arc<T>| {
            let key = id.index() as cache::Index;
            cache::put(generation, key, instance);
            self.last_answer
                .store(generation << 32 | u64::from(key), Relaxed);
        };
        fetch_one(|out| self.try_one(place, cardinality, out), remember)
    }

    fn try_one(
        &self,
        place: Place<'_>,
        cardinality: Cardinality,
        out: &mut dyn Any,
    ) -> Result<Tried, Failure> {
        let generation = place.generation();
        let need = self.need.clone().direct(cardinality);
        let link = self.link(&generation)?;
        if link.targets().is_empty() && cardinality == Cardinality::One {
            generation.plan.resolve(&need).map_err(Error::from)?;
        }
        let asker = Asker::new(place, &generation);
        try_one(&asker, &question(&need, &link, self.purpose.as_ref()), out)
    }

    pub(crate) fn list<T: 'static>(
        &self,
        place: Place<'_>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let generation = place.generation();
        let need = self.need.clone().direct(Cardinality::All);
        fetch(
            Asker::new(place, &generation),
            question(&need, &*self.link(&generation)?, self.purpose.as_ref()),
            take,
        )
    }

    /// Gets what each of `routes` leads to, in the way that the need at the same position asks for it.
    pub(crate) fn all<T: 'static>(
        routes: &[Self],
        needs: &[Need],
        place: Place<'_>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let generation = place.generation();
        let mut links = SmallVec::<[Link; 4]>::new();
        for route in routes {
            links.push(route.link(&generation)?.into_owned());
        }
        let question = Question {
            asker: None,
            needs,
            links: &links,
            purpose: routes.first().and_then(|route| route.purpose.as_ref()),
        };
        fetch(Asker::new(place, &generation), question, take)
    }

    /// The one ordinary component that would answer.
    pub(crate) fn sole_target(&self) -> Option<Arc<Descriptor>> {
        let generation = self.place.get().generation();
        let &[id] = self.link(&generation).ok()?.targets() else {
            return None;
        };
        Some(generation.component(id).descriptor.clone()).filter(|it| it.yields() == Yields::One)
    }

    fn link<'g>(&self, generation: &'g Generation) -> Result<Cow<'g, Link>, Error> {
        let is_there = |id: ComponentId, name: &Tag| {
            id.index() < generation.plan.ids().len()
                && generation.name(id) == name
                && !generation.plan.has_removed(id)
        };
        let planned = match &self.via {
            Origin::Component(id, name) if is_there(*id, name) => Some(Cow::Owned(Link::to(*id))),
            Origin::Component(_, name) => {
                let id = generation
                    .plan
                    .find(name.as_str())
                    .ok_or_else(|| absent(self.place.host(), name))?;
                Some(Cow::Owned(Link::to(id)))
            }
            Origin::Parameter {
                id,
                name,
                at,
                token,
            } if is_there(*id, name) && generation.descriptor(*id).token() == *token => {
                generation.component(*id).links.get(*at).map(Cow::Borrowed)
            }
            _ => None,
        };
        planned.map_or_else(|| Ok(Cow::Owned(generation.plan.resolve(&self.need)?)), Ok)
    }
}

/// The error of a supplier whose component is not in the generation that asks.
fn absent(host: &Host, name: &Tag) -> Error {
    if host.generation().plan.find(name.as_str()).is_some() {
        let message = "the supplier is for a component that was added after this request had begun";
        return Error::new(ErrorKind::Missing, message);
    }
    Error::about(
        ErrorKind::Stopped,
        name,
        format!("`{name}` is no longer available: a change has removed it"),
    )
}
