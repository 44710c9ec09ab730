//! Instances with their types erased, at no extra allocation for a sized type.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use init_core::{Tag, TypeKey};

/// What one activation gave. Two words, so that it travels in registers.
#[derive(Clone)]
pub(crate) struct Value(Arc<dyn Stored>);

pub(crate) struct WeakValue(Weak<dyn Stored>);

/// What is stored where that is not the instance itself.
enum Special {
    /// An `Arc` of a type that may be unsized, and so cannot itself become a trait object.
    Shared(Box<dyn Shared>),
    /// A factory's instances. Empty where a provider yields nothing.
    Many(Vec<Member>),
    /// A request scope's instance, on its way to a wiring in which other code stands for its component.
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
    fn move_to(self: Arc<Self>, out: &mut dyn Any) -> Option<Value>;
}

impl<T: Send + Sync + 'static> Stored for T {
    fn move_to(self: Arc<Self>, out: &mut dyn Any) -> Option<Value> {
        let Some(out) = out.downcast_mut::<Option<Arc<T>>>() else { return Some(Value(self)) };
        // It is empty, which the compiler cannot know.
        std::mem::forget(out.replace(self));
        None
    }
}

trait Shared: Send + Sync {
    fn copy_to(&self, out: &mut dyn Any) -> bool;
    fn holders(&self) -> usize;
}

impl<T: ?Sized + Send + Sync + 'static> Shared for Arc<T> {
    fn copy_to(&self, out: &mut dyn Any) -> bool {
        fill(out, Some(self.clone()))
    }

    fn holders(&self) -> usize {
        Arc::strong_count(self)
    }
}

fn fill<T: ?Sized + 'static>(out: &mut dyn Any, value: Option<Arc<T>>) -> bool {
    let Some(out) = out.downcast_mut::<Option<Arc<T>>>() else { return false };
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
    pub(crate) fn new<T: ?Sized + 'static, C: ?Sized + 'static>(cast: fn(Arc<T>) -> Arc<C>) -> Self {
        let cast = move |value: Value, out: &mut dyn Any| fill(out, value.recover().map(cast));
        Self { ty: TypeKey::of::<C>(), cast: Arc::new(cast) }
    }
}

impl Value {
    #[inline]
    pub(crate) fn new<T: Send + Sync + 'static>(value: T) -> Self {
        Self(Arc::new(value))
    }

    pub(crate) fn from_arc<T: ?Sized + Send + Sync + 'static>(value: Arc<T>) -> Self {
        Self::new(Special::Shared(Box::new(value)))
    }

    pub(crate) fn many(members: Vec<Member>) -> Self {
        Self::new(Special::Many(members))
    }

    fn special(&self) -> Option<&Special> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// The instances, if this is a factory's and not one itself.
    pub(crate) fn members(&self) -> Option<&[Member]> {
        if let Special::Many(members) = self.special()? { Some(members) } else { None }
    }

    /// The same, to be cast by `contracts` whatever the wiring says.
    #[cold]
    pub(crate) fn with_contracts(self, contracts: &Contracts) -> Self {
        let foreign = |value| Self::new(Special::Foreign(value, contracts.clone()));
        match self.members() {
            Some(members) => {
                let mut members = members.to_vec();
                for member in &mut members {
                    member.value = foreign(member.value.clone());
                }
                Self::many(members)
            }
            None => foreign(self),
        }
    }

    /// The common case of [`cast_to`](Self::cast_to): `out` is for the type that was given to
    /// `Instance::new`. Otherwise the value is given back.
    #[inline]
    pub(crate) fn move_to(self, out: &mut dyn Any) -> Option<Self> {
        self.0.move_to(out)
    }

    /// The instance, if it was made as a `T`.
    #[inline]
    pub(crate) fn recover<T: ?Sized + 'static>(self) -> Option<Arc<T>> {
        let mut out = None::<Arc<T>>;
        match self.move_to(&mut out) {
            Some(back) => back.cast(&Contracts::NONE),
            None => out,
        }
    }

    /// The instance as its own type, or as one of the `contracts` of the component that made it.
    pub(crate) fn cast<T: ?Sized + 'static>(self, contracts: &Contracts) -> Option<Arc<T>> {
        let mut out = None::<Arc<T>>;
        self.cast_to(TypeKey::of::<T>(), contracts, &mut out);
        out
    }

    /// Like [`cast`](Self::cast), into the `Option<Arc<T>>` of the `T` that `ty` is. Returns whether it fits.
    pub(crate) fn cast_to(self, ty: TypeKey, contracts: &Contracts, out: &mut dyn Any) -> bool {
        // Its own type comes first, as on the paths that try nothing else.
        let Some(value) = self.move_to(out) else { return true };
        match value.special() {
            Some(Special::Foreign(value, contracts)) => value.clone().cast_to(ty, contracts, out),
            Some(Special::Shared(shared)) if shared.copy_to(out) => true,
            _ => contracts.find(ty).is_some_and(|contract| (contract.cast)(value, out)),
        }
    }

    /// Whether anything but this handle keeps the instance alive.
    pub(crate) fn is_held_elsewhere(&self) -> bool {
        // The outer count first: once it is 1, nothing can add to the inner one through it.
        let inner = || matches!(self.special(), Some(Special::Shared(shared)) if shared.holders() > 1);
        let held = Arc::strong_count(&self.0) > 1 || acquired(inner);
        acquired(|| held)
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

impl WeakValue {
    #[inline]
    pub(crate) fn upgrade(&self) -> Option<Value> {
        self.0.upgrade().map(Value)
    }
}
