//! `service` instances that were looked up outside any owner.
//!
//! A plain `Arc` cannot say when its last holder lets go, so these are swept: whenever their number
//! has doubled, which keeps memory flat at constant cost for each lookup, and on a timer.

use std::{sync::Arc, time::Duration};

use super::{Core, clock, node::Node, orphans::Orphans, record::Record};
use crate::{instance::Outcome, rt};

const FEWEST_TO_SWEEP: usize = 64;
const SOONEST: Duration = Duration::from_millis(50);
const LATEST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Loose {
    /// Each is what one lookup built: the instance that it handed out, and all which that owns.
    pub(super) groups: Vec<Vec<Record>>,
    survivors: usize,
    has_timer: bool,
}

impl Loose {
    /// Counts what it takes on the nodes before the lock is released, so a shutdown misses nothing.
    fn sweep(&mut self, core: &Arc<Core>) -> Orphans {
        // A shutdown may be past looking at a closed node's count. It will collect the group itself.
        let wiring = core.wiring();
        let stays = |it: &Record| (it.root && it.value.is_held_elsewhere()) || wiring.node(it.id).is_closed();
        let is_dropped = |group: &mut Vec<Record>| !group.iter().any(stays);
        let mut dropped = Vec::new();
        for mut group in self.groups.extract_if(.., is_dropped) {
            dropped.append(&mut group);
        }
        self.survivors = self.groups.len();
        self.groups.shrink_to(2 * self.survivors + FEWEST_TO_SWEEP);
        core.orphans(dropped, Outcome::Dropped)
    }
}

impl Core {
    /// Takes `records`, unless shutdown has given up on `node`. `Ok(true)` asks the caller to yield,
    /// so that a loop of lookups cannot starve the disposals that it causes.
    pub(super) fn keep_loose(self: &Arc<Self>, node: &Node, records: &mut Vec<Record>) -> Result<bool, ()> {
        let mut loose = self.loose.lock();
        if node.is_aborted() {
            return Err(());
        }
        loose.groups.push(std::mem::take(records));
        let swept = (loose.groups.len() >= FEWEST_TO_SWEEP.max(2 * loose.survivors)).then(|| loose.sweep(self));
        let needs_timer = !std::mem::replace(&mut loose.has_timer, true);
        drop(loose);
        if needs_timer {
            self.spawner.spawn(Box::pin(Timer(Some(self.clone())).run()));
        }
        Ok(swept.is_some_and(|swept| !swept.drive()))
    }
}

/// Runs for as long as there are loose instances.
struct Timer(Option<Arc<Core>>);

impl Timer {
    async fn run(mut self) {
        let mut pause = SOONEST;
        while let Some(core) = &self.0
            && !rt::within(clock::after(Some(pause)), async { drop(core.lifecycle.stopped().await) }).await
        {
            let swept = core.loose.lock().sweep(core);
            swept.drive();
            pause = LATEST.min(pause * 2);
            let mut loose = core.loose.lock();
            if loose.groups.is_empty() {
                loose.has_timer = false;
                drop(loose);
                self.0 = None;
            }
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(core) = &self.0 {
            core.loose.lock().has_timer = false;
        }
    }
}
