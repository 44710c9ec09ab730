//! What every activation needs to know of its component, read out of the plan once.

use init_core::{ComponentId, EdgeKind, Link, Need, Plan, Scope, Yields};

/// The most that an [ordinary](Form::Ordinary) activation has room for.
pub(super) const MOST_INPUTS: usize = 8;

pub(super) struct Recipe {
    /// Finds its definition.
    pub(super) token: u32,
    first_input: u32,
    inputs: u32,
    /// How many of its first needs are direct and have one target each.
    pub(super) singles: u16,
    pub(super) scope: Scope,
    pub(super) form: Form,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// Plain, with at most [`MOST_INPUTS`] inputs, and not a singleton.
    Ordinary,
    /// Its inputs are the same whoever asks for them.
    Plain,
    /// Some input must be told the injection point.
    ByPoint,
    Relay,
}

pub(super) struct Recipes {
    by_id: Vec<Recipe>,
    /// Those of all components, end to end.
    inputs: Vec<ComponentId>,
}

/// The targets of `need` that must be there before the provider is called.
pub(super) fn awaited<'a>(plan: &'a Plan, need: &Need, link: &'a Link) -> impl Iterator<Item = ComponentId> + use<'a> {
    let edge = need.edge_kind();
    link.targets().iter().copied().filter(move |id| match edge {
        EdgeKind::Lazy => false,
        // A `service` has no one instance to come after.
        EdgeKind::After => plan.descriptor(*id).scope() != Scope::Service,
        _ => true,
    })
}

impl Recipes {
    pub(super) fn new(plan: &Plan) -> Self {
        let mut all = Self {
            by_id: Vec::with_capacity(plan.ids().len()),
            inputs: Vec::with_capacity(plan.graph().edges().len()),
        };
        for id in plan.ids() {
            let (descriptor, first_input) = (plan.descriptor(id), all.inputs.len());
            let (mut singles, mut by_point) = (0_u16, false);
            for (at, (need, link)) in descriptor.needs().iter().zip(plan.links(id)).enumerate() {
                if at == usize::from(singles) && need.edge_kind() == EdgeKind::Direct && link.targets().len() == 1 {
                    singles = singles.saturating_add(1);
                }
                for input in awaited(plan, need, link) {
                    by_point |= plan.descriptor(input).yields() == Yields::PerPoint;
                    all.inputs.push(input);
                }
            }
            all.by_id.push(Recipe {
                token: descriptor.token() as u32,
                first_input: first_input as u32,
                inputs: (all.inputs.len() - first_input) as u32,
                singles,
                scope: descriptor.scope(),
                form: match (descriptor.is_relay(), by_point) {
                    (true, _) => Form::Relay,
                    (_, true) => Form::ByPoint,
                    _ if all.inputs.len() - first_input <= MOST_INPUTS && !descriptor.scope().is_singleton() => {
                        Form::Ordinary
                    }
                    _ => Form::Plain,
                },
            });
        }
        all
    }

    #[inline]
    pub(super) fn of(&self, id: ComponentId) -> &Recipe {
        &self.by_id[id.index()]
    }

    #[inline]
    pub(super) fn inputs(&self, recipe: &Recipe) -> &[ComponentId] {
        &self.inputs[recipe.first_input as usize..][..recipe.inputs as usize]
    }
}
