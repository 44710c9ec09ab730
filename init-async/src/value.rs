//! Instances with their types erased, at no extra allocation for a sized type.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use init_core::Tag;

use crate::kernel::Definition;

/// What one activation gave.
#[derive(Clone)]
pub(crate) enum Value {
    Sized(Arc<dyn Direct>),
    Shared(Arc<dyn Indirect>),
    /// A factory's instances. Empty where a provider yields nothing.
    Many(Arc<Vec<Member>>),
    Foreign(Arc<Foreign>),
}

/// A request scope's instance, on its way to a wiring in which other code stands for its component.
pub(crate) struct Foreign {
    value: Value,
    maker: Arc<Definition>,
}

impl Foreign {
    #[cold]
    pub(crate) fn cast<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        self.maker.cast(self.value.clone())
    }
}

#[derive(Clone)]
pub(crate) struct Member {
    /// `None` for an instance that answers whatever was asked.
    pub(crate) name: Option<Tag>,
    pub(crate) tags: Vec<Tag>,
    pub(crate) value: Value,
}

pub(crate) trait Direct: Send + Sync {
    /// Fills `out` if it is an `Option<Arc<Self>>`.
    fn recover(self: Arc<Self>, out: &mut dyn Any);
}

impl<T: Send + Sync + 'static> Direct for T {
    fn recover(self: Arc<Self>, out: &mut dyn Any) {
        if let Some(out) = out.downcast_mut::<Option<Arc<T>>>() {
            *out = Some(self);
        }
    }
}

/// An `Arc` of a type that may be unsized, and so cannot itself become a trait object.
pub(crate) trait Indirect: Send + Sync {
    fn copy_to(&self, out: &mut dyn Any);
    fn holders(&self) -> usize;
}

impl<T: ?Sized + Send + Sync + 'static> Indirect for Arc<T> {
    fn copy_to(&self, out: &mut dyn Any) {
        if let Some(out) = out.downcast_mut::<Option<Arc<T>>>() {
            *out = Some(self.clone());
        }
    }

    fn holders(&self) -> usize {
        Arc::strong_count(self)
    }
}

impl Value {
    #[inline]
    pub(crate) fn new<T: Send + Sync + 'static>(value: T) -> Self {
        Self::Sized(Arc::new(value))
    }

    pub(crate) fn from_arc<T: ?Sized + Send + Sync + 'static>(value: Arc<T>) -> Self {
        Self::Shared(Arc::new(value))
    }

    pub(crate) fn many(members: Vec<Member>) -> Self {
        Self::Many(Arc::new(members))
    }

    /// The same, to be cast by `maker`'s contracts whatever the wiring says.
    #[cold]
    pub(crate) fn made_by(self, maker: &Arc<Definition>) -> Self {
        let foreign = |value| Self::Foreign(Arc::new(Foreign { value, maker: maker.clone() }));
        match self {
            Self::Many(members) => {
                Self::many(members.iter().cloned().map(|it| Member { value: foreign(it.value), ..it }).collect())
            }
            value => foreign(value),
        }
    }

    /// The instance, if it was made as a `T`.
    #[inline]
    pub(crate) fn recover<T: ?Sized + 'static>(self) -> Option<Arc<T>> {
        let mut out = None::<Arc<T>>;
        match self {
            Self::Sized(value) => value.recover(&mut out),
            Self::Shared(value) => Indirect::copy_to(&*value, &mut out),
            Self::Foreign(foreign) => return foreign.cast(),
            Self::Many(_) => {}
        }
        out
    }

    /// Whether anything but this handle keeps the instance alive.
    pub(crate) fn is_held_elsewhere(&self) -> bool {
        let held = match self {
            Self::Sized(value) => Arc::strong_count(value) > 1,
            // The outer count first: once it is 1, nothing can add to the inner one through it.
            Self::Shared(value) => Arc::strong_count(value) > 1 || acquired(|| Indirect::holders(&**value)) > 1,
            Self::Many(members) => Arc::strong_count(members) > 1,
            Self::Foreign(_) => true,
        };
        acquired(|| held)
    }

    pub(crate) fn downgrade(&self) -> WeakValue {
        match self {
            Self::Sized(value) => WeakValue::Sized(Arc::downgrade(value)),
            Self::Shared(value) => WeakValue::Shared(Arc::downgrade(value)),
            Self::Many(members) => WeakValue::Many(Arc::downgrade(members)),
            Self::Foreign(foreign) => foreign.value.downgrade(),
        }
    }
}

/// `strong_count` is a relaxed load. The fence orders what follows after the holders' last drops.
fn acquired<T>(then: impl FnOnce() -> T) -> T {
    std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
    then()
}

pub(crate) enum WeakValue {
    Sized(Weak<dyn Direct>),
    Shared(Weak<dyn Indirect>),
    Many(Weak<Vec<Member>>),
}

impl WeakValue {
    #[inline]
    pub(crate) fn upgrade(&self) -> Option<Value> {
        match self {
            Self::Sized(value) => value.upgrade().map(Value::Sized),
            Self::Shared(value) => value.upgrade().map(Value::Shared),
            Self::Many(members) => members.upgrade().map(Value::Many),
        }
    }
}
