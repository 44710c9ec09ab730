//! Spans and events. Singletons are logged at `INFO`, and what is made often at `DEBUG`.
//!
//! User code runs inside a span that names its component. The kernel's events name the component
//! themselves, so they are emitted outside that span, or a log line would have the fields twice.

use std::time::Duration;

use init_core::{Descriptor, Tag};
use tracing::{Level, Span, span::Entered};

use crate::{
    error::Error,
    rt::{Instant, log, unheard},
};

/// Users' filters name this, so it does not follow the file.
const TARGET: &str = "init_async::kernel::trace";

/// Calls a macro of `tracing`, whose level must be a constant, at the level for this component.
macro_rules! at_level_of {
    ($descriptor:expr, $macro:ident!($($rest:tt)*)) => {
        if $descriptor.scope().is_singleton() {
            tracing::$macro!(target: TARGET, Level::INFO $($rest)*)
        } else {
            tracing::$macro!(target: TARGET, Level::DEBUG $($rest)*)
        }
    };
}

/// One run of a provider, or one disposal, that is logged.
pub(crate) struct Trace {
    span: Span,
    began: Instant,
}

fn fields(descriptor: &Descriptor) -> (&str, &str) {
    (descriptor.name().as_str(), descriptor.scope().as_str())
}

/// Whether anybody listens to what is made often. If not, no clock is read for it.
#[inline]
pub(crate) fn logs_all() -> bool {
    tracing::enabled!(target: TARGET, Level::DEBUG)
}

pub(crate) fn logs_singletons() -> bool {
    tracing::enabled!(target: TARGET, Level::INFO)
}

impl Trace {
    pub(crate) fn activation(descriptor: &Descriptor) -> Option<Self> {
        Self::begin(descriptor, |(component, scope)| {
            at_level_of!(descriptor, span!(, "activate", component, scope))
        })
    }

    pub(crate) fn disposal(descriptor: &Descriptor) -> Option<Self> {
        Self::begin(descriptor, |(component, scope)| {
            at_level_of!(descriptor, span!(, "dispose", component, scope))
        })
    }

    fn begin(descriptor: &Descriptor, span: impl FnOnce((&str, &str)) -> Span) -> Option<Self> {
        at_level_of!(descriptor, enabled!()).then(|| Self {
            span: span(fields(descriptor)),
            began: Instant::now(),
        })
    }

    pub(crate) fn enter(&self) -> Entered<'_> {
        self.span.enter()
    }

    /// The span to run the user's code in.
    pub(crate) fn span(&self) -> Span {
        self.span.clone()
    }

    /// `what` is "activated" or "disposed".
    pub(crate) fn end(&self, descriptor: &Descriptor, what: &str) {
        let (component, scope) = fields(descriptor);
        let duration = self.began.elapsed();
        log(|| at_level_of!(descriptor, event!(, component, scope, ?duration, "{what}")));
    }
}

pub(crate) fn task_span(descriptor: &Descriptor) -> Span {
    let (component, scope) = fields(descriptor);
    // A task outlives whatever happened to activate its component.
    tracing::info_span!(target: TARGET, parent: None, "task", component, scope)
}

pub(crate) fn failed(descriptor: &Descriptor, error: &Error) {
    failed_fatally(descriptor, error);
    log(|| unheard("error", format_args!("{error:?}")));
}

/// For a failure that `run()` will return. It is not printed for want of a subscriber, since `main` prints it.
pub(crate) fn failed_fatally(descriptor: &Descriptor, error: &Error) {
    let (component, scope) = fields(descriptor);
    let cause = error.causes().next().map(tracing::field::display);
    log(|| tracing::error!(target: TARGET, component, scope, cause, "{error}"));
}

/// For a failure after which the work goes on. `next` says how.
pub(crate) fn set_back(descriptor: &Descriptor, error: &Error, next: std::fmt::Arguments<'_>) {
    let (component, scope) = fields(descriptor);
    let cause = error.causes().next().map(tracing::field::display);
    log(|| {
        tracing::warn!(target: TARGET, component, scope, cause, "{error}; {next}");
        unheard("warn", format_args!("{next}, since {error:?}"));
    });
}

pub(crate) fn refused(descriptor: &Descriptor) {
    let (component, scope) = fields(descriptor);
    log(|| tracing::debug!(target: TARGET, component, scope, "refused"));
}

pub(super) fn slow(role: &str, name: &Tag, after: Duration) {
    report!(warn, [target: TARGET, component = %name,], "{role} of `{name}` is still running after {after:?}");
}
