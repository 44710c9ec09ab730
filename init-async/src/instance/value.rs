//! Instances with their types erased, at no extra allocation for a sized type.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use init_core::{Tag, TypeKey};

use crate::rt::Quiet;

/// What one activation gave. It can be dropped anywhere outside a lock, since a panic in that is caught.
#[derive(Clone)]
pub(crate) struct Value(Quiet<Arc<dyn Stored>>);

/// A value on its way to a provider, or the room for one. It is no larger than the value.
pub(crate) struct Input(Quiet<Arc<dyn Stored>>);

pub(crate) struct WeakValue(Weak<dyn Stored>);

/// What is stored where that is not the instance itself.
enum Special {
    /// An `Arc` of a type that may be unsized, and so cannot itself become a trait object.
    Shared(Box<dyn Shared>),
    /// A factory's instances. Empty where a provider yields nothing.
    Many(Vec<Member>),
    /// An instance on its way to a generation in which other code stands for its component.
    Foreign(Value, Contracts),
}

#[derive(Clone)]
pub(crate) struct Member {
    /// `None` for an instance that answers whatever was asked.
    pub(crate) name: Option<Tag>,
    pub(crate) tags: Vec<Tag>,
    pub(crate) value: Value,
}

trait Stored: Any + Send + Sync {
    /// Moves itself into `out` if that is an `Option<Arc<Self>>`, and otherwise gives itself back.
    fn move_to(self: Arc<Self>, out: &mut dyn Any) -> Option<Arc<dyn Stored>>;
}

impl<T: Send + Sync + 'static> Stored for T {
    fn move_to(self: Arc<Self>, out: &mut dyn Any) -> Option<Arc<dyn Stored>> {
        let Some(out @ None) = out.downcast_mut::<Option<Arc<T>>>() else {
            return Some(self);
        };
        *out = Some(self);
        None
    }
}

trait Shared: Send + Sync {
    fn copy_to(&self, out: &mut dyn Any) -> bool;
    fn holders(&self) -> usize;
    fn address(&self) -> usize;
}

impl<T: ?Sized + Send + Sync + 'static> Shared for Arc<T> {
    fn copy_to(&self, out: &mut dyn Any) -> bool {
        fill(out, Some(self.clone()))
    }

    fn holders(&self) -> usize {
        Arc::strong_count(self)
    }

    fn address(&self) -> usize {
        Arc::as_ptr(self).addr()
    }
}

fn fill<T: ?Sized + 'static>(out: &mut dyn Any, value: Option<Arc<T>>) -> bool {
    let Some(out) = out.downcast_mut::<Option<Arc<T>>>() else {
        return false;
    };
    *out = value;
    out.is_some()
}

type Cast = dyn Fn(Value, &mut dyn Any) -> bool + Send + Sync;

/// Turns a component's value into an `Arc` of another type.
#[derive(Clone)]
pub(crate) struct Contract {
    ty: TypeKey,
    cast: Arc<Cast>,
}

/// The contracts of one component. Cheap to clone, and free if there are none.
#[derive(Clone, Default)]
pub(crate) struct Contracts(Option<Arc<Vec<Contract>>>);

impl Contracts {
    pub(crate) const NONE: Self = Self(None);

    pub(crate) fn push(&mut self, contract: Contract) {
        Arc::make_mut(self.0.get_or_insert_default()).push(contract);
    }

    fn find(&self, ty: TypeKey) -> Option<&Contract> {
        self.0.as_ref()?.iter().find(|contract| contract.ty == ty)
    }
}

impl Contract {
    pub(crate) fn new<T: ?Sized + 'static, C: ?Sized + 'static>(
        cast: fn(Arc<T>) -> Arc<C>,
    ) -> Self {
        let cast = move |value: Value, out: &mut dyn Any| fill(out, value.recover().map(cast));
        Self {
            ty: TypeKey::of::<C>(),
            cast: Arc::new(cast),
        }
    }
}

