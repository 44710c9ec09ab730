//! Waiting for the work on a component that has been closed.

use init_core::ComponentId;

use crate::{
    error::{Error, ErrorKind},
    kernel::{
        disposal::{Disposal, step_deadline},
        generation::Generation,
        host::{SLACK, after, rounded},
    },
    rt::{self, Instant},
};

/// Waits for its activations, and for its instances that others are disposing.
pub(super) async fn await_work(
    disposal: Disposal<'_>,
    generation: &Generation,
    id: ComponentId,
) -> Vec<Error> {
    let host = disposal.host;
    let node = generation.node(id);
    let name = generation.name(id);
    let began = Instant::now();
    let mut errors = Vec::new();
    let mut give_up = |what: &str| {
        let waited = rounded(began);
        let message = format!(
            "{what} `{name}` was still running {waited:?} into its shutdown, and was given up"
        );
        errors.push(disposal.attribute(id, Error::about(ErrorKind::Timeout, name, message)));
    };
    // Work listens for its node only once the patrol has noticed it.
    let _alert = host.patrol.alert();
    let activated = || node.until(|node| !node.is_activating());
    if !rt::within(step_deadline(host, id, 2).limit, activated()).await {
        give_up("the provider of");
        node.abort();
        rt::within(after(Some(SLACK)), activated()).await;
    }
    // Each step of a disposal has its own limit.
    let disposed = node.until(|node| !node.is_disposing());
    if !rt::within(host.clock.stop_deadline(None, 1).with_slack(), disposed).await {
        give_up("a disposal of");
    }
    errors
}
