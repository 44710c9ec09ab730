//! The components that a request scope makes without being asked.

use std::sync::{Arc, atomic::Ordering::Acquire};

use tracing::Instrument;

use super::ask;
use crate::{
    kernel::scope_manager::{Place, Request},
    rt::{self, Boxed, Nearby},
};

/// Begins each that has the given values which it needs, unless it has been begun. Says whether any is still waiting
/// for one.
pub(crate) fn begin_on_open(request: &Arc<Request>) -> bool {
    let place = Place::Request(request);
    let mut is_waiting = false;
    if !place.host().has_on_open.load(Acquire) {
        return false;
    }
    let generation = Arc::clone(&place.generation());
    for (id, givens) in generation
        .on_open
        .iter()
        .filter(|(id, _)| !generation.stopped.contains_key(id))
    {
        if givens.iter().any(|&given| {
            place
                .store(&generation)
                .lock()
                .instance(given.into())
                .is_none()
        }) {
            is_waiting = true;
        } else if let Some(unawaited) = request.begin_unawaited(*id) {
            let id = *id;
            let request = request.clone();
            let mut made: Boxed<()> = Box::pin(async move {
                unawaited.end(
                    ask(&request.manager.host, || {
                        Place::Request(&request).component(id)
                    })
                    .await,
                );
            });
            if rt::poll_once(&mut made).is_pending() {
                place
                    .host()
                    .runtime
                    .spawn_on(&Nearby::here(), Box::pin(made.in_current_span()));
            }
        }
    }
    is_waiting
}
