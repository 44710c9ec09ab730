//! Attributes and derives for `init-async`, which re-exports and documents them.

mod cfg;
mod checked;
mod component;
mod declared;
mod dependency;
mod disposes;
mod function;
mod handler;
mod impl_block;
mod injection;
mod items;
mod options;
mod tokens;

use proc_macro::TokenStream;
use quote::{ToTokens, quote};
use syn::{Item, parse_macro_input};

/// Declares a component where it lives.
#[proc_macro_attribute]
pub fn component(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut item = parse_macro_input!(item as Item);
    let written = proc_macro2::TokenStream::from(options.clone());
    if let Some(variants) = cfg::split(quote!(::init_async::component(#written)), &item) {
        return emit(quote!(), Ok(variants));
    }
    // Each form takes its helper attributes off the item before anything can fail, so that a mistake
    // is reported once, and the item is still there for the code that uses it.
    let options = syn::parse(options);
    let added = match &mut item {
        Item::Fn(item) => function::expand(options, item),
        Item::Struct(item) => items::expand_struct(options, item),
        Item::Const(item) => items::expand_const(options, item),
        Item::Static(item) => items::expand_static(options, item),
        Item::Impl(item) => impl_block::expand(options, item),
        other => Err(syn::Error::new_spanned(
            other,
            "`#[component]` goes on a fn, struct, const, static or `impl` block",
        )),
    };
    emit(item, added)
}

/// Declares the disposer of a component from the other side.
#[proc_macro_attribute]
pub fn disposes(component: TokenStream, item: TokenStream) -> TokenStream {
    let item = parse_macro_input!(item as syn::ItemFn);
    let added = disposes::expand(component.into(), &item);
    emit(item, added)
}

/// Makes a struct of dependencies a dependency.
#[proc_macro_derive(Dependency, attributes(inject))]
pub fn dependency(item: TokenStream) -> TokenStream {
    emit(
        quote!(),
        dependency::derive(parse_macro_input!(item as syn::DeriveInput)),
    )
}

/// A module of attributed components, whose wiring the compiler checks.
#[proc_macro]
pub fn checked(list: TokenStream) -> TokenStream {
    emit(quote!(), checked::expand(list.into()))
}

/// Has what an axum handler injects validated.
#[proc_macro_attribute]
pub fn handler(options: TokenStream, item: TokenStream) -> TokenStream {
    let options = proc_macro2::TokenStream::from(options);
    let item = parse_macro_input!(item as syn::ItemFn);
    match cfg::split(
        quote!(::init_async::axum::handler(#options)),
        &Item::Fn(item.clone()),
    ) {
        Some(variants) => emit(quote!(), Ok(variants)),
        None => emit(&item, handler::expand(options, &item)),
    }
}

/// Has what an actix-web handler injects validated.
#[proc_macro_attribute]
pub fn actix_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    let options = proc_macro2::TokenStream::from(options);
    let item = parse_macro_input!(item as syn::ItemFn);
    let support = handler::init_actix();
    match cfg::split(quote!(#support::handler(#options)), &Item::Fn(item.clone())) {
        Some(variants) => emit(quote!(), Ok(variants)),
        None => emit(&item, handler::expand_actix(options, &item)),
    }
}

fn emit(item: impl ToTokens, added: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    let mut all = item.into_token_stream();
    all.extend(added.map_or_else(syn::Error::into_compile_error, tokens::renamed));
    all.into()
}
