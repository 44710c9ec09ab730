//! `before`, which becomes an `after` of each component that it picks.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Draft;
use crate::{
    Cardinality, ComponentId, Descriptor, EdgeKind, Need, Problem, Selector,
    catalog::{Catalog, Factories},
};

/// What `selector`, in a `before` of `earlier`, picks.
pub(super) fn picked(
    catalog: &Catalog,
    earlier: &Descriptor,
    selector: &Selector,
) -> Vec<ComponentId> {
    let matches = catalog.matching(None, selector, Factories::AsDeclared);
    let others = catalog.among(&matches, |it| it.innermost() != earlier.innermost());
    others.into_vec()
}

pub(super) fn order(draft: &mut Draft<'_>) {
    if !draft.any(|it| !it.rare().before.is_empty()) {
        return;
    }
    let catalog = draft.catalog();
    // By the name of the component under all decorators, since that must wait too.
    let mut waits = FxHashMap::<_, Vec<Need>>::default();
    for id in catalog.filter(|it| !it.hidden) {
        let earlier = catalog.get(id);
        for selector in &earlier.rare().before {
            let later = picked(&catalog, earlier, selector);
            if later.is_empty() && !draft.has_left_out(&catalog, selector) {
                let title = format!(
                    "`{}` is ordered before {selector}, but there is none",
                    earlier.name
                );
                let problem = Problem::lacking(selector, title).with_component(earlier);
                let problem = draft
                    .diagnoser(&catalog)
                    .with_near_misses(problem, selector);
                draft
                    .problems
                    .push(problem.with_help("register it, or remove the `.before(..)`"));
            }
            let mut need = Need::new(None, Cardinality::All);
            need.edge = EdgeKind::After;
            need.pin_to(&earlier.name);
            for id in later {
                waits
                    .entry(catalog.get(id).innermost())
                    .or_default()
                    .push(need.clone());
            }
        }
    }
    for it in draft.components.iter_mut().filter(|it| !it.hidden) {
        if let Some(needs) = waits.get(it.innermost()) {
            Arc::make_mut(it).needs.extend_from_slice(needs);
        }
    }
}
