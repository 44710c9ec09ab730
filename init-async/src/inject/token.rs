//! What a user is told who takes a `CancellationToken` as a parameter.

use init_core::{Problem, Selector};
use tokio_util::sync::CancellationToken;

use super::{Dependency, Needs};
use crate::{error::Error, kernel::Resolved};

/// Nothing implements it: it is there for its message.
#[diagnostic::on_unimplemented(
    message = "a `CancellationToken` cannot be injected",
    label = "only a task is given one",
    note = "work that runs until the shutdown is a task: return `Instance::new(value).with_task(|value, stop| async move {{ .. }})`",
    note = "an action or a job that should end early takes a `ShutdownHandle`, and awaits its `requested()`"
)]
#[allow(
    unreachable_pub,
    reason = "the bound of a public implementation names it"
)]
pub trait OnlyForTasks {
    fn never<T>() -> T;
}

/// It never applies. Without the `for`, the compiler would refuse the bound here, and not at the user's parameter.
#[doc(hidden)]
impl Dependency for CancellationToken
where
    for<'a> &'a (): OnlyForTasks,
{
    fn declare(_: &mut Needs) {}

    fn take(_: &mut Resolved<'_>) -> Result<Self, Error> {
        <&()>::never()
    }
}

/// An `Arc` of a token compiles, since a program may provide one of its own.
pub(crate) fn with_token_fix(problem: Problem) -> Problem {
    if problem.missing() != Some(&Selector::of::<CancellationToken>()) {
        return problem;
    }
    problem.with_first_help(
        "the registry gives a token only to a task: return `Instance::new(value).with_task(|value, stop| ..)`, \
         or take a `ShutdownHandle`",
    )
}
