//! The kinds of [`Source`].

use crate::{
    error::{Error, ErrorKind},
    instance::{Produced, Raw, Value},
    kernel::{ProviderFuture, Resolved, Source},
    rt::Mutex,
};

/// The future of a provider that has its value already.
pub(super) fn ready(value: Value) -> ProviderFuture {
    Box::pin(std::future::ready(Ok(Produced::One(Raw::bare(value)))))
}

pub(super) struct Call<F>(F);

impl<F: Fn(&mut Resolved<'_>) -> Result<ProviderFuture, Error> + Send + Sync + 'static> Call<F> {
    pub(super) fn boxed(call: F) -> Box<dyn Source> {
        Box::new(Self(call))
    }
}

impl<F: Fn(&mut Resolved<'_>) -> Result<ProviderFuture, Error> + Send + Sync> Source for Call<F> {
    fn call(&self, resolved: &mut Resolved<'_>) -> Result<ProviderFuture, Error> {
        self.0(resolved)
    }
}

pub(super) struct Constant(pub(super) Mutex<Option<Value>>);

impl Source for Constant {
    fn call(&self, _: &mut Resolved<'_>) -> Result<ProviderFuture, Error> {
        self.constant().map(ready).ok_or_else(|| Error::new(ErrorKind::ShuttingDown, "the value has been dropped"))
    }

    fn constant(&self) -> Option<Value> {
        self.0.lock().clone()
    }

    fn release(&self) -> Option<Value> {
        self.0.lock().take()
    }
}

/// Runs only in a scope that was not given the value.
pub(super) struct Given;

impl Source for Given {
    fn call(&self, _: &mut Resolved<'_>) -> Result<ProviderFuture, Error> {
        Ok(ready(Value::many(Vec::new())))
    }

    fn is_given(&self) -> bool {
        true
    }
}
