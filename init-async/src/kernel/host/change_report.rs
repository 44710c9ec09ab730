use std::fmt;

use futures_util::future::Shared;
use init_core::{Names, Tag};
use tokio::sync::oneshot;

use crate::error::{Error, ErrorKind};

/// Gets the errors of a retirement, when that is over.
pub(crate) type Finished = Shared<oneshot::Receiver<Result<(), Error>>>;

/// What a restart, a stop or a reload has changed. It names only singletons and keyed components.
#[derive(Clone)]
#[non_exhaustive]
pub struct ChangeReport {
    /// The number of the generation that it led to. A registry begins with 1.
    pub generation: u32,
    /// What had an instance, and now has a new one.
    pub restarted: Vec<Tag>,
    /// What had none, and now has.
    pub started: Vec<Tag>,
    /// What had one, and gets no other.
    pub stopped: Vec<Tag>,
    pub(crate) finished: Finished,
}

impl ChangeReport {
    /// Waits until the old instances are gone, after which their passwords can be revoked.
    ///
    /// That is after the requests that use them have ended, so do not await this in one.
    ///
    /// # Errors
    ///
    /// Returns the errors of the old instances' tasks and disposers. They have been logged too.
    pub async fn finished(&self) -> Result<(), Error> {
        self.finished
            .clone()
            .await
            .unwrap_or_else(|_| Err(Self::lost()))
    }

    pub(crate) fn lost() -> Error {
        Error::new(
            ErrorKind::Runtime,
            "the change could not go on: it needs a running Tokio runtime",
        )
    }
}

impl fmt::Display for ChangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "generation {}", self.generation)?;
        let lists = [
            ("restarted", &self.restarted),
            ("started", &self.started),
            ("stopped", &self.stopped),
        ];
        let mut lists = lists.into_iter().filter(|(_, names)| !names.is_empty());
        lists.try_for_each(|(verb, names)| write!(f, "; {verb} {}", Names::of(names, ", ")))
    }
}

impl fmt::Debug for ChangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChangeReport({self})")
    }
}
