//! The edits that are made to a running system, which each reload must make again.

use rustc_hash::FxHashSet;

use crate::{Configuration, Plan, Tag, TypeKey};

/// The rules that came from edits. A reload may have removed what they name, which is no mistake.
#[derive(Clone, Debug, Default)]
pub(crate) struct Edited {
    /// The names of what is replaced.
    pub(crate) names: FxHashSet<Tag>,
    /// The types that have a primary or a chooser.
    pub(crate) types: FxHashSet<TypeKey>,
}

#[doc(hidden)]
impl Configuration {
    /// For a configuration that holds only edits: adds `later` ones, each in the place of any that it overrules.
    pub fn add_edits(&mut self, later: Self) {
        let is_overruled = |name: &Tag| {
            later
                .rules
                .replacements
                .iter()
                .any(|(_, stub)| stub.name == *name)
        };
        self.rules
            .replacements
            .retain(|(_, stub)| !is_overruled(&stub.name));
        self.merge(later);
    }

    /// Makes `edits` again. The next planning passes over those that name nothing.
    pub fn apply_edits(&mut self, edits: &Self) {
        let rules = &edits.rules;
        self.rules.edited = Edited {
            names: rules
                .replacements
                .iter()
                .map(|(_, stub)| stub.name.clone())
                .collect(),
            types: rules
                .primaries
                .keys()
                .chain(rules.choosers.keys())
                .copied()
                .collect(),
        };
        self.merge(edits.clone());
    }

    /// For a configuration that holds only edits: drops those that name nothing in `plan`, and says whether there were any.
    pub fn drop_stale_edits(&mut self, plan: &Plan) -> bool {
        let rules = &mut self.rules;
        let before = rules.replacements.len() + rules.primaries.len() + rules.choosers.len();
        rules
            .replacements
            .retain(|(_, stub)| plan.configuration.get(stub.name.as_str()).is_some());
        rules.primaries.retain(|&ty, name| {
            plan.providers(ty)
                .iter()
                .any(|&id| plan.descriptor(id).innermost() == name)
        });
        rules
            .choosers
            .retain(|&ty, _| !plan.providers(ty).is_empty());
        before > rules.replacements.len() + rules.primaries.len() + rules.choosers.len()
    }

    /// Whether it has any edit.
    pub fn has_edits(&self) -> bool {
        !(self.rules.replacements.is_empty()
            && self.rules.primaries.is_empty()
            && self.rules.choosers.is_empty())
    }
}
