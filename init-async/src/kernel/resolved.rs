use std::{
    any::{Any, type_name},
    fmt,
    sync::Arc,
};

use init_core::{
    ComponentId, Descriptor, EdgeKind, InjectionPoint, Link, Names, Need, Problem, ProblemKind, Selector, Tag, TypeKey,
    nearest,
};

use super::{Origin, Route, begin::Cx, fetch::Via, gather::Purpose, recipe::Recipe};
use crate::{
    error::{Error, ErrorKind},
    value::{Contracts, Member, Value},
};

/// The dependencies of one call, all ready, for [`Dependency::take`](crate::Dependency::take) to
/// take in the order that they were declared.
pub struct Resolved<'a> {
    asker: Asker<'a>,
    next: usize,
    /// How many of the first needs are known to be direct and to have one target each.
    singles: usize,
    /// How many of the values belong to the needs before `next`. Their places are empty.
    taken: usize,
    values: &'a mut [Option<Value>],
}

#[derive(Clone, Copy)]
enum Asker<'a> {
    /// The rest is looked up if it is wanted, which it seldom is.
    Ordinary(&'a Cx<'a>, &'a Recipe),
    Any(&'a Asked<'a>),
}

/// What is asked for, where, and why.
#[derive(Clone, Copy)]
pub(super) struct Asked<'a> {
    pub(super) cx: &'a Cx<'a>,
    /// `None` for a lookup.
    pub(super) component: Option<&'a Recipe>,
    pub(super) needs: &'a [Need],
    pub(super) links: &'a [Link],
    pub(super) purpose: Option<&'a Arc<Purpose>>,
}

impl<'a> Asked<'a> {
    /// What a component needs.
    pub(super) fn by(cx: &'a Cx<'a>, recipe: &'a Recipe, purpose: Option<&'a Arc<Purpose>>) -> Self {
        let (needs, links) = (cx.wiring.descriptor(recipe.id).needs(), cx.wiring.plan.links(recipe.id));
        Self { cx, component: Some(recipe), needs, links, purpose }
    }
}

/// An instance, with where it came from.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) descriptor: Arc<Descriptor>,
    pub(crate) contracts: Contracts,
    pub(crate) member: Member,
}

impl Found {
    pub(crate) fn name(&self) -> &Tag {
        self.member.name.as_ref().unwrap_or(self.descriptor.key())
    }

    pub(crate) fn cast<T: ?Sized + 'static>(&self) -> Result<Arc<T>, Error> {
        self.member.value.clone().cast(&self.contracts).ok_or_else(mismatch::<T>)
    }
}

impl<'a> Resolved<'a> {
    #[inline(always)]
    pub(super) fn for_ordinary(cx: &'a Cx<'a>, recipe: &'a Recipe, values: &'a mut [Option<Value>]) -> Self {
        Self { asker: Asker::Ordinary(cx, recipe), next: 0, taken: 0, singles: recipe.singles.into(), values }
    }

    pub(super) fn new(asked: &'a Asked<'a>, values: &'a mut [Option<Value>]) -> Self {
        let singles = asked.component.map_or(0, |recipe| recipe.singles.into());
        Self { asker: Asker::Any(asked), next: 0, taken: 0, singles, values }
    }

