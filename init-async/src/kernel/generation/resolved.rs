//! Handing the values that were gathered for some needs to the code that declared them.

use std::{
    any::{Any, type_name},
    fmt,
    sync::Arc,
};

use init_core::{
    Cardinality, ComponentId, Descriptor, EdgeKind, InjectionPoint, Link, Names, Need, Problem,
    ProblemKind, Selector, Tag, TypeKey, Yields, nearest,
};
use smallvec::SmallVec;

use super::Generation;
use crate::{
    error::{Error, ErrorKind},
    instance::{Contracts, Input, Member, Value},
};

pub(crate) type Values = SmallVec<[Input; 4]>;

/// What a component or a lookup asks for.
#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    /// `None` for a lookup.
    pub(crate) asker: Option<ComponentId>,
    pub(crate) needs: &'a [Need],
    /// What each need resolved to.
    pub(crate) links: &'a [Link],
    pub(crate) purpose: Option<&'a Arc<Purpose>>,
}

/// What an activation is for, where that changes what it is given. Pinned needs pass it down.
pub(crate) struct Purpose {
    pub(crate) point: Option<InjectionPoint>,
    /// A factory, and the one instance of it that this activation stands for.
    pub(crate) driver: Option<(ComponentId, Member)>,
}

impl Purpose {
    /// A singleton's does not depend on who asks for it.
    pub(crate) fn of_singleton(descriptor: &Descriptor) -> Option<Arc<Self>> {
        descriptor.point().map(|point| {
            Arc::new(Self {
                point: Some(point.clone()),
                driver: None,
            })
        })
    }
}

/// The dependencies of one call, all ready, for [`Dependency::take`](crate::Dependency::take) to
/// take in the order that they were declared.
pub struct Resolved<'a> {
    pub(crate) generation: &'a Generation,
    pub(crate) question: Question<'a>,
    /// Where the question was asked, for handles that call back into the kernel. The scope manager
    /// hands it in, and only that can read it.
    pub(crate) place: &'a (dyn Any + Send + Sync),
    /// The position of the next need.
    next: usize,
    /// One for each target of each need that is left and is not lazy.
    values: &'a mut [Input],
}

/// An instance, with where it came from.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) descriptor: Arc<Descriptor>,
    contracts: Contracts,
    pub(crate) member: Member,
}

impl Found {
    pub(crate) fn name(&self) -> &Tag {
        self.member.name.as_ref().unwrap_or(self.descriptor.key())
    }

    pub(crate) fn cast<T: ?Sized + 'static>(&self) -> Result<Arc<T>, Error> {
        self.member
            .value
            .clone()
            .cast(&self.contracts)
            .ok_or_else(mismatch::<T>)
    }
}

impl<'a> Resolved<'a> {
    #[inline]
    pub(crate) fn new(
        generation: &'a Generation,
        question: Question<'a>,
        place: &'a (dyn Any + Send + Sync),
        values: &'a mut [Input],
    ) -> Self {
        Self {
            generation,
            question,
            place,
            next: 0,
            values,
        }
    }

    /// Takes the next need, with its position, if it draws this kind of edge.
    #[inline]
    pub(crate) fn next_need(&mut self, edge: EdgeKind) -> Option<(usize, &'a Need, &'a Link)> {
        let at = self.next;
        let Question { needs, links, .. } = self.question;
        self.next += 1;
        Some((
            at,
            needs.get(at).filter(|need| need.edge_kind() == edge)?,
            links.get(at)?,
        ))
    }

    /// Whether every value has been taken.
    #[inline]
    pub(crate) fn is_spent(&self) -> bool {
        self.values.is_empty()
    }

    fn next_value(&mut self) -> Option<Value> {
        self.values.split_off_first_mut()?.take()
    }

