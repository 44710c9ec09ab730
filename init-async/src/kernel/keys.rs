//! Testing the keys of keyed needs against registered values, at build time.

use init_core::{Descriptor, Problem, Selector};
use rustc_hash::FxHashMap;

use super::Definitions;
use crate::value::Value;

type Verify = dyn Fn(Value, &Selector) -> Result<(), Problem> + Send + Sync;

pub(crate) struct KeyCheck {
    pub(crate) need: usize,
    pub(crate) verify: Box<Verify>,
}

pub(super) fn check(components: &mut dyn Iterator<Item = &Descriptor>, definitions: &Definitions) -> Vec<Problem> {
    // The copies of a driven component share their code, and so their mistakes.
    let (mut constants, mut askers, mut seen) = (FxHashMap::default(), Vec::new(), vec![false; definitions.len()]);
    for it in components {
        if let (Some(ty), Some(value)) = (it.types().first(), definitions[it.token()].source.constant()) {
            constants.insert(*ty, value);
        }
        if !it.is_relay() && !std::mem::replace(&mut seen[it.token()], true) {
            askers.push(it);
        }
    }
    let mut problems = Vec::new();
    for &it in &askers {
        for check in &definitions[it.token()].extras().checks {
            if let Some(need) = it.needs().get(check.need)
                && let Some(value) = need.type_key().and_then(|ty| constants.get(&ty)).filter(|_| !need.is_pinned())
                && let Err(problem) = (check.verify)(value.clone(), need.selector())
            {
                problems.push(problem.with_component(it));
            }
        }
    }
    problems
}
