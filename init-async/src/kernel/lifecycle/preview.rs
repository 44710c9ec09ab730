//! What a restart would reach, worked out as the restart itself does.

use std::sync::Arc;

use init_core::{ComponentId, Scope, Selector, Tag};

use super::reach::{Aim, Down, Reach};
use crate::{error::Error, kernel::scope_manager::ScopeManager};

/// The components that are named or have an instance now, among those that the restart renews.
pub(crate) fn would_restart(
    manager: &ScopeManager,
    selector: &Selector,
) -> Result<Vec<Tag>, Error> {
    let generation = Arc::clone(&manager.host.generation());
    let plan = &generation.plan;
    let named = plan.named_by(selector)?;
    let aim = Aim::Restart(named.clone());
    let reach = Reach::of(
        &generation,
        plan,
        &generation.definitions,
        &aim,
        &Down::new(),
    )?;
    let keys = manager.key_stores();
    let has_keys = |id| {
        let slot = generation.component(id).slot();
        plan.descriptor(id).scope() == Scope::Keyed
            && keys
                .iter()
                .any(|key| key.store.lock().instance(slot).is_some())
    };
    let comes_back = |id| generation.stopped.contains_key(&id);
    let is_affected = |&id: &ComponentId| {
        reach.renews(id)
            && (named.contains(&id) || reach.was_active(id) || comes_back(id) || has_keys(id))
    };
    Ok(plan
        .ids()
        .filter(is_affected)
        .map(|id| generation.name(id).clone())
        .collect())
}
