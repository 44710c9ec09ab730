//! What every activation needs to know of its component, read out of the plan once.

use init_core::{ComponentId, EdgeKind, Link, Need, Plan, Scope, Yields};

/// The most that an [ordinary](Form::Ordinary) activation has room for.
pub(super) const MOST_INPUTS: usize = 8;

/// A request-scoped component's place in the word by which a scope's slots are claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bit(u8);

impl Bit {
    pub(super) const NONE: Self = Self(63);

    /// The lowest that is set in `masks`, which is not 0.
    pub(super) fn first_of(masks: u64) -> Self {
        Self(masks.trailing_zeros() as u8)
    }

    #[inline]
    pub(super) const fn mask(self) -> u64 {
        1 << (self.0 % 64)
    }

    #[inline]
    pub(super) fn number(self) -> u8 {
        self.0
    }
}

pub(super) struct Recipe {
    pub(super) id: ComponentId,
    /// Finds its definition.
    pub(super) token: u32,
    first_input: u32,
    inputs: u32,
    /// How many of its first needs are direct and have one target each.
    pub(super) singles: u8,
    pub(super) bit: Bit,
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

#[derive(Clone, Copy)]
pub(super) struct Input {
    pub(super) id: ComponentId,
    pub(super) kind: Kind,
}

/// As much of an input's own recipe as decides how to get it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Singleton,
    Ordinary,
    Other,
}

pub(super) struct Recipes {
    by_id: Vec<Recipe>,
    /// Those of all components, end to end.
    inputs: Vec<Input>,
    by_bit: Vec<ComponentId>,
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
    /// Only a registry's first plan gives out bits, so that each means one component and one definition.
    pub(super) fn new(plan: &Plan, is_first: bool) -> Self {
        let mut all = Self {
            by_id: Vec::with_capacity(plan.ids().len()),
            inputs: Vec::with_capacity(plan.graph().edges().len()),
            by_bit: Vec::new(),
        };
        for id in plan.ids() {
            let (descriptor, first_input) = (plan.descriptor(id), all.inputs.len());
            let (mut singles, mut by_point) = (0_u8, false);
            for (at, (need, link)) in descriptor.needs().iter().zip(plan.links(id)).enumerate() {
                if at == usize::from(singles) && need.edge_kind() == EdgeKind::Direct && link.targets().len() == 1 {
                    singles = singles.saturating_add(1);
                }
                for input in awaited(plan, need, link) {
                    by_point |= plan.descriptor(input).yields() == Yields::PerPoint;
                    all.inputs.push(Input { id: input, kind: Kind::Other });
                }
            }
            let mut bit = Bit::NONE;
            if is_first && descriptor.scope() == Scope::Request && all.by_bit.len() < usize::from(Bit::NONE.0) {
                bit = Bit(all.by_bit.len() as u8);
                all.by_bit.push(id);
            }
            all.by_id.push(Recipe {
                id,
                token: descriptor.token() as u32,
                first_input: first_input as u32,
                inputs: (all.inputs.len() - first_input) as u32,
                singles,
                bit,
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
        for Input { id, kind } in &mut all.inputs {
            let Recipe { scope, form, .. } = all.by_id[id.index()];
            if scope.is_singleton() {
                *kind = Kind::Singleton;
            } else if form == Form::Ordinary {
                *kind = Kind::Ordinary;
            }
        }
        all
    }

    #[inline]
    pub(super) fn of(&self, id: ComponentId) -> &Recipe {
        &self.by_id[id.index()]
    }

    pub(super) fn with_bit(&self, bit: Bit) -> &Recipe {
        self.of(self.by_bit[usize::from(bit.0)])
    }

    #[inline]
    pub(super) fn inputs(&self, recipe: &Recipe) -> &[Input] {
        &self.inputs[recipe.first_input as usize..][..recipe.inputs as usize]
    }
}
