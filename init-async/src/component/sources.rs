//! The kinds of [`Source`].

use crate::{
    error::{Error, ErrorKind},
    kernel::{Ending, Resolved, Source, Started},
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
    fn start(&self, resolved: &mut Resolved<'_>, ending: &mut Ending) -> Option<Value> {
        ending.split(self.0(resolved))
    }
}

pub(super) struct Constant(pub(super) Mutex<Option<Value>>);

impl Source for Constant {
    fn start(&self, _: &mut Resolved<'_>, ending: &mut Ending) -> Option<Value> {
        let value = self.constant().ok_or_else(|| Error::new(ErrorKind::ShuttingDown, "the value has been dropped"));
        ending.split(value.map(Started::bare))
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
    fn start(&self, _: &mut Resolved<'_>, _: &mut Ending) -> Option<Value> {
        Some(Value::many(Vec::new()))
    }

    fn is_given(&self) -> bool {
        true
    }
}
