use std::fmt;

use crate::{Names, Tag, TypeKey};

/// Picks the components that provide every one of its types and have every one of its tags.
///
/// A tag, or an array of tags, converts into a selector. The default selector picks everything.
///
/// ```
/// # use init_core::Selector;
/// # trait Mailer {}
/// let bulk = Selector::of::<dyn Mailer>().and("mail/bulk");
/// assert_eq!(bulk.tags().count(), 1);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selector {
    terms: Vec<Term>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Term {
    Type(TypeKey),
    Tag(Tag),
}

impl Selector {
    /// Picks everything.
    pub const fn new() -> Self {
        Self { terms: Vec::new() }
    }

    /// Picks the components that provide `T`.
    pub fn of<T: ?Sized + 'static>() -> Self {
        TypeKey::of::<T>().into()
    }

    /// Picks what both selectors pick.
    #[must_use]
    pub fn and(mut self, other: impl Into<Selector>) -> Self {
        let other = other.into();
        if self.is_empty() {
            return other;
        }
        for term in other.terms {
            if !self.terms.contains(&term) {
                self.terms.push(term);
            }
        }
        self
    }

    /// The tags asked for.
    pub fn tags(&self) -> impl Iterator<Item = &Tag> {
        self.terms.iter().filter_map(|term| match term {
            Term::Tag(tag) => Some(tag),
            Term::Type(_) => None,
        })
    }

    /// The types asked for.
    pub fn types(&self) -> impl Iterator<Item = TypeKey> {
        self.terms.iter().filter_map(|term| match term {
            Term::Type(key) => Some(*key),
            Term::Tag(_) => None,
        })
    }

    /// Whether it asks for nothing, and so picks everything.
    pub fn is_empty(&self) -> bool {
        self.terms.is_empty()
    }

    pub(crate) fn has_tag(&self, tag: &Tag) -> bool {
        self.tags().any(|own| own == tag)
    }
}

impl From<TypeKey> for Selector {
    fn from(key: TypeKey) -> Self {
        Self {
            terms: vec![Term::Type(key)],
        }
    }
}

impl<T: Into<Tag>> From<T> for Selector {
    fn from(tag: T) -> Self {
        Self {
            terms: vec![Term::Tag(tag.into())],
        }
    }
}

impl<T: Into<Tag>, const N: usize> From<[T; N]> for Selector {
    fn from(tags: [T; N]) -> Self {
        tags.into_iter().collect()
    }
}

impl<T: Into<Tag>> FromIterator<T> for Selector {
    fn from_iter<I: IntoIterator<Item = T>>(tags: I) -> Self {
        tags.into_iter()
            .fold(Self::default(), |all, tag| all.and(tag.into()))
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types = Names::of(self.types(), " and ");
        let tags = Names::of(self.tags(), " and ");
        f.write_str(types.or("a component"))?;
        if !tags.is_empty() {
            write!(f, " tagged {tags}")?;
        }
        Ok(())
    }
}
