//! The times of a component's schedules, which are kept in the note of its lease.
//!
//! The note is a stored format. It has a word for each schedule, such as `0=1798139138.250000000`: the place of the
//! schedule's task among those of the instance, and the Unix time up to which its times have been taken. With `@` for
//! `=`, the time is that of a first run which has yet to come.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use async_trait::async_trait;

use super::Holding;
use crate::{
    instance::{Reached, SharedTimes},
    rt::{Instant, Mutex},
};

pub(super) struct Times {
    by_task: Mutex<BTreeMap<usize, Reached>>,
    /// Held for a whole write, so that an older note cannot overtake a newer one.
    writing: tokio::sync::Mutex<()>,
    granted: Instant,
    granted_by_the_store: SystemTime,
}

impl Times {
    /// A word that cannot be read is left out, and its schedule begins anew.
    pub(super) fn new(note: &str, now: SystemTime) -> Self {
        Self {
            by_task: Mutex::new(note.split(' ').filter_map(read).collect()),
            writing: tokio::sync::Mutex::default(),
            granted: Instant::now(),
            granted_by_the_store: now,
        }
    }

    fn note_with(&self, task: usize, reached: Reached) -> String {
        let mut by_task = self.by_task.lock();
        by_task.insert(task, reached);
        let words: Vec<_> = by_task.iter().map(|(task, it)| write(*task, *it)).collect();
        words.join(" ")
    }
}

fn read(word: &str) -> Option<(usize, Reached)> {
    let (task, time) = word.split_once(['=', '@'])?;
    let (seconds, nanos) = time.split_once('.')?;
    let time = UNIX_EPOCH
        .checked_add(Duration::from_secs(seconds.parse().ok()?))?
        .checked_add(Duration::from_nanos(nanos.parse().ok()?))?;
    let reached = if word.contains('@') {
        Reached::FirstAt(time)
    } else {
        Reached::UpTo(time)
    };
    Some((task.parse().ok()?, reached))
}

fn write(task: usize, reached: Reached) -> String {
    let (sign, time) = match reached {
        Reached::FirstAt(time) => ('@', time),
        Reached::UpTo(time) => ('=', time),
    };
    let time = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("{task}{sign}{}.{:09}", time.as_secs(), time.subsec_nanos())
}

#[async_trait]
impl SharedTimes for Holding {
    fn now(&self) -> SystemTime {
        let times = &self.held.times;
        times.granted_by_the_store + times.granted.elapsed()
    }

    fn load(&self) -> Option<Reached> {
        self.held.times.by_task.lock().get(&self.task).copied()
    }

    async fn store(&self, reached: Reached) -> bool {
        let held = &self.held;
        let _writing = held.times.writing.lock().await;
        if held.is_in_doubt() {
            return false;
        }
        let note = held.times.note_with(self.task, reached);
        // A write that has failed may yet arrive, and undo a later one. Under the next holding it cannot.
        if let Err(error) = held.renew(Some(&note)).await {
            held.give_up(format!("a schedule's time could not be stored: {error}").into());
            return false;
        }
        !held.is_over()
    }
}
