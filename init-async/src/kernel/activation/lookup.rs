//! Lookups: from a question to the activations that answer it.
//!
//! A lookup resolves what was asked for under one generation, has its request admit it, and gathers the targets just as
//! an activation gathers its inputs. [`ask`] awaits what is not there yet, and asks again if a change came between.

use std::{
    any::Any,
    future::poll_fn,
    slice,
    sync::Arc,
    task::{Context, Poll},
};

use init_core::{Cardinality, ComponentId, EdgeKind, Link, Need, Selector, Yields};
use smallvec::SmallVec;

use super::{
    Activated, Asker, Demand, Dependent, Failure, Inputs, activate, cache, waiting::Waiter,
};
use crate::{
    error::Error,
    kernel::{
        generation::{Purpose, Question, Resolved, mismatch},
        host::{Actor, Host, Ledger},
        scope_manager::{Place, Site},
    },
};

/// What one try of a lookup comes to. Only waiting allocates.
pub(crate) enum Fetch<T> {
    Now(T),
    Later(Box<Unanswered>, Take<T>),
    /// A change has come between, so the generation with this number cannot answer.
    Overtaken(u64),
}

impl<T> Fetch<T> {
    /// The answer to a question that activates nothing.
    pub(crate) fn now(self) -> Result<T, Error> {
        match self {
            Self::Now(value) => Ok(value),
            Self::Later(..) | Self::Overtaken(_) => Err(mismatch::<T>()),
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
        let generation = match fetch()? {
            Fetch::Now(value) => return Ok(value),
            Fetch::Later(mut lookup, take) => match poll_fn(|cx| lookup.poll(cx)).await {
                Ok(()) => return take(&mut lookup.resolved()),
                Err(Failure::Overtaken(generation)) => generation,
                Err(failure) => return Err(failure.into_error()),
            },
            Fetch::Overtaken(generation) => generation,
        };
        if !Box::pin(is_worth_asking_again(host, generation, &mut tried)).await {
            return Err(Failure::Overtaken(generation).into_error());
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
        let site = asker.site();
        Box::new(Self {
            site,
            logs_all: asker.logs_all,
            needs: copy(needs),
            links: copy(links),
            purpose: purpose.cloned(),
            inputs,
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let asker = Asker::resumed(&self.site, false, self.logs_all);
        // The future may change hands between two polls, so who waits is asked each time.
        let waiter = match asker.host.actor() {
            Some(Actor::Provider(id)) => Some(Waiter::Provider(id)),
            Some(Actor::Hook(id)) => id.map(Waiter::Hook),
            _ => None,
        };
        self.inputs.poll(&asker, waiter, cx)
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

impl Asker<'_> {
    /// Activates a component that nobody is waiting to be given.
    pub(crate) async fn activate(self, id: ComponentId) -> Result<(), Error> {
        let mut inputs = Inputs::new(Dependent::Lookup);
        inputs
            .add(&self, self.generation.component(id), None)
            .map_err(Failure::into_error)?;
        poll_fn(|cx| inputs.poll(&self, None, cx))
            .await
            .map_err(Failure::into_error)
    }
}

/// Makes the answer out of the values.
pub(super) type Take<T> = fn(&mut Resolved<'_>) -> Result<T, Error>;

impl<T> Fetch<T> {
    fn failed(failure: Failure) -> Result<Self, Error> {
        match failure {
            Failure::Overtaken(generation) => Ok(Self::Overtaken(generation)),
            failure => Err(failure.into_error()),
        }
    }
}

/// Has the request or scheduled run that asks note what it is about to use.
#[inline]
fn admit(asker: &Asker<'_>, targets: &[ComponentId]) -> Result<(), Failure> {
    if asker.place.admit(asker.generation, targets) {
        Ok(())
    } else {
        Err(Failure::Overtaken(asker.generation.number))
    }
}

pub(super) fn fetch<T: 'static>(
    asker: Asker<'_>,
    question: Question<'_>,
    take: Take<T>,
) -> Result<Fetch<T>, Error> {
    let mut inputs = Inputs::new(Dependent::Lookup);
    match gather(&asker, &question, &mut inputs) {
        Ok(()) => answer(asker, question, inputs, take),
        Err(failure) => Fetch::failed(failure),
    }
}

fn gather(asker: &Asker<'_>, question: &Question<'_>, inputs: &mut Inputs) -> Result<(), Failure> {
    for (need, link) in question.needs.iter().zip(question.links) {
        if need.edge_kind() != EdgeKind::Lazy {
            admit(asker, link.targets())?;
        }
    }
    inputs.gather(asker, question.needs, question.links, question.purpose)
}

fn answer<T>(
    asker: Asker<'_>,
    question: Question<'_>,
    mut inputs: Inputs,
    take: Take<T>,
) -> Result<Fetch<T>, Error> {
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

/// What one try of a lookup of at most one instance comes to, with the instance's type erased.
pub(super) enum Tried {
    /// The instance, if there is one, has been put where the caller wanted it.
    Answered,
    /// The same, and it is the singleton of this component. Under the generation with this number it is the answer again.
    Singleton(u64, ComponentId),
    Later(Box<Unanswered>),
}

/// As [`fetch`], for one need of at most one `T`. `out` is an `Option<Arc<T>>`.
///
/// An instance that is the answer as it stands goes straight there. Only a contract, a factory's instances or a wait
/// need [`Inputs`].
#[inline]
pub(super) fn try_one(
    asker: &Asker<'_>,
    question: &Question<'_>,
    out: &mut dyn Any,
) -> Result<Tried, Failure> {
    let targets = question.links[0].targets();
    let component = match targets {
        &[id] if question.purpose.is_none() => Some(asker.generation.component(id)),
        _ => None,
    };
    let Some(component) = component.filter(|it| it.descriptor.yields() == Yields::One) else {
        return answer_one(asker, question, None, out);
    };
    admit(asker, targets)?;
    let demand = Demand {
        dependent: Dependent::Lookup,
        purpose: None,
        siblings: None,
        owned: &mut Vec::new(),
    };
    let activated = match activate(asker, component, demand)? {
        Activated::Instance(value) => value.move_to(out).map(Activated::Instance),
        waiting => Some(waiting),
    };
    if activated.is_some()
        && let later @ Tried::Later(_) = answer_one(asker, question, activated, out)?
    {
        return Ok(later);
    }
    let is_lasting = !asker.place.is_request() && component.descriptor.scope().is_singleton();
    Ok(if is_lasting {
        Tried::Singleton(asker.generation.number, component.id)
    } else {
        Tried::Answered
    })
}

/// Answers through [`Inputs`]: from what has been `activated` already, or else from all the targets.
fn answer_one(
    asker: &Asker<'_>,
    question: &Question<'_>,
    activated: Option<Activated>,
    out: &mut dyn Any,
) -> Result<Tried, Failure> {
    let mut inputs = Inputs::new(Dependent::Lookup);
    match activated {
        Some(activated) => inputs.push(asker, activated),
        None => gather(asker, question, &mut inputs)?,
    }
    if !inputs.are_ready() {
        return Ok(Tried::Later(Unanswered::new(*asker, *question, inputs)));
    }
    let need = &question.needs[0];
    let ty = need.type_key().ok_or_else(mismatch::<dyn Any>)?;
    let place = asker.place.erased();
    let mut resolved = Resolved::new(asker.generation, *question, place, &mut inputs.values);
    resolved.take_into(ty, need.cardinality() == Cardinality::One, out)?;
    Ok(Tried::Answered)
}

/// Gives the type back to what `try_one` has erased, and calls `remember` with a singleton.
#[inline]
pub(super) fn fetch_one<T: ?Sized + 'static>(
    try_one: impl FnOnce(&mut dyn Any) -> Result<Tried, Failure>,
    remember: impl FnOnce(u64, ComponentId, &Arc<T>),
) -> Result<Fetch<Option<Arc<T>>>, Error> {
    let take: Take<_> = |resolved| {
        let is_required = resolved.question.needs[0].cardinality() == Cardinality::One;
        resolved.optional(is_required)
    };
    let mut found = None::<Arc<T>>;
    match try_one(&mut found) {
        Ok(Tried::Answered) => {}
        Ok(Tried::Singleton(generation, id)) => {
            if let Some(instance) = &found {
                remember(generation, id, instance);
            }
        }
        Ok(Tried::Later(lookup)) => return Ok(Fetch::Later(lookup, take)),
        Err(failure) => return Fetch::failed(failure),
    }
    Ok(Fetch::Now(found))
}

pub(super) fn question<'a>(
    need: &'a Need,
    link: &'a Link,
    purpose: Option<&'a Arc<Purpose>>,
) -> Question<'a> {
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
        let narrowed;
        let need = match cardinality {
            Cardinality::One if selector.is_empty() => const { &Need::of::<T>(Cardinality::One) },
            _ => {
                narrowed = Need::of::<T>(cardinality).narrowed(selector.clone());
                &narrowed
            }
        };
        let remember = |generation, _, instance: &Arc<T>| {
            if selector.is_empty() {
                cache::put(generation, cache::BY_TYPE, instance);
            }
        };
        fetch_one(|out| self.try_one(need, out), remember)
    }

    fn try_one(self, need: &Need, out: &mut dyn Any) -> Result<Tried, Failure> {
        let generation = self.generation();
        let link = generation.plan.resolve(need).map_err(Error::from)?;
        let asker = Asker::new(self, &generation);
        try_one(&asker, &question(need, &link, None), out)
    }

    /// Has one component made, for nobody.
    pub(super) fn component(self, id: ComponentId) -> Result<Fetch<()>, Error> {
        let generation = self.generation();
        let need = Need::new(None, Cardinality::All);
        let link = Link::to(id);
        fetch(
            Asker::new(self, &generation),
            question(&need, &link, None),
            |_| Ok(()),
        )
    }

    /// Resolves and gets all of `needs`, reporting every one that cannot be met.
    pub(crate) fn several<T: 'static>(
        self,
        needs: &[Need],
        take: Take<T>,
    ) -> Result<Fetch<T>, Error> {
        let generation = self.generation();
        let mut problems = Vec::new();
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