    pub(crate) fn one<T: ?Sized + 'static>(&mut self) -> Result<Arc<T>, Error> {
        self.optional(true)?.ok_or_else(mismatch::<T>)
    }

    /// Takes a need for at most one `T`.
    pub(crate) fn optional<T: ?Sized + 'static>(
        &mut self,
        required: bool,
    ) -> Result<Option<Arc<T>>, Error> {
        let mut out = None::<Arc<T>>;
        self.take_into(TypeKey::of::<T>(), required, &mut out)?;
        Ok(out)
    }

    /// The same, into the `Option<Arc<T>>` of the `T` that `ty` is.
    #[inline]
    pub(crate) fn take_into(
        &mut self,
        ty: TypeKey,
        required: bool,
        out: &mut dyn Any,
    ) -> Result<(), Error> {
        if self.move_into(out) {
            Ok(())
        } else {
            self.convert_into(ty, required, out)
        }
    }

    /// Takes the next need if it has one value, and `out` is an `Option<Arc<T>>` of that value's own type.
    #[inline]
    fn move_into(&mut self, out: &mut dyn Any) -> bool {
        let Question { needs, links, .. } = self.question;
        let is_moved = match (
            needs.get(self.next),
            links.get(self.next),
            &mut *self.values,
        ) {
            (Some(need), Some(link), [first, ..]) => {
                need.edge_kind() == EdgeKind::Direct
                    && link.targets().len() == 1
                    && first.move_to(out)
            }
            _ => false,
        };
        if is_moved {
            self.next += 1;
            self.values.split_off_first_mut();
        }
        is_moved
    }

    /// Takes it whatever it is: a contract, a trait object or a factory's instances. `ty` is the `T` of `out`.
    fn convert_into(
        &mut self,
        ty: TypeKey,
        required: bool,
        out: &mut dyn Any,
    ) -> Result<(), Error> {
        let (_, need, link) = self
            .next_need(EdgeKind::Direct)
            .ok_or_else(|| mismatch_of(ty.name()))?;
        let fits = match (link.targets(), &*self.values) {
            (&[id], [first, ..]) if !first.is_many() => self
                .next_value()
                .is_some_and(|value| value.cast_to(ty, self.generation.contracts(id), out)),
            _ => {
                let found = self.choose(need, link, required)?;
                found.is_none_or(|found| found.member.value.cast_to(ty, &found.contracts, out))
            }
        };
        if fits {
            Ok(())
        } else {
            Err(mismatch_of(ty.name()))
        }
    }

    pub(crate) fn found<T: ?Sized>(&mut self, required: bool) -> Result<Option<Found>, Error> {
        let (_, need, link) = self.next_need(EdgeKind::Direct).ok_or_else(mismatch::<T>)?;
        self.choose(need, link, required)
    }

    pub(crate) fn all_found<T: ?Sized>(&mut self) -> Result<Vec<Found>, Error> {
        let (_, need, link) = self.next_need(EdgeKind::Direct).ok_or_else(mismatch::<T>)?;
        Ok(self.sift(need, link).0)
    }

    /// Takes a keyed need, with its key.
    pub(crate) fn keyed<T: ?Sized + 'static>(&mut self) -> Result<(Arc<T>, &'a Selector), Error> {
        let key = self
            .question
            .needs
            .get(self.next)
            .map(Need::selector)
            .ok_or_else(mismatch::<T>)?;
        Ok((self.one()?, key))
    }

    pub(crate) fn point(&self) -> Option<&InjectionPoint> {
        self.question.purpose?.point.as_ref()
    }

    /// What the need accepts of its targets' values, and the names and tags of what it turns down.
    fn sift(&mut self, need: &Need, link: &Link) -> (Vec<Found>, Vec<Tag>) {
        let generation = self.generation;
        let mut accepted = Vec::new();
        let mut refused = Vec::new();
        for &id in link.targets() {
            let was_asked = need.cardinality() == Cardinality::All
                && generation.descriptor(id).yields() == Yields::PerPoint;
            for member in self.next_value().into_iter().flat_map(Value::into_members) {
                let tags: Vec<_> = member.name.iter().chain(&member.tags).collect();
                if member.name.is_none()
                    || need.is_pinned()
                    || was_asked
                    || generation.plan.accepts(link.selector(need), id, &tags)
                {
                    let descriptor = &generation.component(id).descriptor;
                    let contracts = generation.contracts(id);
                    accepted.push(Found {
                        descriptor: descriptor.clone(),
                        contracts: contracts.clone(),
                        member,
                    });
                } else {
                    refused.extend(tags.into_iter().cloned());
                }
            }
        }
        (accepted, refused)
    }

    /// Settles what planning could not: how many instances factories gave for a single value.
    fn choose(&mut self, need: &Need, link: &Link, required: bool) -> Result<Option<Found>, Error> {
        let (mut accepted, refused) = self.sift(need, link);
        if let Some(key) = self.driver_key()
            && accepted.iter().any(|found| found.name() == key)
        {
            accepted.retain(|found| found.name() == key);
        }
        match accepted.len() {
            0 if !required => Ok(None),
            1 => Ok(accepted.pop()),
            _ => Err(self.not_one(need, link, &accepted, &refused).into()),
        }
    }

    /// The name that a driven component runs under.
    fn driver_key(&self) -> Option<&Tag> {
        let driver = self
            .question
            .purpose
            .and_then(|purpose| purpose.driver.as_ref()?.1.name.as_ref());
        let asker = self.question.asker.map(|id| self.generation.descriptor(id));
        driver.or_else(|| asker.filter(|it| it.is_driven()).map(Descriptor::key))
    }

    fn not_one(&self, need: &Need, link: &Link, accepted: &[Found], refused: &[Tag]) -> Problem {
        let selector = link.selector(need);
        let wanted = need
            .type_key()
            .map(Selector::from)
            .unwrap_or_default()
            .and(selector.clone());
        let mut problem = if accepted.is_empty() {
            Problem::lacking(&wanted, format!("nothing yielded {wanted}"))
        } else {
            let names = Names::of(accepted.iter().map(Found::name), ", ");
            let title = format!(
                "{} instances are {wanted}, and one is wanted: {names}",
                accepted.len()
            );
            Problem::new(ProblemKind::Ambiguous, title)
                .with_help("choose one by its name, or ask for all of them")
        };
        for &id in link.targets() {
            problem = problem.with_component(self.generation.descriptor(id));
            if self.generation.definition(id).source.is_given() {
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
            problem = problem.with_help(format!(
                "there are {}",
                Names::of(refused.iter().take(20), ", ")
            ));
        }
        problem
    }
}

pub(crate) fn mismatch<T: ?Sized>() -> Error {
    mismatch_of(type_name::<T>())
}

fn mismatch_of(wanted: &str) -> Error {
    let message = format!(
        "no `{wanted}` was resolved here: a `Dependency` must take what it declared, in the same order"
    );
    Error::new(ErrorKind::Invalid, message)
}

impl fmt::Debug for Resolved<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolved")
            .field("left", &self.question.needs.get(self.next..))
            .finish_non_exhaustive()
    }
}
