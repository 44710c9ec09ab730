//! The kinds of [`Source`].

use crate::{
    error::{Error, ErrorKind},
    instance::{Produced, Raw},
    kernel::{Resolved, Source, Started},
    rt::Mutex,
    value::Value,
};

pub(super) struct Call<F>(F);

impl<F: Fn(&mut Resolved<'_>) -> Result<Started, Error> + Send + Sync + 'static> Call<F> {
    pub(super) fn boxed(call: F) -> Box<dyn Source> {
        Box::new(Self(call))
    }
}

impl<F: Fn(&mut Resolved<'_>) -> Result<Started, Error> + Send + Sync> Source for Call<F> {
    fn start(&self, resolved: &mut Resolved<'_>) -> Result<Started, Error> {
        self.0(resolved)
    }
}

pub(super) struct Constant(pub(super) Mutex<Option<Value>>);

impl Source for Constant {
    fn start(&self, _: &mut Resolved<'_>) -> Result<Started, Error> {
        let value = self.constant().ok_or_else(|| Error::new(ErrorKind::ShuttingDown, "the value has been dropped"))?;
        Ok(Started::Done(Produced::One(Raw { value, hooks: None })))
    }

    fn constant(&self) -> Option<Value> {
        self.0.lock().clone()
    }

    fn release(&self) {
        let value = self.0.lock().take();
        drop(value);
    }
}

/// Runs only in a scope that was not given the value.
pub(super) struct Given;

impl Source for Given {
    fn start(&self, _: &mut Resolved<'_>) -> Result<Started, Error> {
        Ok(Started::Done(Produced::NOTHING))
    }

    fn is_given(&self) -> bool {
        true
    }
}
