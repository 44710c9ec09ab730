//! The registry, a key or a request, as the place where something is asked for or belongs.

use std::{any::Any, borrow::Cow, sync::Arc};

use arc_swap::Guard;
use init_core::ComponentId;

use super::{KeyStore, Request, ScopeManager};
use crate::kernel::{
    generation::{Generation, Resolved},
    host::Host,
    store::Store,
};

/// Where something is asked for, or belongs. A new scope is a new variant here and in [`OwnedPlace`].
#[derive(Clone, Copy)]
pub(crate) enum Place<'a> {
    Registry(&'a Arc<ScopeManager>),
    Key(&'a Arc<KeyStore>),
    Request(&'a Arc<Request>),
}

/// A place, for a handle or for work that waits.
#[derive(Clone)]
pub(crate) enum OwnedPlace {
    Registry(Arc<ScopeManager>),
    Key(Arc<KeyStore>),
    Request(Arc<Request>),
}

impl OwnedPlace {
    #[inline]
    pub(crate) fn get(&self) -> Place<'_> {
        match self {
            Self::Registry(manager) => Place::Registry(manager),
            Self::Key(key) => Place::Key(key),
            Self::Request(request) => Place::Request(request),
        }
    }

    #[inline]
    pub(crate) fn host(&self) -> &Arc<Host> {
        self.get().host()
    }
}

impl<'a> Place<'a> {
    /// The generation under which a lookup is made here.
    #[inline]
    pub(crate) fn generation(self) -> Guard<Arc<Generation>> {
        match self {
            Self::Request(request) if !request.is_behind() => self.host().generation(),
            _ => self
                .kept_or_staged()
                .map_or_else(|| self.host().generation(), Guard::from_inner),
        }
    }

    /// The generation of whoever asks here, if that is not the current one.
    fn kept_or_staged(self) -> Option<Arc<Generation>> {
        match self.user() {
            Some(user) => user.view(),
            None => self.host().staged_for_caller(),
        }
    }

    /// As [`Request::admit`], for the request or scheduled run that asks here, if one does.
    #[inline]
    pub(crate) fn admit(self, generation: &Generation, targets: &[ComponentId]) -> bool {
        self.user()
            .is_none_or(|user| user.admit(generation, targets))
    }

    /// The request or scheduled run that uses what is looked up here.
    #[inline]
    pub(crate) fn user(self) -> Option<Cow<'a, Arc<Request>>> {
        match self {
            Self::Request(request) => Some(Cow::Borrowed(request)),
            Self::Registry(_) | Self::Key(_) => self.manager().asking_run().map(Cow::Owned),
        }
    }

    /// The store of the shared instances that belong here.
    #[inline]
    pub(crate) fn store(self, generation: &'a Generation) -> &'a Store {
        self.own_store().unwrap_or(&generation.singletons)
    }

    /// The store of a scope that closes by itself, and so must know of all the work that is done in it.
    #[inline]
    pub(crate) fn own_store(self) -> Option<&'a Store> {
        match self {
            Self::Registry(_) => None,
            Self::Key(key) => Some(&key.store),
            Self::Request(request) => Some(&request.store),
        }
    }

    #[inline]
    pub(crate) fn manager(self) -> &'a Arc<ScopeManager> {
        match self {
            Self::Registry(manager) => manager,
            Self::Key(key) => &key.manager,
            Self::Request(request) => &request.manager,
        }
    }

    #[inline]
    pub(crate) fn host(self) -> &'a Arc<Host> {
        &self.manager().host
    }

    #[inline]
    pub(crate) fn is_registry(self) -> bool {
        matches!(self, Self::Registry(_))
    }

    /// What is done in any other place is the registry's work, and belongs on its runtime.
    #[inline]
    pub(crate) fn is_request(self) -> bool {
        matches!(self, Self::Request(_))
    }

    pub(crate) fn owned(self) -> OwnedPlace {
        match self {
            Self::Registry(manager) => OwnedPlace::Registry(manager.clone()),
            Self::Key(key) => OwnedPlace::Key(key.clone()),
            Self::Request(request) => OwnedPlace::Request(request.clone()),
        }
    }

    /// The form in which a [`Resolved`] carries it.
    #[inline]
    pub(crate) fn erased(self) -> &'a (dyn Any + Send + Sync) {
        match self {
            Self::Registry(manager) => manager,
            Self::Key(key) => key,
            Self::Request(request) => request,
        }
    }

    /// Where the question of `resolved` was asked.
    pub(crate) fn of(resolved: &Resolved<'a>) -> Self {
        let place = resolved.place;
        let found = place
            .downcast_ref()
            .map(Self::Request)
            .or_else(|| place.downcast_ref().map(Self::Registry));
        found
            .or_else(|| place.downcast_ref().map(Self::Key))
            .expect("it was made by `erased`")
    }
}

/// The place and the generation of work that waits.
pub(crate) struct Site {
    place: OwnedPlace,
    generation: Arc<Generation>,
}

impl Site {
    pub(crate) fn new(place: Place<'_>, generation: &Arc<Generation>) -> Self {
        Self {
            place: place.owned(),
            generation: generation.clone(),
        }
    }

    pub(crate) fn place(&self) -> Place<'_> {
        self.place.get()
    }

    pub(crate) fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }
}
