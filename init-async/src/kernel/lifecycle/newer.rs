//! A change that is trying a provider again gives way to a reload of newer content, which may be what mends it.

use std::sync::Arc;

use crate::{
    kernel::host::{Event, Host, Ledger, Subject},
    rt::{self, catch_panic},
};

/// The digest of what the sources hold now.
pub(super) async fn digest(host: &Arc<Host>) -> Option<Vec<u64>> {
    let host = host.clone();
    rt::blocking(move || catch_panic(|| Some(host.changes.sources.as_ref()?.digest())).ok()?)
        .await?
}

/// Completes when the staged change is to give way, and gives up on the providers that it was trying again.
/// Until then, if the change `is_reload`, their failures show as its trouble.
pub(super) async fn content_to_give_way_to(host: &Arc<Host>, is_reload: bool) {
    // How many retries there have been, and how many callers wait for the next reload.
    let progress = |ledger: &Ledger| {
        Some((
            ledger.staged.as_ref()?.retries.len(),
            ledger.next_reload.len(),
        ))
    };
    let mut seen = (0, 0);
    loop {
        seen = host
            .changes
            .find(|ledger| progress(ledger).filter(|now| now.0 > 0 && *now != seen))
            .await;
        let retries = host
            .changes
            .lock()
            .staged
            .as_ref()
            .map(|staged| staged.retries.clone())
            .unwrap_or_default();
        if let Some((_, error)) = retries.last().filter(|_| is_reload) {
            host.troubles.set(Subject::Reload, Some(error));
            host.emit(Event::Reloaded { is_ok: false });
        }
        if seen.1 > 0
            && digest(host)
                .await
                .is_some_and(|now| Some(now) != host.changes.lock().last_read)
        {
            retries.iter().for_each(|(node, _)| node.give_up());
            return;
        }
    }
}
