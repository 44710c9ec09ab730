//! Lookups of an [ordinary](super::ordinary) component by its type alone, in the first epoch. Reading that
//! epoch shows that the wiring is the first and that no component has closed, so they go straight to the activation.

use init_core::{ComponentId, Scope};

use super::{
    Place, frame,
    ordinary::{Level, Otherwise},
    recipe::{Form, Recipe},
    record,
    trace::Trace,
};
use crate::value::Value;

/// With neither a value nor anything otherwise, it leaves the lookup to the general way.
pub(super) type Make = fn(Place<'_>, ComponentId, &mut Otherwise) -> Option<Value>;

pub(super) fn for_recipe(recipe: &Recipe) -> Option<Make> {
    match (recipe.form, recipe.scope) {
        (Form::Ordinary, Scope::Request) => Some(make_request),
        (Form::Ordinary, Scope::Service) => Some(make_service),
        _ => None,
    }
}

fn make_request(place: Place<'_>, id: ComponentId, otherwise: &mut Otherwise) -> Option<Value> {
    let (wiring, level) = (&*place.core.first, Level { depth: 0, lookup: true });
    if !is_plain() {
        return None;
    }
    place.cx(&place.core.first).ordinary_request(wiring, wiring.recipes.of(id), level, otherwise)
}

fn make_service(place: Place<'_>, id: ComponentId, otherwise: &mut Otherwise) -> Option<Value> {
    let (wiring, level) = (&*place.core.first, Level { depth: 0, lookup: true });
    if !is_plain() {
        return None;
    }
    // The general way is refused too, and says why.
    let _entered = wiring.node(id).enter()?;
    let _in_scope = place.scope.map(|scope| scope.enter(wiring, id)).transpose().ok()?;
    let mut owned = Vec::new();
    let value =
        place.cx(&place.core.first).ordinary_service(wiring, wiring.recipes.of(id), level, &mut owned, otherwise);
    record::drop_empty(owned);
    value
}

/// Whether no provider or hook is asking, and nothing is to be logged.
#[inline(always)]
fn is_plain() -> bool {
    let is_plain = frame::depth() == 0 && !Trace::is_logged(Scope::Service);
    if !is_plain {
        std::hint::cold_path();
    }
    is_plain
}
