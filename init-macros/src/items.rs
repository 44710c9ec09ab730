//! `#[component]` on a struct, a const or a static.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Error, Ident, ItemConst, ItemStatic, ItemStruct, Result, StaticMutability, Visibility};

use crate::{
    component::{Component, check_concrete},
    declared::Gives,
    injection::{Injection, Site},
    options::Options,
};

pub(crate) fn expand_struct(
    options: Result<Options>,
    item: &mut ItemStruct,
) -> Result<TokenStream> {
    let sites = Site::of_fields(&mut item.fields);
    check_concrete(&item.generics)?;
    let ident = &item.ident;
    let injections = Injection::all(sites)?;
    let members = item.fields.members();
    let values = injections.iter().map(|it| &it.value);
    let make = quote_spanned!(ident.span()=> #ident { #(#members: #values),* });
    Component {
        host: Some(quote!(#ident)),
        injections,
        has_set_up: true,
        ..value(options?, ident, &item.vis, make, vec![quote!(#ident)])?
    }
    .expand()
}

pub(crate) fn expand_const(options: Result<Options>, item: &ItemConst) -> Result<TokenStream> {
    let ident = &item.ident;
    let ty = &item.ty;
    value(
        options?,
        ident,
        &item.vis,
        quote!(#ident),
        vec![quote!(#ty)],
    )?
    .expand()
}

pub(crate) fn expand_static(options: Result<Options>, item: &ItemStatic) -> Result<TokenStream> {
    let ident = &item.ident;
    if let StaticMutability::Mut(keyword) = &item.mutability {
        return Err(Error::new_spanned(
            keyword,
            "a `static mut` cannot be shared safely, so it cannot be a component",
        ));
    }
    let make = quote_spanned!(ident.span()=> (&::init_async::__macros::Static(&#ident)).__static());
    let ty = &item.ty;
    value(
        options?,
        ident,
        &item.vis,
        make,
        vec![quote!(#ty), quote!(&'static #ty)],
    )?
    .expand()
}

/// What it provides is one of `types`.
fn value(
    options: Options,
    ident: &Ident,
    visibility: &Visibility,
    make: TokenStream,
    types: Vec<TokenStream>,
) -> Result<Component> {
    if let Some((kind, what)) = options.only_runs() {
        return Err(Error::new(
            kind.span(),
            format!("only a function can be {what}"),
        ));
    }
    let ident = ident.clone();
    let visibility = visibility.clone();
    Ok(Component {
        options,
        ident,
        visibility,
        host: None,
        injections: Vec::new(),
        make,
        gives: Gives::Values(types),
        is_call: false,
        has_set_up: false,
    })
}
