//! Letting go of what changes have removed, so that it keeps no value and slows no later change.
//!
//! Components are found by their ids, and their code by its token. Both are places in lists, so a removed one leaves
//! a gap, which the next new one fills.

use std::sync::Arc;

use init_core::{ComponentId, Descriptor, Plan};
use rustc_hash::FxHashSet;

use crate::kernel::{
    generation::{Definition, Generation},
    scope_manager::ScopeManager,
};

/// The ids of the removed components of which no instance is left, and which no request still knows.
pub(super) fn vacant_ids(manager: &ScopeManager, current: &Generation) -> Vec<ComponentId> {
    let mut removed: Vec<_> = current
        .plan
        .ids()
        .filter(|&id| current.plan.has_removed(id))
        .collect();
    if removed.is_empty() {
        return removed;
    }
    let retiring = manager
        .host
        .changes
        .lock()
        .leaving
        .first()
        .map(|leaving| leaving.generation.ordinal);
    let behind = manager
        .open_requests()
        .iter()
        .filter_map(|request| Some(request.view()?.ordinal))
        .min();
    let oldest = retiring.into_iter().chain(behind).min().unwrap_or(u32::MAX);
    removed.retain(|&id| current.component(id).born <= oldest);
    removed
}

/// Puts `code` in the first gap that fits it, and gives its first token.
pub(super) fn place(definitions: &mut Vec<Arc<Definition>>, code: &[Arc<Definition>]) -> usize {
    let is_gap = |run: &[Arc<Definition>]| run.iter().all(|it| it.source.is_free());
    let first = definitions
        .windows(code.len().max(1))
        .position(is_gap)
        .unwrap_or(definitions.len());
    let end = definitions.len().min(first + code.len());
    definitions.splice(first..end, code.iter().cloned());
    first
}

/// Takes out of `definitions` the code that `old` has and `plan` has not. Only the older generations keep it.
///
/// A reload registers what the builder did again, with its first `built` tokens, so those are never given to others.
pub(super) fn drop_unused_code(
    definitions: &mut [Arc<Definition>],
    old: &Generation,
    plan: &Plan,
    built: usize,
) {
    let tokens = |plan: &Plan| -> FxHashSet<_> {
        plan.configuration()
            .iter()
            .flat_map(Descriptor::tokens)
            .collect()
    };
    let used = tokens(plan);
    // A bean that has been replaced is read all the same.
    let read =
        (0..definitions.len()).filter(|&token| definitions[token].extras().read_as.is_some());
    let unused: Vec<_> = tokens(&old.plan)
        .into_iter()
        .chain(read)
        .filter(|token| !used.contains(token))
        .collect();
    for token in unused {
        let unused = &definitions[token];
        definitions[token] = Definition::removed(
            token >= built || unused.extras().read_as.is_some() || unused.source.is_free(),
        );
    }
}
