//! The text of an error, as far as the page may show it.
//!
//! init writes no key into a message, but a cause may have one, such as a driver's "no database named north". So where
//! an error concerns a component that is given a key, the page shows only what init wrote itself. This works on the
//! text, since that is all that is kept of a past change's error.

use std::collections::HashSet;

use init_async::{Error, Listing, Lookup, Scope, Tag};

const LEFT_OUT: &str = "The cause is not shown, since it may name a key.";

/// Prints errors without what may name a key.
pub(super) struct Errors {
    /// The keyed components, and the `service` components that they own.
    given_a_key: Vec<Tag>,
}

impl Errors {
    pub(super) fn of(lookup: &Lookup, listing: &Listing) -> Self {
        let keyed = listing
            .components
            .iter()
            .filter(|it| it.scope == Scope::Keyed);
        let mut unvisited: Vec<_> = keyed.map(|it| it.name.clone()).collect();
        let mut found = HashSet::new();
        while let Some(name) = unvisited.pop() {
            if found.insert(name.clone())
                && let Ok(explanation) = lookup.explain(name.as_str())
            {
                let needs = explanation.needs.into_iter().map(|it| it.component);
                let services = needs.filter(|it| it.scope == Scope::Service);
                unvisited.extend(services.map(|it| it.name));
            }
        }
        Self {
            given_a_key: found.into_iter().collect(),
        }
    }

    /// The error with its causes, unless those may name a key.
    pub(super) fn report(&self, error: &Error) -> String {
        self.shown(&format!("{error:?}"))
    }

    /// The same for an error that has been printed with `Debug` already.
    pub(super) fn shown(&self, report: &str) -> String {
        let may_have_key = self.given_a_key.iter().any(|it| mentions(report, it));
        match end_of_own_words(report) {
            Some(end) if may_have_key => format!("{}\n\n  {LEFT_OUT}", report[..end].trim_end()),
            _ => report.into(),
        }
    }
}

/// Whether `name` is in the report's sentences or in its path. The copies of a driven component count as one, since a
/// reload may have removed the copy that failed.
fn mentions(report: &str, name: &Tag) -> bool {
    let name = name.as_str();
    let stem = name.split_once('[').map_or(name, |(stem, _)| stem);
    report.match_indices(stem).any(|(at, _)| {
        let before = &report[..at];
        let after = &report[at + stem.len()..];
        ["`", "\n     ", "→ "].iter().any(|it| before.ends_with(it))
            && after.starts_with(['`', ' ', '['])
    })
}

/// Where the report first goes on with a cause or the message of a panic.
fn end_of_own_words(report: &str) -> Option<usize> {
    let cause = report.find("\n  caused by: ");
    let panic = report.find(" panicked:").map(|at| at + " panicked".len());
    cause.into_iter().chain(panic).min()
}
