//! Testing the keys of keyed needs, such as the paths of settings, against registered values.

use std::sync::Arc;

use init_core::{Descriptor, Problem, Selector};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Definition;
use crate::instance::Value;

type Verify = dyn Fn(Value, &Selector) -> Result<(), Problem> + Send + Sync;

type Digest = dyn Fn(Value, &Selector) -> Option<u64> + Send + Sync;

pub(crate) struct KeyCheck {
    pub(crate) need: usize,
    pub(crate) verify: Box<Verify>,
    /// Sums up the part that the key names, so that a reload can tell whether that has changed.
    pub(crate) digest: Option<Box<Digest>>,
}

pub(super) fn run_all(components: &[&Descriptor], definitions: &[Arc<Definition>]) -> Vec<Problem> {
    let constant = |it: &&Descriptor| {
        Some((
            *it.types().first()?,
            definitions[it.token()].source.constant()?,
        ))
    };
    let constants: FxHashMap<_, _> = components.iter().filter_map(constant).collect();
    let run = |asker: &Descriptor, check: &KeyCheck| {
        let need = asker
            .needs()
            .get(check.need)
            .filter(|need| !need.is_pinned())?;
        let problem =
            (check.verify)(constants.get(&need.type_key()?)?.clone(), need.selector()).err()?;
        Some(problem.with_component(asker))
    };
    // The copies of a driven component share their code, and so their mistakes.
    let mut seen = FxHashSet::default();
    let askers = components
        .iter()
        .filter(|it| !it.is_relay() && seen.insert(it.token()));
    askers
        .flat_map(|it| {
            definitions[it.token()]
                .extras()
                .checks
                .iter()
                .filter_map(|check| run(it, check))
        })
        .collect()
}
