//! What a registry remembers of its start and its last changes. It keeps only names and text, and so no value alive.

use std::{collections::VecDeque, time::SystemTime};

use init_core::Tag;

use super::{ChangeKind, ChangeReport, StartReport};
use crate::{
    error::Error,
    rt::{Mutex, catch_panic},
};

const MOST_CHANGES: usize = 20;

/// A change that has led to a new generation, or has failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PastChange {
    /// What was asked for.
    pub kind: ChangeKind,
    /// When it switched, or failed.
    pub ended: SystemTime,
    /// The generation that was current afterwards.
    pub generation: u32,
    /// What had an instance, and got a new one.
    pub restarted: Vec<Tag>,
    /// What had none, and got one.
    pub started: Vec<Tag>,
    /// What had one, and got no other.
    pub stopped: Vec<Tag>,
    /// Why it failed, with the causes.
    pub error: Option<String>,
}

#[derive(Default)]
pub(crate) struct History {
    /// The newest is first.
    changes: Mutex<VecDeque<PastChange>>,
    /// Set by the first change after the start.
    pub(super) start: Mutex<Option<StartReport>>,
}

impl History {
    /// Printing the error runs user code.
    pub(crate) fn add(
        &self,
        kind: ChangeKind,
        generation: u32,
        result: &Result<ChangeReport, Error>,
    ) {
        let names = |pick: fn(&ChangeReport) -> &[Tag]| {
            result.as_ref().map(pick).unwrap_or_default().to_vec()
        };
        let text = |error: &Error| {
            catch_panic(|| format!("{error:?}"))
                .unwrap_or_else(|panic| format!("printing its error {panic}"))
        };
        let change = PastChange {
            kind,
            ended: SystemTime::now(),
            generation,
            restarted: names(|it| &it.restarted),
            started: names(|it| &it.started),
            stopped: names(|it| &it.stopped),
            error: result.as_ref().err().map(text),
        };
        let mut changes = self.changes.lock();
        changes.truncate(MOST_CHANGES - 1);
        changes.push_front(change);
    }

    pub(crate) fn changes(&self) -> Vec<PastChange> {
        self.changes.lock().iter().cloned().collect()
    }
}
