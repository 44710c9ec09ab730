//! When a suspended activation stops waiting: at its timeout, or because its node or its store has closed.

use std::task::{Context, Poll};

use init_core::ComponentId;

use crate::{
    kernel::{generation::Node, scope_manager::Site},
    rt::{self, Boxed},
};

pub(super) enum GaveUp {
    TimedOut,
    Interrupted,
}

/// The limit of the current stage. Timers and listeners are costly, and most waits are short, so it is set up only
/// once the patrol has noticed the activation.
#[derive(Default)]
pub(super) struct StageLimit {
    pub(super) is_noticed: bool,
    end: Option<Boxed<GaveUp>>,
}

impl StageLimit {
    /// Polls the future that `set_up` makes, once the activation is noticed or if the limit `is_urgent`.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        is_urgent: bool,
        set_up: impl FnOnce() -> Boxed<GaveUp>,
    ) -> Poll<GaveUp> {
        if self.is_noticed || is_urgent {
            self.end.get_or_insert_with(set_up).as_mut().poll(cx)
        } else {
            Poll::Pending
        }
    }

    /// For the next stage.
    pub(super) fn reset(&mut self) {
        self.end = None;
    }
}

/// Completes when `test` holds of the component's node, or the store of the site gives up on its activations.
pub(super) async fn interruption(site: &Site, id: ComponentId, test: fn(&Node) -> bool) -> GaveUp {
    let node = site.generation().node(id);
    match site.place().own_store() {
        Some(store) => rt::either(node.until(test), store.aborted()).await,
        None => node.until(test).await,
    }
    GaveUp::Interrupted
}
