//! Why an activation gives no instance, and who hears of that.

use init_core::{Descriptor, Scope};

use super::{Activation, Role};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Closure, Mark, Planned},
        host::{Event, Subject, trace},
        scope_manager::{KeyStore, Place, scope_closed},
    },
};

#[derive(Clone)]
pub(super) enum Failure {
    Error(Error),
    /// A change has replaced something that the generation with this number would have given. The lookup is made again.
    Overtaken(u64),
    /// Only the start wanted the instance, and a shutdown has been asked for. Any other caller asks again.
    Abandoned,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl Failure {
    /// Puts `dependent` at the front of the error's path.
    pub(super) fn through(self, dependent: &Descriptor) -> Self {
        match self {
            Self::Error(error) => Self::Error(error.through(dependent)),
            other => other,
        }
    }

    /// What to tell a caller who cannot ask again.
    pub(super) fn into_error(self) -> Error {
        let message = match self {
            Self::Error(error) => return error,
            Self::Overtaken(_) => "a component is no longer available: it was being replaced",
            Self::Abandoned => "the start was given up, because the registry is shutting down",
        };
        Error::new(ErrorKind::ShuttingDown, message)
    }
}

pub(super) fn no_scope(component: &Planned) -> Failure {
    let descriptor = &component.descriptor;
    let name = descriptor.name();
    let kind = if descriptor.scope() == Scope::Keyed {
        "keyed"
    } else {
        "request-scoped"
    };
    let message = format!(
        "`{name}` is {kind}, and there is no request here: ask a scope for it, or call `get_in(&scope)` on its supplier"
    );
    Error::about(ErrorKind::NoScope, name, message)
        .through(descriptor)
        .into()
}

/// For an activation whose node is closed.
pub(super) fn unavailable(
    Activation {
        asker, component, ..
    }: &Activation<'_>,
) -> Failure {
    let generation = asker.generation;
    let is_broken = generation
        .stopped
        .get(&component.id)
        .is_some_and(|it| it.broken_by.is_some());
    let (kind, why) = match component.node.closure() {
        Closure::Superseded => return Failure::Overtaken(generation.number),
        Closure::Stopped if generation.plan.has_removed(component.id) => {
            (ErrorKind::Stopped, "a change has removed it")
        }
        Closure::Stopped if is_broken => (
            ErrorKind::Stopped,
            "its restart has failed, and will be tried again",
        ),
        Closure::Stopped => (ErrorKind::Stopped, "it has been stopped, until a `restart`"),
        Closure::Shutdown => (ErrorKind::ShuttingDown, "the registry is shutting down"),
    };
    let name = component.descriptor.name();
    Error::about(
        kind,
        name,
        format!("`{name}` is no longer available: {why}"),
    )
    .through(&component.descriptor)
    .into()
}

/// For an activation that its store turns away.
pub(super) fn turned_away(activation: &Activation<'_>) -> Failure {
    let Activation {
        asker, component, ..
    } = activation;
    let node = &component.node;
    let name = component.descriptor.name();
    let scope_has_ended = |message| Error::about(ErrorKind::ScopeClosed, name, message);
    let error = match asker.place {
        Place::Request(_) if node.is_aborted() => return unavailable(activation),
        Place::Request(request) if request.is_open() => scope_has_ended(format!(
            "`{name}` has already been finished in this request scope"
        )),
        Place::Request(_) => scope_closed(),
        // The key's old instances have gone ahead of their node.
        Place::Key(_) if node.is(Mark::Replaced) && !node.is_closed() => {
            return Failure::Overtaken(asker.generation.number);
        }
        Place::Key(_) if !node.is_closed() && !asker.host.status.is_stopping() => {
            scope_has_ended(format!("the key of `{name}` has been evicted"))
        }
        Place::Registry(_) | Place::Key(_) => return unavailable(activation),
    };
    error.through(&component.descriptor).into()
}

/// For an activation whose wait was cut short, by the closing of its node or of its store.
pub(super) fn interrupted(activation: &Activation<'_>) -> Failure {
    if activation.component.node.is_closed() {
        unavailable(activation)
    } else {
        turned_away(activation)
    }
}

/// Logs and counts an error of the activation's own provider, as opposed to one of an input.
pub(super) fn report_own(activation: &Activation<'_>, error: Error) -> Error {
    let descriptor = &activation.component.descriptor;
    let host = activation.asker.host;
    let error = error.through(descriptor);
    let component = descriptor.name();
    if activation
        .attempt
        .retry
        .as_ref()
        .is_some_and(|retry| retry.pause_after(&error).is_some())
    {
        host.emit(Event::ActivationFailed { component });
        return error;
    }
    if error.kind() == ErrorKind::Refused && !descriptor.scope().is_singleton() {
        trace::refused(descriptor);
    } else if error.component().is_none_or(|name| name == component) {
        if activation.asker.for_start && activation.asker.place.is_registry() {
            trace::failed_fatally(descriptor, &error);
        } else {
            trace::failed(descriptor, &error);
        }
        host.emit(Event::ActivationFailed { component });
    }
    tell_lifecycle(activation, &error, true);
    error
}

/// Notes that a shared instance could not be made: for the start or the shutdown, and among the troubles.
pub(super) fn report_unmade(activation: &Activation<'_>, error: &Error) {
    let Activation {
        asker, component, ..
    } = activation;
    tell_lifecycle(activation, error, false);
    if let Place::Key(key) = asker.place {
        note_failure_of_key(activation, key, error);
    } else if activation.is_current_singleton()
        && error.kind() != ErrorKind::ShuttingDown
        && !component.node.is_closed()
    {
        asker
            .host
            .troubles
            .set(Subject::Activation(component.id), Some(error));
    }
}

fn note_failure_of_key(activation: &Activation<'_>, key: &KeyStore, error: &Error) {
    let troubles = &key.manager.key_troubles;
    match error.kind() {
        // A stop or the shutdown says nothing of the key.
        ErrorKind::ShuttingDown | ErrorKind::Stopped => return,
        ErrorKind::Refused => troubles.end(key, activation.slot()),
        _ => troubles.add(key, activation.slot(), false, error),
    }
    key.mark_failed();
}

/// Fails the start, if that needs this instance, before anything can try the provider a second time.
/// Once a stop has been asked for, a failure that the start or the shutdown waited for joins the outcome.
fn tell_lifecycle(activation: &Activation<'_>, error: &Error, is_own: bool) {
    let Activation {
        asker,
        component,
        attempt,
    } = activation;
    let status = &asker.host.status;
    let generation = asker.generation;
    // A staged instance was never in service, so its failure is only that of its change.
    if !asker.place.is_registry() || component.node.is(Mark::Staged) {
        return;
    }
    let fails_start = asker.for_start
        || (attempt.role == Role::Shared
            && status.lock().is_start_unfinished()
            && generation.needed_by_start()[component.id.index()]
            && activation.is_current_singleton());
    if !status.is_stopping() {
        if fails_start {
            let dependents = generation
                .plan
                .graph()
                .path_up(component.id, generation.needed_by_start().to_vec());
            let through = |error: Error, &id| error.through(generation.descriptor(id));
            asker
                .host
                .request_shutdown(Some(&dependents[1..].iter().fold(error.clone(), through)));
        }
    } else if (fails_start || (is_own && component.node.is_closed()))
        && !error.only_passes_on_the_stop()
    {
        status.note(error);
    }
}
