//! Lookups: from a question to the activations that answer it.

use std::{
    borrow::Cow,
    future::poll_fn,
    slice,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use init_core::{
    Cardinality, ComponentId, Descriptor, EdgeKind, Link, Need, Selector, Tag, Yields,
};
use smallvec::SmallVec;

use super::{Asker, Inputs, cache};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Generation, Purpose, Question, Resolved, mismatch},
        host::{Host, Ledger},
        scope_manager::{OwnedPlace, Place, Site},
    },
    rt::AtomicU64,
};

/// An answer, or the wait for it. Only waiting allocates.
pub(crate) enum Fetch<T> {
    Now(T),
    Later(Box<Unanswered>, Take<T>),
}

impl<T> Fetch<T> {
    /// The answer to a question that activates nothing.
    pub(crate) fn now(self) -> Result<T, Error> {
        match self {
            Self::Now(value) => Ok(value),
            Self::Later(..) => Err(mismatch::<T>()),
        }
    }
}

/// Gives the answer of the lookup that `fetch` makes. One that a change has overtaken is made again, after any pause.
pub(crate) async fn ask<T>(
    host: &Host,
    fetch: impl Fn() -> Result<Fetch<T>, Error>,
) -> Result<T, Error> {
    let mut tried = None;
    loop {
        let error = match fetch() {
            Ok(Fetch::Now(value)) => return Ok(value),
            Ok(Fetch::Later(mut lookup, take)) => match poll_fn(|cx| lookup.poll(cx)).await {
                Ok(()) => return take(&mut lookup.resolved()),
                Err(error) => error,
            },
            Err(error) => error,
        };
        let Some(generation) = error.outdated_generation() else {
            return Err(error);
        };
        if !Box::pin(is_worth_asking_again(host, generation, &mut tried)).await {
            return Err(error);
        }
    }
}

/// For a lookup that `generation` could not answer. `tried` has the generation and the epoch of the last such failure.
async fn is_worth_asking_again(
    host: &Host,
    generation: u64,
    tried: &mut Option<(u64, u64)>,
) -> bool {
    let must_wait = |ledger: &Ledger| {
        ledger
            .pause
            .as_ref()
            .is_some_and(|pause| !pause.waits_for(host.actor()))
    };
    let (epoch, is_paused) = {
        let ledger = host.changes.lock();
        (ledger.epoch, must_wait(&ledger))
    };
    let last = tried.replace((generation, epoch));
    let is_news = last != *tried;
    // Another generation may be able to answer in spite of the pause.
    if !is_paused || (is_news && generation != host.generation().number) {
        return is_news;
    }
    host.changes
        .until(|ledger| ledger.epoch != epoch || !must_wait(ledger))
        .await;
    true
}

/// A lookup that waits.
pub(crate) struct Unanswered {
    site: Site,
    logs_all: bool,
    needs: SmallVec<[Need; 1]>,
    links: SmallVec<[Link; 1]>,
    purpose: Option<Arc<Purpose>>,
    inputs: Inputs,
}

/// Nearly all lookups have one need.
fn copy<T: Clone>(all: &[T]) -> SmallVec<[T; 1]> {
    if let [only] = all {
        [only.clone()].into()
    } else {
        all.into()
    }
}

impl Unanswered {
    fn new(
        asker: Asker<'_>,
        Question {
            needs,
            links,
            purpose,
            ..
        }: Question<'_>,
        inputs: Inputs,
    ) -> Box<Self> {
        let site = Site::new(asker.place, asker.generation);
        Box::new(Self {
            site,
            logs_all: asker.logs_all,
            needs: copy(needs),
            links: copy(links),
            purpose: purpose.cloned(),
            inputs,
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        // The future may change hands between two polls, so who waits is asked each time.
        let asker = Asker::resumed(&self.site, false, self.logs_all);
        self.inputs.poll(&asker, asker.host.waiter(), cx)
    }

    fn resolved(&mut self) -> Resolved<'_> {
        let question = Question {
            asker: None,
            needs: &self.needs,
            links: &self.links,
            purpose: self.purpose.as_ref(),
        };
        Resolved::new(
            self.site.generation(),
            question,
            self.site.place().erased(),
            &mut self.inputs.values,
        )
    }
}

impl<'a> Asker<'a> {
    pub(crate) fn for_start(place: Place<'a>, generation: &'a Arc<Generation>) -> Self {
        Self {
            for_start: true,
            ..Self::new(place, generation)
        }
    }

