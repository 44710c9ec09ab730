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
    let (Some(scope), Some(id), true) = (place.scope, cell.sole, ordinary::allowed(depth)) else {
        return make_any(place, cell, cardinality, out, None);
    };
    let recipe = wiring.recipes.of(id);
    let Some(permit) = scope.claim_first(recipe) else { return make_any(place, cell, cardinality, out, None) };
    let (cx, mut otherwise) = (place.cx(&place.core.first), None);
    let value = cx.ordinary_request(wiring, recipe, (scope, permit), (depth, true), &mut otherwise);
    reply(value, otherwise, out, |out, begun| make_any(place, cell, cardinality, out, begun))
}

fn make_service(place: Place<'_>, cell: &Cell, cardinality: Cardinality, out: &mut dyn Any) -> Option<Rest> {
    let (wiring, depth) = (&*place.core.first, frame::depth());
    // Inside a scope or a provider there is more to keep track of.
    let (None, Some(id), 0, true) = (place.scope, cell.sole, depth, ordinary::allowed(depth)) else {
        return make_any(place, cell, cardinality, out, None);
    };
    let Some(entered) = wiring.node(id).enter() else { return make_any(place, cell, cardinality, out, None) };
    let (cx, mut owned, mut otherwise) = (place.cx(&place.core.first), Vec::new(), None);
    let value =
        cx.ordinary_service(wiring, wiring.recipes.of(id), Level { depth, root: true }, &mut owned, &mut otherwise);
    record::drop_empty(owned);
    drop(entered);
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
