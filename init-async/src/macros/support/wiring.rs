//! How `checked!` turns types into numbers, which a `const fn` can then compare.
//!
//! 1. Each component implements [`Declared`], with the types that it provides and needs. They are taken out of what the
//!    user wrote in [`Step`]s, each chosen by a [`Probe`], so that aliases make no difference.
//! 2. The list is a type parameter, with one [`Provides`] bound for each type and the number of the first slot that has it.
//!    To know which is the first, each slot asks whether another such parameter [has](Has) its type among the earlier ones.
//! 3. Trait inference finds the number of each need. If there is none, that is the error for a missing type.
//!
//! These are bounds, and not impls, for the sake of long lists. The compiler works out the types in a function's bounds once,
//! and those in the header of each impl again for every question that it might answer.

use std::{marker::PhantomData, sync::Arc};

use super::{
    Probe,
    verify::{Facts, Life, Link, Member},
};
use crate::{Component, Instance, Instances, Named, Supplier};

/// What expansions import, under names that hide none of the user's.
pub mod prelude {
    pub use super::{
        super::{
            Probe as __Probe,
            verify::{
                Facts as __Facts, Life as __Life, Member as __Member, any as __any,
                verify as __verify,
            },
        },
        Declared as __Declared, Everything as __Everything, Extern as __Extern, Has as __Has,
        Is as __Is, Judged as __Judged, Listed as __Listed, Number as __Number,
        Provides as __Provides, Returns as __Returns, Step as __Step, Unjudged as __Unjudged,
        Unless as __Unless, member as __member,
    };
}

/// Stands for a `T`, sized or not. As a need, the component holds it.
pub struct Is<T: ?Sized>(PhantomData<T>);

/// A need for a `T` that must be there, and is not held.
pub struct Lazy<T: ?Sized>(PhantomData<T>);

/// An empty slot, or a need that is left to `build()`.
pub struct Unjudged;

pub struct Number<const N: usize>;

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an attributed component",
    label = "has no `#[component]`",
    note = "if a function provides it, list that function",
    note = "otherwise put `#[component]` on it or, if it is registered elsewhere, write `extern {Self}`"
)]
pub trait Declared {
    type A;
    type B;
    type C;
    type D;
    /// Nested pairs that end in `()`.
    type Needs;
    const COMPONENT: fn() -> Component;
    const FACTS: Facts;
}

pub struct Extern<T: ?Sized>(PhantomData<T>);

#[diagnostic::do_not_recommend]
impl<T: ?Sized> Declared for Extern<T> {
    type A = Is<T>;
    type B = Unjudged;
    type C = Unjudged;
    type D = Unjudged;
    type Needs = ();
    // It is never registered.
    const COMPONENT: fn() -> Component = || Component::action(async || ());
    // It may be the primary, so no listed provider of its type is sure to be the one that is given.
    const FACTS: Facts = Facts {
        name: "",
        life: Life::Singleton,
        is_primary: true,
        is_fallback: false,
        is_plain: false,
        has_more_types: false,
    };
}

impl<T: ?Sized + Declared> Probe<Is<T>> {
    pub const IS_DECLARED: bool = true;
}

pub trait Listed<const IS_DECLARED: bool> {
    type As: Declared;
}

impl<T: Declared> Listed<true> for Is<T> {
    type As = T;
}

impl<T: ?Sized> Listed<false> for Is<T> {
    type As = Extern<T>;
}

pub trait Returns {
    type Output;
}

impl<T> Returns for fn(&'static ()) -> T {
    type Output = T;
}

pub trait Step<const CHOICE: u8> {
    type Next;
}

pub const KEEP: u8 = 0;
pub const INNER: u8 = 1;
pub const IGNORE: u8 = 2;
pub const NOTHING: u8 = 3;

impl<T> Step<KEEP> for T {
    type Next = T;
}

impl<T> Step<IGNORE> for T {
    type Next = Unjudged;
}

impl<T> Step<NOTHING> for T {
    type Next = ();
}

