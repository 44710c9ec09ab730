//! `#[cfg]` on fields, parameters and methods, which an attribute macro is given unevaluated.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Fields, FnArg, ImplItem, Item, Meta, Signature, punctuated::Punctuated};

/// If a part of `item` is conditional: the item with that part and the item without it, each under
/// its condition and with the attribute on it again. The compiler expands only the one that holds.
pub(crate) fn split(attribute: TokenStream, item: &Item) -> Option<TokenStream> {
    let mut with = item.clone();
    let mut without = item.clone();
    let condition = decide(&mut with, true).and(decide(&mut without, false))?;
    Some(quote! {
        #[cfg(#condition)]
        #[#attribute]
        #with

        #[cfg(not(#condition))]
        #[#attribute]
        #without
    })
}

/// Takes the first condition off its part, and the part away unless `holds`.
fn decide(item: &mut Item, holds: bool) -> Option<TokenStream> {
    match item {
        Item::Fn(item) => decide_parameter(&mut item.sig, holds),
        Item::Struct(item) => match &mut item.fields {
            Fields::Named(fields) => {
                decide_among(&mut fields.named, holds, |field| &mut field.attrs)
            }
            Fields::Unnamed(fields) => {
                decide_among(&mut fields.unnamed, holds, |field| &mut field.attrs)
            }
            Fields::Unit => None,
        },
        Item::Impl(item) => {
            let (at, condition, is_whole) =
                item.items.iter_mut().enumerate().find_map(|(at, part)| {
                    let ImplItem::Fn(method) = part else {
                        return None;
                    };
                    let whole =
                        take_condition(&mut method.attrs).map(|condition| (at, condition, true));
                    whole.or_else(|| Some((at, decide_parameter(&mut method.sig, holds)?, false)))
                })?;
            if is_whole && !holds {
                item.items.remove(at);
            }
            Some(condition)
        }
        _ => None,
    }
}

fn decide_parameter(signature: &mut Signature, holds: bool) -> Option<TokenStream> {
    decide_among(&mut signature.inputs, holds, |input| match input {
        FnArg::Typed(it) => &mut it.attrs,
        FnArg::Receiver(it) => &mut it.attrs,
    })
}

fn decide_among<T: Clone, P: Default>(
    parts: &mut Punctuated<T, P>,
    holds: bool,
    attributes: fn(&mut T) -> &mut Vec<Attribute>,
) -> Option<TokenStream> {
    let (at, condition) = parts
        .iter_mut()
        .enumerate()
        .find_map(|(at, part)| Some((at, take_condition(attributes(part))?)))?;
    if !holds {
        *parts = parts
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != at)
            .map(|(_, part)| part.clone())
            .collect();
    }
    Some(condition)
}

fn take_condition(attributes: &mut Vec<Attribute>) -> Option<TokenStream> {
    let at = attributes
        .iter()
        .position(|it| matches!(&it.meta, Meta::List(list) if list.path.is_ident("cfg")))?;
    Some(
        attributes
            .remove(at)
            .meta
            .require_list()
            .ok()?
            .tokens
            .clone(),
    )
}
