use std::time::Duration;

use super::{KeyCheck, Resolved, table::Table};
use crate::{
    error::{BoxError, Error},
    first_poll::Polled,
    instance::{Produced, Raw},
    rt::Boxed,
    value::{Contracts, Value},
};

pub(crate) type ProviderFuture = Boxed<Result<Produced, BoxError>>;

/// How far a provider got on its first poll.
pub(crate) type Started = Polled<Result<Produced, BoxError>>;

impl Started {
    pub(crate) fn bare(value: Value) -> Self {
        Self::Ended(Ok(Produced::One(Raw::bare(value))))
    }

    /// Gives the result in the form that [`Source::start`] returns.
    #[inline(always)]
    pub(crate) fn split(started: Result<Self, Error>, other: &mut Option<Self>) -> Option<Value> {
        match started.unwrap_or_else(|error| Self::Ended(Err(error.into()))) {
            Self::Ended(Ok(Produced::One(Raw { value, hooks }))) if hooks.is_none() => {
                // There is nothing to drop, which the compiler would call out to learn.
                std::mem::forget(hooks);
                Some(value)
            }
            started => {
                *other = Some(started);
                None
            }
        }
    }
}

/// Where a component's instances come from.
pub(crate) trait Source: Send + Sync {
    /// Takes the dependencies, which are ready, calls the user's code, and polls that once.
    ///
    /// A finished instance with no hooks is returned, which is in registers. Anything else goes in `other`.
    fn start(&self, resolved: &mut Resolved<'_>, other: &mut Option<Started>) -> Option<Value>;

    /// The value, if it exists without being provided.
    fn constant(&self) -> Option<Value> {
        None
    }

    /// Gives that value up.
    fn release(&self) -> Option<Value> {
        None
    }

    /// Whether instances are put into a request scope from outside.
    fn is_given(&self) -> bool {
        false
    }
}

/// The code of a component: what its descriptor leaves out.
pub(crate) struct Definition {
    pub(crate) source: Box<dyn Source>,
    extras: Option<Box<Extras>>,
}

/// What few components have, boxed to keep the others small.
#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) contracts: Contracts,
    pub(crate) checks: Vec<KeyCheck>,
    /// The outer `None` defers to the registry; the inner turns the limit off.
    pub(crate) activation_timeout: Option<Option<Duration>>,
    pub(crate) dispose_timeout: Option<Option<Duration>>,
}

static NO_EXTRAS: Extras =
    Extras { contracts: Contracts::NONE, checks: Vec::new(), activation_timeout: None, dispose_timeout: None };

impl Definition {
    pub(crate) fn new(source: Box<dyn Source>) -> Self {
        Self { source, extras: None }
    }

    #[inline]
    pub(crate) fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(&NO_EXTRAS)
    }

    pub(crate) fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

/// The code of every component, by descriptor token.
pub(crate) type Definitions = Table<Definition>;
