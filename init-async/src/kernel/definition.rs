use std::{mem::forget, time::Duration};

use super::{KeyCheck, Resolved, table::Table};
use crate::{
    error::{BoxError, Error},
    first_poll::Polled,
    instance::{Disposer, Hooks, Produced, Raw},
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
}

/// What came of a provider's first poll, apart from the value, which is returned so as to be in registers.
#[derive(Default)]
pub(crate) struct Ending {
    /// The value's, if it has just the one.
    pub(super) disposer: Option<Disposer>,
    /// Set if no value is returned.
    pub(super) other: Option<Started>,
}

impl Ending {
    /// Takes all of `started` but the value to return.
    #[inline(always)]
    pub(crate) fn split(&mut self, started: Result<Started, Error>) -> Option<Value> {
        // What is forgotten is empty, which the compiler would call out to learn.
        match started.unwrap_or_else(|error| Started::Ended(Err(error.into()))) {
            Started::Ended(Ok(Produced::One(Raw { value, hooks: hooks @ Hooks::None }))) => {
                forget(hooks);
                Some(value)
            }
            Started::Ended(Ok(Produced::One(Raw { value, hooks: Hooks::Disposer(only) }))) => {
                forget(self.disposer.replace(only));
                Some(value)
            }
            started => {
                self.other = Some(started);
                None
            }
        }
    }

    /// Puts the two together again.
    pub(super) fn with(self, value: Option<Value>) -> Started {
        let hooks = self.disposer.into();
        self.other.unwrap_or_else(|| {
            Started::Ended(Ok(value.map_or(Produced::NOTHING, |value| Produced::One(Raw { value, hooks }))))
        })
    }
}

/// Where a component's instances come from.
pub(crate) trait Source: Send + Sync {
    /// Takes the dependencies, which are ready, calls the user's code, and polls that once.
    ///
    /// It returns as [`Ending::split`] does.
    fn start(&self, resolved: &mut Resolved<'_>, ending: &mut Ending) -> Option<Value>;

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
