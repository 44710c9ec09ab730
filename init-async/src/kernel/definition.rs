use std::{any::Any, pin::Pin, sync::Arc, time::Duration};

use init_core::{Problem, Selector, TypeKey};

use super::Resolved;
use crate::{
    error::{BoxError, Error},
    instance::Produced,
    value::Value,
};

pub(crate) type ProviderFuture = Pin<Box<dyn Future<Output = Result<Produced, BoxError>> + Send>>;

pub(crate) enum Started {
    Done(Produced),
    Running(ProviderFuture),
}

/// Where a component's instances come from.
pub(crate) trait Source: Send + Sync {
    /// Takes the dependencies, which are ready, and calls the user's code.
    fn start(&self, resolved: &mut Resolved<'_>) -> Result<Started, Error>;

    /// The value, if it exists without being provided.
    fn constant(&self) -> Option<Value> {
        None
    }

    /// Lets go of that value.
    fn release(&self) {}

    /// Whether instances are put into a request scope from outside.
    fn is_given(&self) -> bool {
        false
    }
}

type Cast = dyn Fn(Value, &mut dyn Any) + Send + Sync;

/// Turns a component's value into an `Arc` of another type.
pub(crate) struct Contract {
    ty: TypeKey,
    cast: Box<Cast>,
}

impl Contract {
    pub(crate) fn new<T: ?Sized + 'static, C: ?Sized + 'static>(cast: fn(Arc<T>) -> Arc<C>) -> Self {
        let cast = move |value: Value, out: &mut dyn Any| {
            if let Some(out) = out.downcast_mut::<Option<Arc<C>>>() {
                *out = value.recover().map(cast);
            }
        };
        Self { ty: TypeKey::of::<C>(), cast: Box::new(cast) }
    }
}

type Verify = dyn Fn(Value, &Selector) -> Result<(), Problem> + Send + Sync;

/// Tests the key of a keyed need against a registered value, at build time.
pub(crate) struct KeyCheck {
    pub(crate) need: usize,
    pub(crate) verify: Box<Verify>,
}

/// The code of a component: what its descriptor leaves out.
pub(crate) struct Definition {
    pub(crate) source: Box<dyn Source>,
    pub(crate) contracts: Vec<Contract>,
    pub(crate) checks: Vec<KeyCheck>,
    /// The outer `None` defers to the registry; the inner turns the limit off.
    pub(crate) activation_timeout: Option<Option<Duration>>,
    pub(crate) dispose_timeout: Option<Option<Duration>>,
}

impl Definition {
    pub(crate) fn new(source: Box<dyn Source>) -> Self {
        Self { source, contracts: Vec::new(), checks: Vec::new(), activation_timeout: None, dispose_timeout: None }
    }

    /// `value`, which this definition made, as its own type or one of its contracts.
    #[inline]
    pub(crate) fn cast<T: ?Sized + 'static>(&self, value: Value) -> Option<Arc<T>> {
        match self.contracts.iter().find(|contract| contract.ty == TypeKey::of::<T>()) {
            Some(contract) if !matches!(value, Value::Foreign(_)) => {
                let mut out = None::<Arc<T>>;
                (contract.cast)(value, &mut out);
                out
            }
            _ => value.recover(),
        }
    }
}
