//! Lookups of an [ordinary](super::ordinary) component by its type alone, in the first epoch. The wiring is
//! then the first and no component has closed, so they go straight to the activation.

use std::any::Any;

use init_core::{Cardinality, Scope};

use super::{
    Place,
    begin::Begun,
    frame,
    hot::Cell,
    ordinary::{self, Level, Otherwise},
    recipe::{Form, Recipe},
    record,
    single::{Rest, make_any},
};
use crate::value::Value;

/// Puts the instance into an `Option<Arc<T>>` for the cell's type, or gives the rest of the lookup.
pub(super) type Make = fn(Place<'_>, &Cell, Cardinality, &mut dyn Any) -> Option<Rest>;

pub(super) fn for_recipe(recipe: &Recipe) -> Option<Make> {
    match (recipe.form, recipe.scope) {
        (Form::Ordinary, Scope::Request) => Some(make_request),
        (Form::Ordinary, Scope::Service) => Some(make_service),
        _ => None,
    }
}

fn make_request(place: Place<'_>, cell: &Cell, cardinality: Cardinality, out: &mut dyn Any) -> Option<Rest> {
    let (wiring, depth) = (&*place.core.first, frame::depth());
    let (Some(id), true) = (cell.sole, ordinary::allowed(depth)) else {
        return make_any(place, cell, cardinality, out, None);
    };
    let (cx, mut otherwise) = (place.cx(&place.core.first), None);
    let value = cx.ordinary_request(wiring, wiring.recipes.of(id), Level { depth, lookup: true }, &mut otherwise);
    reply(value, otherwise, out, |out, begun| make_any(place, cell, cardinality, out, begun))
}

fn make_service(place: Place<'_>, cell: &Cell, cardinality: Cardinality, out: &mut dyn Any) -> Option<Rest> {
    let (wiring, depth) = (&*place.core.first, frame::depth());
    // Inside a provider there is a lineage to keep.
    let (Some(id), true) = (cell.sole, depth == 0 && ordinary::allowed(depth)) else {
        return make_any(place, cell, cardinality, out, None);
    };
    let (cx, mut owned, mut otherwise) = (place.cx(&place.core.first), Vec::new(), None);
    let value = if let Some(_entered) = wiring.node(id).enter()
        && let Ok(_in_scope) = place.scope.map(|scope| scope.enter(wiring, id)).transpose()
    {
        cx.ordinary_service(wiring, wiring.recipes.of(id), Level { depth, lookup: true }, &mut owned, &mut otherwise)
    } else {
        // The general way is refused too, and says why.
        None
    };
    record::drop_empty(owned);
    reply(value, otherwise, out, |out, begun| make_any(place, cell, cardinality, out, begun))
}

#[inline(always)]
fn reply(
    value: Option<Value>,
    otherwise: Otherwise,
    out: &mut dyn Any,
    any: impl FnOnce(&mut dyn Any, Otherwise) -> Option<Rest>,
) -> Option<Rest> {
    let Some(value) = value else { return any(out, otherwise) };
    std::mem::forget(otherwise);
    let value = value.move_to(out)?;
    any(out, Some(Ok(Begun::Ready(value))))
}
