use std::{sync::Arc, time::Duration};

use init_core::{Tag, TypeKey};

use super::{KeyCheck, Resolved, TakeKey};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Contracts, LeaseBoard, LeaseInfo, Produced, Restart, Value},
    rt::Boxed,
};

pub(crate) type ProviderFuture = Boxed<Result<Produced, BoxError>>;

/// A provider after its first poll.
pub(crate) enum Called {
    Ended(Result<Produced, BoxError>),
    /// It has not been given a waker yet.
    Waiting(ProviderFuture),
}

/// Where a component's instances come from.
pub(crate) trait Source: Send + Sync {
    /// Takes the dependencies, which are ready, calls the user's code, and polls that once.
    fn call(&self, resolved: &mut Resolved<'_>) -> Result<Called, Error>;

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

    /// Whether other code may take its token.
    fn is_free(&self) -> bool {
        false
    }
}

struct Removed {
    is_free: bool,
}

impl Source for Removed {
    fn call(&self, _: &mut Resolved<'_>) -> Result<Called, Error> {
        Err(Error::new(
            ErrorKind::Stopped,
            "a change has removed this component",
        ))
    }

    fn is_free(&self) -> bool {
        self.is_free
    }
}

/// The code of a component: what its descriptor leaves out. The descriptor's token finds it.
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
    /// Whether its troubles make the registry unready.
    pub(crate) is_critical: bool,
    pub(crate) is_exclusive: bool,
    pub(crate) is_on_open: bool,
    /// For an action, whether it runs again when what it took is renewed.
    pub(crate) reruns: bool,
    pub(crate) retry: Option<Restart>,
    /// It has one if it runs on one replica.
    pub(crate) leases: Option<Arc<LeaseBoard>>,
    pub(crate) key: Option<(TypeKey, TakeKey)>,
    /// For one that a reload registers anew: its name, and a digest of what it was read from.
    pub(crate) read_as: Option<Tag>,
    pub(crate) digest: Option<u64>,
}

static NO_EXTRAS: Extras = Extras {
    contracts: Contracts::NONE,
    checks: Vec::new(),
    activation_timeout: None,
    dispose_timeout: None,
    is_critical: false,
    is_exclusive: false,
    is_on_open: false,
    reruns: false,
    retry: None,
    leases: None,
    key: None,
    read_as: None,
    digest: None,
};

impl Definition {
    pub(crate) fn new(source: Box<dyn Source>) -> Self {
        Self {
            source,
            extras: None,
        }
    }

    /// Stands where the code of a removed component was. With `is_free`, other code may take its token.
    pub(crate) fn removed(is_free: bool) -> Arc<Self> {
        Arc::new(Self::new(Box::new(Removed { is_free })))
    }

    pub(crate) fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(&NO_EXTRAS)
    }

    /// The leases of the component of this name, of those that have this code.
    pub(crate) fn leases_of(&self, name: &Tag) -> Vec<LeaseInfo> {
        let board = self.extras().leases.as_ref();
        board.map(|board| board.of(name)).unwrap_or_default()
    }

    pub(crate) fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}