macro_rules! inner {
    ($([$($generics:tt)*] $outer:ty => $next:ty, as $($choice:ident)*;)*) => {$(
        impl<$($generics)*> Probe<Is<$outer>> {
            $(pub const $choice: u8 = INNER;)*
        }

        impl<$($generics)*> Step<INNER> for Is<$outer> {
            type Next = $next;
        }
    )*};
}

inner! {
    [T, E] Result<T, E> => Is<T>, as RESULT;
    [T] Option<T> => Is<T>, as OPTION;
    [T: ?Sized] Instance<T> => Is<T>, as WRAPPER;
    [T: ?Sized] Instances<T> => Is<T>, as WRAPPER;
    [T: ?Sized] Arc<T> => Is<T>, as WRAPPER NEED;
    [T: ?Sized] Named<T> => Is<T>, as NEED;
    [T: ?Sized] Supplier<T> => Lazy<T>, as NEED;
}

impl<T: ?Sized> Probe<Is<Instances<T>>> {
    pub const IS_FACTORY: bool = true;
}

/// Meets all the bounds of a list, so that the functions which have them can be called.
pub struct Everything;

pub trait Has<Half, Slot> {}

impl<Half, Slot> Has<Half, Slot> for Everything {}

impl<L: Has<Half, Slot>, Half, Slot> Probe<(L, Half, Slot)> {
    pub const HAS: bool = true;
}

/// The type in a slot, unless an earlier one has it.
pub trait Unless<const IS_REPEATED: bool> {
    type Type: ?Sized;
}

impl<Slot> Unless<true> for Slot {
    type Type = Unjudged;
}

impl<T: ?Sized> Unless<false> for Is<T> {
    type Type = T;
}

impl Unless<false> for Unjudged {
    type Type = Self;
}

#[diagnostic::on_unimplemented(
    message = "nothing provides `{T}`",
    label = "this needs it",
    note = "add the component that provides it to the list or, if it is registered elsewhere, add `extern {T}`",
    note = "a component offers a contract with `provides = [dyn Trait]`",
    note = "`Inject<T>` and `Supplier<T>` take the type itself, with no `Arc`"
)]
pub trait Provides<T: ?Sized, N> {}

#[diagnostic::do_not_recommend]
impl<T: ?Sized, N> Provides<T, N> for Everything {}

/// The numbers of some needs in the list `L`. `Numbers` is inferred.
pub trait Numbered<L, Numbers> {
    const LINKS: Option<&'static Link>;
}

#[diagnostic::do_not_recommend]
impl<L> Numbered<L, ()> for () {
    const LINKS: Option<&'static Link> = None;
}

#[diagnostic::do_not_recommend]
impl<L, Rest: Numbered<L, Numbers>, Numbers> Numbered<L, Numbers> for (Unjudged, Rest) {
    const LINKS: Option<&'static Link> = Rest::LINKS;
}

macro_rules! numbered {
    ($($need:ident $is_held:literal)*) => {$(
        impl<L, T: ?Sized, const N: usize, Rest, Numbers> Numbered<L, (Number<N>, Numbers)> for ($need<T>, Rest)
        where
            L: Provides<T, Number<N>>,
            Rest: Numbered<L, Numbers>,
        {
            const LINKS: Option<&'static Link> = Some(&Link { ty: N, is_held: $is_held, next: Rest::LINKS });
        }
    )*};
}

numbered!(Is true Lazy false);

/// The needs of `C`, or none if the list provides types that it cannot see.
pub type Judged<C, const IS_OPEN: bool> = <Open<IS_OPEN> as Select<<C as Declared>::Needs>>::Needs;

pub struct Open<const IS_OPEN: bool>;

pub trait Select<Needs> {
    type Needs;
}

impl<Needs> Select<Needs> for Open<false> {
    type Needs = Needs;
}

impl<Needs> Select<Needs> for Open<true> {
    type Needs = ();
}

pub const fn member<C: Declared, L, Needs: Numbered<L, N>, N, G>() -> Member
where
    (C::A, (C::B, (C::C, (C::D, ())))): Numbered<L, G>,
{
    Member {
        facts: C::FACTS,
        gives: <(C::A, (C::B, (C::C, (C::D, ()))))>::LINKS,
        needs: Needs::LINKS,
    }
}
