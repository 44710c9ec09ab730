//! What is wrong, though the registry goes on.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::WeakShared;
use init_core::{ComponentId, Tag};

use crate::{
    error::Error,
    kernel::store::ActivationId,
    rt::{Boxed, Mutex},
};

/// What a trouble is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    /// The last activation of a singleton.
    Activation(ComponentId),
    /// One of a component's tasks, which waits to restart.
    Task(ComponentId, ActivationId),
    /// The last reload.
    Reload,
}

/// One run of a health check.
#[derive(Clone)]
pub(crate) struct Checked {
    pub(crate) name: Tag,
    pub(crate) duration: Duration,
    pub(crate) result: Result<(), Error>,
    /// Whether it is that of one key, and its failure leaves the registry ready.
    pub(crate) is_only_of_key: bool,
}

#[derive(Default)]
pub(crate) struct Troubles {
    all: Mutex<BTreeMap<Subject, Error>>,
    /// The run of the health checks that is under way. It ends with the last who waits for it.
    pub(crate) checking: Mutex<Option<WeakShared<Boxed<Vec<Checked>>>>>,
}

impl Troubles {
    /// `None` says that it is over.
    pub(crate) fn set(&self, subject: Subject, error: Option<&Error>) {
        let _dropped_outside_the_lock = match error {
            Some(error) => self.all.lock().insert(subject, error.clone()),
            None => self.all.lock().remove(&subject),
        };
    }

    pub(crate) fn all(&self) -> Vec<(Subject, Error)> {
        self.all
            .lock()
            .iter()
            .map(|(subject, error)| (*subject, error.clone()))
            .collect()
    }
}