    /// Activates a component that nobody is waiting to be given.
    pub(crate) async fn activate(self, id: ComponentId) -> Result<(), Error> {
        let mut inputs = Inputs::of_lookup();
        inputs.add(&self, self.generation.component(id), None)?;
        poll_fn(|cx| inputs.poll(&self, None, cx)).await
    }
}

/// Makes the answer out of the values.
type Take<T> = fn(&mut Resolved<'_>) -> Result<T, Error>;

#[inline]
fn fetch<T: 'static>(
    asker: Asker<'_>,
    question: Question<'_>,
    take: Take<T>,
) -> Result<Fetch<T>, Error> {
    if let Some(request) = asker.place.user() {
        for (need, link) in question.needs.iter().zip(question.links) {
            if need.edge_kind() != EdgeKind::Lazy {
                request.admit(asker.generation, link.targets())?;
            }
        }
    }
    let mut inputs = Inputs::of_lookup();
    inputs.gather(&asker, question.needs, question.links, question.purpose)?;
    if inputs.are_ready() {
        let mut resolved = Resolved::new(
            asker.generation,
            question,
            asker.place.erased(),
            &mut inputs.values,
        );
        return take(&mut resolved).map(Fetch::Now);
    }
    Ok(Fetch::Later(Unanswered::new(asker, question, inputs), take))
}

/// Fetches at most one `T`, and calls `remember` if that is a singleton, which will be the answer again.
#[inline]
fn fetch_one<T: ?Sized + 'static>(
    asker: Asker<'_>,
    question: Question<'_>,
    remember: impl FnOnce(ComponentId, &Arc<T>),
) -> Result<Fetch<Option<Arc<T>>>, Error> {
    let fetched = fetch(asker, question, |resolved| {
        let is_required = resolved.question.needs[0].cardinality() == Cardinality::One;
        resolved.optional(is_required)
    })?;
    if let (Fetch::Now(Some(instance)), &[id], None) =
        (&fetched, question.links[0].targets(), question.purpose)
        && !asker.place.is_request()
        && let descriptor = asker.generation.descriptor(id)
        && descriptor.scope().is_singleton()
        && descriptor.yields() == Yields::One
    {
        remember(id, instance);
    }
    Ok(fetched)
}

fn lookup<'a>(need: &'a Need, link: &'a Link, purpose: Option<&'a Arc<Purpose>>) -> Question<'a> {
    Question {
        asker: None,
        needs: slice::from_ref(need),
        links: slice::from_ref(link),
        purpose,
    }
}

