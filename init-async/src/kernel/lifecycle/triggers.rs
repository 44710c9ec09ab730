//! Changes that nobody calls for: when the sources differ, and when a task has broken.

use std::{sync::Arc, time::Duration};

use super::{change, draft::Wish};
use crate::{
    error::Error,
    instance::Restart,
    kernel::{
        host::{Event, Ledger, Subject, after, trace},
        scope_manager::ScopeManager,
        store::{ActivationId, SlotId},
    },
    rt,
};

/// Reloads whenever the sources have come to hold something else, until the shutdown.
pub(super) async fn watch_sources(manager: Arc<ScopeManager>, period: Duration) {
    // They may have changed since they were first read, so the first time it reloads to find out.
    let (mut seen, mut loaded) = (None, None);
    while !rt::within(after(Some(period)), manager.host.status.stopping()).await {
        let host = manager.host.clone();
        let now = rt::blocking(move || {
            host.changes
                .sources
                .as_ref()
                .map(|sources| sources.digest())
        })
        .await
        .flatten();
        // A file that is half written may be valid, so it must read the same twice.
        if now == seen && now != loaded {
            loaded.clone_from(&now);
            // A failure is logged, and shows in the health.
            drop(change(&manager, Wish::Reload).await);
        }
        seen = now;
    }
}

/// Restarts a singleton whose task has failed with `error`, until that succeeds or `restart` runs out.
pub(super) async fn rebuild(
    manager: Arc<ScopeManager>,
    slot: SlotId,
    restart: Restart,
    has_recovered: bool,
    mut error: Error,
) {
    let (host, id) = (&manager.host, slot.component);
    let (subject, descriptor) = (
        Subject::Task(id, ActivationId::next()),
        host.generation().plan.descriptor(id).clone(),
    );
    // Several tasks of one instance may fail together.
    if !host.changes.lock().rebuilding.insert(slot) {
        return trace::failed(&descriptor, &error);
    }
    if has_recovered {
        host.changes.lock().rebuilds.remove(&id);
    }
    let is_mended = |ledger: &Ledger| {
        let current = host.generation();
        !ledger.is_changing
            && !current.has_slot(slot)
            && current.stopped.values().all(|it| it.broken_by != Some(id))
    };
    loop {
        let count = |count: &mut u32| std::mem::replace(count, count.saturating_add(1));
        let restarts = count(host.changes.lock().rebuilds.entry(id).or_default());
        let Some(pause) = restart.pause_after(restarts) else {
            trace::failed(&descriptor, &error);
            host.request_shutdown(Some(&error));
            break;
        };
        trace::set_back(
            &descriptor,
            &error,
            format_args!("restarting the component in {pause:?}"),
        );
        host.troubles.set(subject, Some(&error));
        host.emit(Event::TaskRestarted {
            component: descriptor.name(),
        });
        let is_needless = rt::either(host.status.stopping(), host.changes.until(is_mended));
        if rt::within(after(Some(pause)), is_needless).await {
            break;
        }
        match change(&manager, Wish::Rebuild(slot)).await {
            Err(failure) if !host.status.is_stopping() => error = failure,
            _ => break,
        }
    }
    host.changes.lock().rebuilding.remove(&slot);
    host.troubles.set(subject, None);
}
