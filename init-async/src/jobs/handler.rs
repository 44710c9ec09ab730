//! A handler, whose parameters are declared by its component and injected in each job's scope.

use std::{marker::PhantomData, sync::Arc};

use futures_util::future::BoxFuture;
use init_core::{EdgeKind, Need};

use crate::{
    error::{BoxError, Error},
    inject::{Callable, Dependency, Needs},
    instance::Completion,
    kernel::{Place, Request, Resolved, Route, ask},
};

/// A handler with its types erased.
pub(super) trait Handler: Send + Sync {
    fn declare(&self, needs: &mut Needs);

    fn call<'a>(
        &'a self,
        parameters: &'a Parameters,
        scope: &'a Arc<Request>,
    ) -> BoxFuture<'a, Result<(), BoxError>>;
}

pub(super) fn erased<F, Args, Fut>(function: F) -> Arc<dyn Handler>
where
    F: Callable<Args, Output = Fut>,
    Args: Dependency,
    Fut: Future<Output: Completion> + Send + 'static,
{
    Arc::new(Typed(function, PhantomData))
}

struct Typed<F, Args>(F, PhantomData<fn(Args)>);

impl<F, Args, Fut> Handler for Typed<F, Args>
where
    F: Callable<Args, Output = Fut>,
    Args: Dependency,
    Fut: Future<Output: Completion> + Send + 'static,
{
    fn declare(&self, needs: &mut Needs) {
        Args::declare(needs);
    }

    fn call<'a>(
        &'a self,
        Parameters { needs, routes }: &'a Parameters,
        scope: &'a Arc<Request>,
    ) -> BoxFuture<'a, Result<(), BoxError>> {
        Box::pin(async move {
            let fetch = || {
                scope.check_open()?;
                Route::all(routes, needs, Place::Request(scope), Args::take)
            };
            let arguments = ask(&scope.manager.host, fetch).await?;
            self.0.call_with(arguments).await.into_result()
        })
    }
}

/// What a handler asks for, as its component was wired.
pub(super) struct Parameters {
    needs: Vec<Need>,
    /// One for each need.
    routes: Vec<Route>,
}

impl Parameters {
    /// Takes the handler's needs from its component. `edges` are what those were before they were made lazy.
    pub(super) fn take(edges: &[EdgeKind], resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let mut needs = Vec::new();
        let mut routes = Vec::new();
        for &edge in edges {
            let (route, _) = Route::take::<()>(resolved)?;
            let need = route.need.clone();
            let cardinality = need.cardinality();
            needs.push(match edge {
                EdgeKind::Lazy => need,
                _ => need.direct(cardinality),
            });
            routes.push(route);
        }
        Ok(Self { needs, routes })
    }
}