impl Place<'_> {
    /// The active singleton that answers, if this thread has asked for it before. A request must be admitted instead.
    #[inline]
    pub(crate) fn cached<T: ?Sized + 'static>(self, selector: &Selector) -> Option<Arc<T>> {
        if selector.is_empty() && !self.is_request() {
            cache::get(self.host().cached_generation(), cache::BY_TYPE)
        } else {
            None
        }
    }

    /// Looks up at most one `T`.
    pub(crate) fn one<T: ?Sized + 'static>(
        self,
        selector: &Selector,
        cardinality: Cardinality,
    ) -> Result<Fetch<Option<Arc<T>>>, Error> {
        let (generation, mut need) = (self.generation(), Need::of::<T>(cardinality));
        if !selector.is_empty() {
            need = need.narrowed(selector.clone());
        }
        let link = generation.plan.resolve(&need)?;
        fetch_one(
            Asker::new(self, &generation),
            lookup(&need, &link, None),
            |_, instance| {
                if selector.is_empty() {
                    cache::put(generation.number, cache::BY_TYPE, instance);
                }
            },
        )
    }

    /// Has one component made, for nobody.
    pub(super) fn component(self, id: ComponentId) -> Result<Fetch<()>, Error> {
        let (generation, need, link) = (
            self.generation(),
            Need::new(None, Cardinality::All),
            Link::to(id),
        );
        fetch(
            Asker::new(self, &generation),
            lookup(&need, &link, None),
            |_| Ok(()),
        )
    }

    /// Resolves and gets all of `needs`, reporting every one that cannot be met.
    pub(crate) fn several<T: 'static>(
        self,
        needs: &[Need],
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let (generation, mut problems) = (self.generation(), Vec::new());
        let resolve = |need| {
            generation
                .plan
                .resolve(need)
                .map_err(|problem| problems.push(problem))
                .ok()
        };
        let links: Vec<_> = needs.iter().filter_map(resolve).collect();
        if !problems.is_empty() {
            return Err(Error::from_problems(problems));
        }
        fetch(
            Asker::new(self, &generation),
            Question {
                asker: None,
                needs,
                links: &links,
                purpose: None,
            },
            take,
        )
    }
}

/// What a supplier holds: a question to ask later, of whatever the generation is then.
pub(crate) struct Route {
    /// Where the supplier came from.
    pub(crate) place: OwnedPlace,
    pub(crate) need: Need,
    via: Via,
    purpose: Option<Arc<Purpose>>,
    /// Which singleton last answered, in one word: 32 bits of the generation's number, then its cache key.
    last_answer: AtomicU64,
}

/// A change may give the id of a removed component to another, so an id comes with its name.
enum Via {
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
        let parameter = |id| Via::Parameter {
            id,
            at,
            name: resolved.generation.name(id).clone(),
            token: resolved.generation.descriptor(id).token(),
        };
        let via = resolved.question.asker.map_or(Via::Selector, parameter);
        let (place, purpose) = (
            Place::of(resolved).owned(),
            resolved.question.purpose.cloned(),
        );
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
        let (place, need, purpose) = (self.place.clone(), self.need.clone(), self.purpose.clone());
        Self {
            place,
            need,
            via: Via::Component(id, generation.name(id).clone()),
            purpose,
            last_answer: AtomicU64::new(0),
        }
    }

    /// As [`Place::cached`].
    #[inline]
    pub(crate) fn cached<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        let (generation, last) = (
            self.place.host().cached_generation(),
            self.last_answer.load(Relaxed),
        );
        if last >> 32 == generation & u64::from(u32::MAX) {
            cache::get(generation, last as cache::Key)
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
        let (generation, need) = (place.generation(), self.need.clone().direct(cardinality));
        let link = self.link(&generation)?;
        if link.targets().is_empty() && cardinality == Cardinality::One {
            generation.plan.resolve(&need)?;
        }
        fetch_one(
            Asker::new(place, &generation),
            lookup(&need, &link, self.purpose.as_ref()),
            |id, instance| {
                let key = id.index() as cache::Key;
                cache::put(generation.number, key, instance);
                self.last_answer
                    .store(generation.number << 32 | u64::from(key), Relaxed);
            },
        )
    }

    pub(crate) fn list<T: 'static>(
        &self,
        place: Place<'_>,
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let (generation, need) = (
            place.generation(),
            self.need.clone().direct(Cardinality::All),
        );
        fetch(
            Asker::new(place, &generation),
            lookup(&need, &*self.link(&generation)?, self.purpose.as_ref()),
            take,
        )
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
            Via::Component(id, name) if is_there(*id, name) => Some(Cow::Owned(Link::to(*id))),
            Via::Component(_, name) => {
                let id = generation
                    .plan
                    .find(name.as_str())
                    .ok_or_else(|| absent(self.place.host(), name))?;
                Some(Cow::Owned(Link::to(id)))
            }
            Via::Parameter {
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