impl Value {
    #[inline]
    pub(crate) fn new<T: Send + Sync + 'static>(value: T) -> Self {
        Self(Quiet::new(Arc::new(value)))
    }

    pub(crate) fn from_arc<T: ?Sized + Send + Sync + 'static>(value: Arc<T>) -> Self {
        Self::new(Special::Shared(Box::new(value)))
    }

    pub(crate) fn many(members: Vec<Member>) -> Self {
        Self::new(Special::Many(members))
    }

    fn special(&self) -> Option<&Special> {
        (&**self.0 as &dyn Any).downcast_ref()
    }

    /// The instances, if this is a factory's and not one itself.
    pub(crate) fn members(&self) -> Option<&[Member]> {
        if let Special::Many(members) = self.special()? {
            Some(members)
        } else {
            None
        }
    }

    /// The same, or else itself as the only one, which answers whatever was asked.
    pub(crate) fn into_members(self) -> Vec<Member> {
        self.members().map_or_else(
            || {
                vec![Member {
                    name: None,
                    tags: Vec::new(),
                    value: self.clone(),
                }]
            },
            <[_]>::to_vec,
        )
    }

    /// The same, to be cast by `contracts` whatever the generation says.
    pub(crate) fn with_contracts(self, contracts: &Contracts) -> Self {
        let foreign = |value| Self::new(Special::Foreign(value, contracts.clone()));
        let Some(members) = self.members() else {
            return foreign(self);
        };
        Self::many(
            members
                .iter()
                .cloned()
                .map(|it| Member {
                    value: foreign(it.value),
                    ..it
                })
                .collect(),
        )
    }

    /// The instance, if it was made as a `T`.
    pub(crate) fn recover<T: ?Sized + 'static>(self) -> Option<Arc<T>> {
        self.cast(&Contracts::NONE)
    }

    /// The instance as its own type, or as one of the `contracts` of the component that made it.
    pub(crate) fn cast<T: ?Sized + 'static>(self, contracts: &Contracts) -> Option<Arc<T>> {
        let mut out = None::<Arc<T>>;
        self.cast_to(TypeKey::of::<T>(), contracts, &mut out);
        out
    }

    /// Like [`cast`](Self::cast), into the `Option<Arc<T>>` of the `T` that `ty` is. Returns whether it fits.
    pub(crate) fn cast_to(self, ty: TypeKey, contracts: &Contracts, out: &mut dyn Any) -> bool {
        let Some(value) = self.move_to(out) else {
            return true;
        };
        match value.special() {
            Some(Special::Foreign(value, contracts)) => value.clone().cast_to(ty, contracts, out),
            Some(Special::Shared(shared)) if shared.copy_to(out) => true,
            _ => contracts
                .find(ty)
                .is_some_and(|contract| (contract.cast)(value, out)),
        }
    }

    /// Moves the instance into `out` if that is an `Option<Arc<T>>` of its own type, and otherwise gives itself back.
    #[inline]
    pub(crate) fn move_to(self, out: &mut dyn Any) -> Option<Self> {
        self.0.into_inner().move_to(out).map(Quiet::new).map(Self)
    }

    /// Whether it is a clone of `other`.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Equal for values that are one instance, however each holds it.
    pub(crate) fn address(&self) -> usize {
        match self.special() {
            Some(Special::Shared(shared)) => shared.address(),
            _ => Arc::as_ptr(&self.0).addr(),
        }
    }

    /// Whether the instance is kept alive by more than this value and others of its [address](Self::address),
    /// of which there are `own` in all.
    pub(crate) fn has_more_holders_than(&self, own: usize) -> bool {
        let is_held = match self.special() {
            // The outer count first: once it is 1, nothing can add to the inner one through it.
            Some(Special::Shared(shared)) => {
                Arc::strong_count(&self.0) > 1 || acquired(|| shared.holders() > own)
            }
            _ => Arc::strong_count(&self.0) > own,
        };
        acquired(|| is_held)
    }

    /// Drops the instance, and lets a panic in that through. What is left can only be dropped.
    pub(crate) fn release(&mut self) {
        drop(self.0.take());
    }

    pub(crate) fn downgrade(&self) -> WeakValue {
        WeakValue(Arc::downgrade(&self.0))
    }
}

/// `strong_count` is a relaxed load. The fence orders what follows after the holders' last drops.
fn acquired<T>(then: impl FnOnce() -> T) -> T {
    std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
    then()
}

impl Input {
    pub(crate) const EMPTY: Self = Self(Quiet::EMPTY);

    #[inline]
    pub(crate) fn new(value: Value) -> Self {
        Self(value.0)
    }

    pub(crate) fn copy(&self) -> Self {
        Self(self.0.clone())
    }

    pub(crate) fn take(&mut self) -> Option<Value> {
        self.0.take().map(Quiet::new).map(Value)
    }

    /// Whether it holds a factory's instances.
    pub(crate) fn is_many(&self) -> bool {
        let special = self
            .0
            .get()
            .and_then(|stored| (&**stored as &dyn Any).downcast_ref());
        matches!(special, Some(Special::Many(_)))
    }

    /// Moves the instance into `out` if that is an `Option<Arc<T>>` of its own type, and says whether it did.
    #[inline]
    pub(crate) fn move_to(&mut self, out: &mut dyn Any) -> bool {
        let Some(stored) = self.0.take() else {
            return false;
        };
        let Some(unmoved) = stored.move_to(out) else {
            return true;
        };
        self.0 = Quiet::new(unmoved);
        false
    }
}

impl WeakValue {
    pub(crate) fn upgrade(&self) -> Option<Value> {
        self.0.upgrade().map(Quiet::new).map(Value)
    }
}