    fn asked(&self) -> Asked<'a> {
        match self.asker {
            Asker::Ordinary(cx, recipe) => Asked::by(cx, recipe, None),
            Asker::Any(asked) => *asked,
        }
    }

    fn cx(&self) -> &'a Cx<'a> {
        match self.asker {
            Asker::Ordinary(cx, _) => cx,
            Asker::Any(asked) => asked.cx,
        }
    }

    fn next_need(&mut self, edge: EdgeKind, wanted: &str) -> Result<(&'a Need, &'a Link), Error> {
        let Asked { needs, links, .. } = self.asked();
        let next = needs.get(self.next).zip(links.get(self.next));
        self.next += 1;
        next.filter(|(need, _)| need.edge_kind() == edge).ok_or_else(|| mismatch_of(wanted))
    }

    /// Takes a need for at most one `T`.
    #[inline(always)]
    pub(crate) fn optional<T: ?Sized + 'static>(&mut self, required: bool) -> Result<Option<Arc<T>>, Error> {
        let mut out = None::<Arc<T>>;
        if !self.move_next(&mut out) {
            self.convert(TypeKey::of::<T>(), required, &mut out)?;
        }
        Ok(out)
    }

    /// Takes the next need if its one value is of the very type that `out` is for.
    #[inline(always)]
    fn move_next(&mut self, out: &mut dyn Any) -> bool {
        if self.next < self.singles
            && let Some(place) = self.values.get_mut(self.taken)
            && let Some(value) = place.take()
        {
            match value.move_to(out) {
                None => {
                    (self.next, self.taken) = (self.next + 1, self.taken + 1);
                    return true;
                }
                // Forgotten, since the place is empty, which the compiler cannot know.
                back => std::mem::forget(std::mem::replace(place, back)),
            }
        }
        false
    }

    #[inline(always)]
    pub(crate) fn one<T: ?Sized + 'static>(&mut self) -> Result<Arc<T>, Error> {
        self.optional(true)?.ok_or_else(mismatch::<T>)
    }

    /// Whether every value has been taken.
    #[inline(always)]
    pub(super) fn is_spent(&self) -> bool {
        self.taken == self.values.len()
    }

    /// The rest of [`optional`](Self::optional): contracts, factories and lookups.
    #[inline(never)]
    fn convert(&mut self, ty: TypeKey, required: bool, out: &mut dyn Any) -> Result<(), Error> {
        let (need, link) = self.next_need(EdgeKind::Direct, ty.name())?;
        let converted = if let (&[id], Some(first)) = (link.targets(), self.values.get_mut(self.taken))
            && let Some(value) = first.take_if(|value| value.members().is_none())
        {
            self.taken += 1;
            value.cast_to(ty, self.cx().wiring.contracts(id), out)
        } else {
            let found = self.single(need, link, required)?;
            found.is_none_or(|found| found.member.value.cast_to(ty, &found.contracts, out))
        };
        if converted { Ok(()) } else { Err(mismatch_of(ty.name())) }
    }

    pub(crate) fn found<T: ?Sized>(&mut self, required: bool) -> Result<Option<Found>, Error> {
        let (need, link) = self.next_need(EdgeKind::Direct, type_name::<T>())?;
        self.single(need, link, required)
    }

    pub(crate) fn all_found<T: ?Sized>(&mut self) -> Result<Vec<Found>, Error> {
        let (need, link) = self.next_need(EdgeKind::Direct, type_name::<T>())?;
        Ok(self.sift(need, link).0)
    }

    /// What the need accepts of its targets' values, and the names of what it turns down.
    fn sift(&mut self, need: &Need, link: &Link) -> (Vec<Found>, Vec<Tag>) {
        let wiring = self.cx().wiring;
        let (mut accepted, mut refused) = (Vec::new(), Vec::new());
        for (&id, value) in link.targets().iter().zip(&mut self.values[self.taken..]) {
            self.taken += 1;
            let found = |member| Found {
                descriptor: wiring.plan.descriptor(id).clone(),
                contracts: wiring.contracts(id).clone(),
                member,
            };
            match value.take() {
                Some(ref value) if let Some(members) = value.members() => {
                    for member in members {
                        let mut tags = Vec::new();
                        for list in [member.name.as_slice(), &member.tags] {
                            for tag in list {
                                tags.push(tag);
                            }
                        }
                        if member.name.is_none()
                            || need.is_pinned()
                            || wiring.plan.accepts(link.selector(need), id, &tags)
                        {
                            accepted.push(found(member.clone()));
                        } else {
                            for &tag in &tags {
                                refused.push(tag.clone());
                            }
                        }
                    }
                }
                Some(value) => accepted.push(found(Member { name: None, tags: Vec::new(), value })),
                None => {}
            }
        }
        (accepted, refused)
    }

    /// Settles what planning could not: how many instances factories gave for a single value.
    #[inline(never)]
    fn single(&mut self, need: &Need, link: &Link, required: bool) -> Result<Option<Found>, Error> {
        let (mut accepted, refused) = self.sift(need, link);
        if accepted.len() > 1
            && let Some(key) = self.driver_key()
            && accepted.iter().any(|found| found.name() == key)
        {
            accepted.retain(|found| found.name() == key);
        }
        if accepted.len() == 1 || (accepted.is_empty() && !required) {
            return Ok(accepted.pop());
        }
        let selector = link.selector(need);
        let wanted = need.type_key().map(Selector::from).unwrap_or_default().and(selector.clone());
        let mut problem = if accepted.is_empty() {
            Problem::new(ProblemKind::Missing, format!("nothing yielded {wanted}"))
        } else {
            let mut names = Names::joined_by(", ");
            for found in &accepted {
                names.push(found.name());
            }
            Problem::new(
                ProblemKind::Ambiguous,
                format!("{} instances are {wanted}, and one is wanted: {names}", accepted.len()),
            )
            .with_help("choose one by its name, or ask for all of them")
        };
        for &id in link.targets() {
            problem = problem.with_component(self.cx().wiring.descriptor(id));
            if self.cx().wiring.definition(id).source.is_given() {
                problem = problem
                    .with_help("this request scope was not given one: call `with(value)` on it after opening it");
            }
        }
        for tag in selector.tags() {
            if let Some(near) = nearest(tag.as_str(), refused.iter().map(Tag::as_str)) {
                problem = problem.with_help(format!("did you mean {near:?} for {tag:?}?"));
            }
        }
        if accepted.is_empty() && !refused.is_empty() {
            let mut names = Names::joined_by(", ");
            for tag in &refused[..refused.len().min(20)] {
                names.push(tag);
            }
            problem = problem.with_help(format!("there are {names}"));
        }
        Err(problem.into())
    }

    /// The name that a driven component runs under.
    fn driver_key(&self) -> Option<&Tag> {
        let driver = self.asked().purpose.and_then(|purpose| purpose.driver.as_ref()?.1.name.as_ref());
        driver.or_else(|| {
            self.asker().map(|id| self.cx().wiring.descriptor(id)).filter(|it| it.is_driven()).map(Descriptor::key)
        })
    }

    /// Takes a keyed need, with its key.
    pub(crate) fn keyed<T: ?Sized + 'static>(&mut self) -> Result<(Arc<T>, &'a Selector), Error> {
        let key = self.asked().needs.get(self.next).map(Need::selector).ok_or_else(mismatch::<T>)?;
        Ok((self.one()?, key))
    }

    /// Takes a lazy need, as a route to follow later, with its targets as of now.
    pub(crate) fn route<T: ?Sized>(&mut self) -> Result<(Route, &'a [ComponentId]), Error> {
        let at = self.next;
        let (need, link) = self.next_need(EdgeKind::Lazy, type_name::<T>())?;
        let via = self.asker().map_or(Via::Selector, |id| Via::Parameter {
            id,
            at,
            token: self.cx().wiring.descriptor(id).token(),
        });
        Ok((
            Route { origin: self.origin(), need: need.clone(), via, purpose: self.asked().purpose.cloned() },
            link.targets(),
        ))
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin { core: self.cx().core.clone(), scope: self.cx().scope.cloned() }
    }

    pub(crate) fn asker(&self) -> Option<ComponentId> {
        Some(self.asked().component?.id)
    }

    pub(crate) fn point(&self) -> Option<&InjectionPoint> {
        self.asked().purpose?.point.as_ref()
    }
}

#[cold]
pub(crate) fn mismatch<T: ?Sized>() -> Error {
    mismatch_of(type_name::<T>())
}

#[cold]
pub(super) fn mismatch_of(wanted: &str) -> Error {
    let message =
        format!("no `{wanted}` was resolved here: a `Dependency` must take what it declared, in the same order");
    Error::new(ErrorKind::Invalid, message)
}

impl fmt::Debug for Resolved<'_> {
    #[inline]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolved").field("left", &self.asked().needs.get(self.next..)).finish_non_exhaustive()
    }
}
