//! Spans and events. Singletons are logged at `INFO`, and what is made often at `DEBUG`.

use init_core::{Descriptor, Scope};
use tracing::{Level, Span, level_filters::LevelFilter};

use crate::{error::Error, rt::Instant, unwind::log};

macro_rules! by_scope {
    ($macro:ident, $descriptor:expr, [$($name:tt)*], $($rest:tt)*) => {{
        let (component, scope) = ($descriptor.name().as_str(), $descriptor.scope().as_str());
        if $descriptor.scope().is_singleton() {
            tracing::$macro!(Level::INFO, $($name)* component, scope, $($rest)*)
        } else {
            tracing::$macro!(Level::DEBUG, $($name)* component, scope, $($rest)*)
        }
    }};
}

/// One run of a provider, or one disposal.
pub(super) struct Trace {
    pub(super) span: Span,
    began: Instant,
}

impl Trace {
    /// Reading the clock costs as much as making a `service`, so it is done only when wanted.
    #[inline]
    pub(super) fn is_logged(scope: Scope) -> bool {
        (if scope.is_singleton() { Level::INFO } else { Level::DEBUG }) <= LevelFilter::current()
    }

    #[inline]
    pub(super) fn activation(descriptor: &Descriptor) -> Option<Box<Self>> {
        Self::is_logged(descriptor.scope()).then(|| Self::begin(descriptor, false))
    }

    #[inline]
    pub(super) fn disposal(descriptor: &Descriptor) -> Option<Box<Self>> {
        Self::is_logged(descriptor.scope()).then(|| Self::begin(descriptor, true))
    }

    #[inline(never)]
    fn begin(descriptor: &Descriptor, is_disposal: bool) -> Box<Self> {
        let span = if is_disposal {
            by_scope!(span, descriptor, ["dispose",],)
        } else {
            by_scope!(span, descriptor, ["activate",],)
        };
        Box::new(Self { span, began: Instant::now() })
    }

    /// `what` is "activated" or "disposed".
    pub(super) fn end(&self, descriptor: &Descriptor, what: &str) {
        let _entered = self.span.enter();
        log(&|| by_scope!(event, descriptor, [], duration = ?self.began.elapsed(), "{what}"));
    }
}

pub(super) fn task_span(descriptor: &Descriptor) -> Span {
    // A task outlives whatever happened to activate its component.
    tracing::info_span!(parent: None, "task", component = descriptor.name().as_str(), scope = descriptor.scope().as_str())
}

pub(super) fn failed(descriptor: &Descriptor, error: &Error) {
    let (component, scope) = (descriptor.name().as_str(), descriptor.scope().as_str());
    let cause = std::error::Error::source(error).map(tracing::field::display);
    log(&|| tracing::error!(component, scope, cause, "{error}"));
}
