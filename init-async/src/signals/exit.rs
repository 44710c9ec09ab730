//! The last resort: ending the process, whatever else is stuck.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use init_core::Names;
use tokio::{runtime, sync::oneshot};

use crate::{kernel::ScopeManager, rt};

/// How long the last message and the process's exit handlers may take.
const LAST_WORDS: Duration = Duration::from_millis(250);

/// Says what is still stopping, and exits with `status`.
pub(super) fn now(manager: Weak<ScopeManager>, why: String, status: i32) -> ! {
    // Either step may block for good: on a full pipe, or on a lock that a stuck thread holds.
    let orderly = thread::Builder::new()
        .name("init-exit".into())
        .spawn(move || {
            let stopping = manager
                .upgrade()
                .map(|manager| still_stopping(&manager))
                .filter(|text| !text.is_empty());
            let line = format!(
                "{why}: exiting now; still stopping: {}\n",
                stopping.as_deref().unwrap_or("no component")
            );
            drop(io::stderr().write_all(line.as_bytes()));
            std::process::exit(status)
        });
    if orderly.is_ok() {
        thread::sleep(LAST_WORDS);
    }
    signal_hook::low_level::exit(status)
}

fn still_stopping(manager: &ScopeManager) -> String {
    let generation = manager.host.generation();
    let open = manager.open_requests();
    let mut busy: BTreeSet<_> = generation
        .plan
        .ids()
        .filter(|&id| generation.node(id).is_busy())
        .collect();
    // A blocked runtime keeps the watch from counting these on their nodes.
    open.iter()
        .for_each(|request| busy.extend(request.activating()));
    let generation = manager.host.generation();
    let busy = Names::of(busy.into_iter().map(|id| generation.name(id)), ", ");
    match open.len() {
        0 => busy.to_string(),
        open if busy.is_empty() => format!("{open} open request scope(s)"),
        open => format!("{busy}, {open} open request scope(s)"),
    }
}

/// Keeps the exit deadline, on a thread of its own. Dropping this calls it off, unless a shutdown has
/// been asked for: the deadline must outlive `run()`, since a runtime that ends waits for blocking jobs.
pub(super) struct Watchdog(#[expect(dead_code, reason = "held for its drop")] oneshot::Sender<()>);

impl Watchdog {
    /// `None` if the registry has no exit deadline.
    pub(super) fn spawn(manager: &Arc<ScopeManager>) -> io::Result<Option<Self>> {
        let Some(deadline) = manager.host.clock.limits.exit else {
            return Ok(None);
        };
        let host = manager.host.clone();
        let manager = Arc::downgrade(manager);
        let (watchdog, called_off) = oneshot::channel();
        thread::Builder::new()
            .name("init-deadline".into())
            .spawn(move || {
                // With no drivers, there is nothing in building a runtime that can fail.
                let Ok(runtime) = runtime::Builder::new_current_thread().build() else {
                    return;
                };
                drop(runtime.block_on(rt::unless(host.status.stopping(), called_off)));
                if host.status.is_stopping() {
                    thread::sleep(deadline);
                    now(
                        manager,
                        format!("still running {deadline:?} after shutdown was asked for"),
                        1,
                    );
                }
            })?;
        Ok(Some(Self(watchdog)))
    }
}
