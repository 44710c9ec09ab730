//! Changes that nobody calls for: when the sources differ, and when a task has broken.

use std::{path::PathBuf, sync::Arc, time::Duration};

use futures_util::FutureExt;

use super::{change, draft::Command, newer};
use crate::{
    error::Error,
    instance::Restart,
    kernel::{
        host::{Event, Host, Ledger, Subject, after, trace},
        scope_manager::ScopeManager,
        store::{ActivationId, SlotId},
    },
    rt,
};

const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(60);

/// Reloads whenever the sources hold something else than the latest reload read, whoever asked for that, until the
/// shutdown. They may have changed since `build()` read them, so the first time it reloads to find out.
pub(super) async fn watch_sources(manager: Arc<ScopeManager>, period: Duration) {
    let host = &manager.host;
    let mut seen = None;
    let mut asked_for = None;
    let mut emptied = None;
    // After a provider's failure: how long it has waited, and how long it is to.
    let mut waited = Duration::ZERO;
    let mut pause = period;
    while !rt::within(after(Some(period)), host.status.stopping()).await {
        let now = newer::digest(host).await;
        // A file that is half written may be valid, so it must read the same twice.
        if std::mem::replace(&mut seen, now.clone()) != now || now.is_none() {
            continue;
        }
        let (is_new, is_worth_retrying, is_queued) = {
            let ledger = host.changes.lock();
            (
                ledger.last_read != now,
                ledger.is_worth_retrying,
                !ledger.next_reload.is_empty(),
            )
        };
        if is_new {
            pause = period;
        } else if is_worth_retrying && waited >= pause {
            pause = period.max(LONGEST_RETRY_PAUSE.min(pause.saturating_mul(2)));
        } else {
            waited += if is_worth_retrying {
                period
            } else {
                Duration::ZERO
            };
            continue;
        }
        let earlier = std::mem::replace(&mut emptied, emptied_file(host).await);
        if let Some(file) = emptied.as_ref().filter(|_| emptied != earlier) {
            report!(
                warn,
                "the watch waits while {file:?} is empty; call `reload` if it is meant to be"
            );
        }
        if emptied.is_none() && !(is_queued && asked_for == now) {
            waited = Duration::ZERO;
            asked_for = now;
            // It goes on unawaited, so that newer content can overtake it. A failure is logged, and shows in the health.
            drop(change(&manager, Command::Reload).now_or_never());
        }
    }
}

/// A file that is blank, and is not in the content that is in force.
async fn emptied_file(host: &Arc<Host>) -> Option<PathBuf> {
    let reader = host.clone();
    let blanks = rt::blocking(move || Some(reader.changes.sources.as_ref()?.blanks())).await??;
    let ledger = host.changes.lock();
    blanks
        .into_iter()
        .find(|file| !ledger.blanks.contains(file))
}

/// Restarts a singleton whose task has failed with `error`, until that succeeds or `restart` runs out.
pub(super) async fn rebuild(
    manager: Arc<ScopeManager>,
    slot: SlotId,
    restart: Restart,
    has_recovered: bool,
    mut error: Error,
) {
    let host = &manager.host;
    let id = slot.component;
    let subject = Subject::Task(id, ActivationId::next());
    let descriptor = host.generation().plan.descriptor(id).clone();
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
        match change(&manager, Command::Rebuild(slot)).await {
            Err(failure) if !host.status.is_stopping() => error = failure,
            _ => break,
        }
    }
    host.changes.lock().rebuilding.remove(&slot);
    host.troubles.set(subject, None);
}
