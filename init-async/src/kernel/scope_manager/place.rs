use std::{any::Any, borrow::Cow, sync::Arc};

use init_core::Scope;

use super::{Request, ScopeManager};
use crate::kernel::{
    generation::{Generation, Resolved},
    host::Host,
    store::Store,
};

/// Where something is asked for, or belongs. A new scope is a new variant here.
///
/// It borrows on the caller's stack, and is made [owned](Self::owned) for work that waits or a handle.
#[derive(Clone)]
pub(crate) enum Place<'a> {
    Registry(Cow<'a, Arc<ScopeManager>>),
    Request(Cow<'a, Arc<Request>>),
}

impl<'a> Place<'a> {
    #[inline]
    pub(crate) fn registry(manager: &'a Arc<ScopeManager>) -> Self {
        Self::Registry(Cow::Borrowed(manager))
    }

    #[inline]
    pub(crate) fn request(request: &'a Arc<Request>) -> Self {
        Self::Request(Cow::Borrowed(request))
    }

    /// Where an instance of this `scope` belongs when it is asked for here. `None` if that is not open here.
    pub(crate) fn for_scope(&self, scope: Scope) -> Option<Place<'_>> {
        match (scope, self) {
            // A `service` goes with whoever asks for it.
            (Scope::Service, _) | (Scope::Request, Self::Request(_)) => Some(self.borrowed()),
            (Scope::Request, Self::Registry(_)) => None,
            _ => Some(Place::registry(self.manager())),
        }
    }

    /// The store of the shared instances that belong here.
    pub(crate) fn store<'s>(&'s self, generation: &'s Generation) -> &'s Store {
        self.own_store().unwrap_or(&generation.singletons)
    }

    /// The store of a scope that closes by itself, and so must know of all the work that is done in it.
    pub(crate) fn own_store(&self) -> Option<&Store> {
        match self {
            Self::Registry(_) => None,
            Self::Request(request) => Some(&request.store),
        }
    }

    #[inline]
    pub(crate) fn manager(&self) -> &Arc<ScopeManager> {
        match self {
            Self::Registry(manager) => manager,
            Self::Request(request) => &request.manager,
        }
    }

    #[inline]
    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.manager().host
    }

    pub(crate) fn is_registry(&self) -> bool {
        matches!(self, Self::Registry(_))
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> Place<'_> {
        match self {
            Self::Registry(manager) => Place::registry(manager),
            Self::Request(request) => Place::request(request),
        }
    }

    pub(crate) fn owned(&self) -> Place<'static> {
        match self {
            Self::Registry(manager) => Place::Registry(Cow::Owned(Arc::clone(manager))),
            Self::Request(request) => Place::Request(Cow::Owned(Arc::clone(request))),
        }
    }

    /// The form in which a [`Resolved`] carries it.
    pub(crate) fn erased(&self) -> &dyn Any {
        match self {
            Self::Registry(manager) => &**manager,
            Self::Request(request) => &**request,
        }
    }

    /// Where the question of `resolved` was asked.
    pub(crate) fn of(resolved: &Resolved<'a>) -> Self {
        let place = resolved.place;
        let found = place.downcast_ref().map(Self::request).or_else(|| place.downcast_ref().map(Self::registry));
        found.expect("it was made by `erased`")
    }
}
