//! What a `main` says about the start: warming up, ordering, switches and roots.

mod before;
mod outermost;
mod roots;
mod switches;
mod timeouts;
mod warm_up;

use init_async::Builder;

use crate::support::capture_tracing;

/// What `build()` logs.
#[track_caller]
fn logged_by(builder: Builder) -> String {
    let (logged, _guard) = capture_tracing();
    let _registry = builder.build().unwrap();
    logged()
}
