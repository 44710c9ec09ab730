//! `#[component]` on a free function.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{Error, ItemFn, Result, ReturnType, Signature};

use crate::{
    component::{Component, call, check_concrete},
    declared::Gives,
    injection::{Injection, Site, local},
    options::Options,
    tokens::{mentions, path_through},
};

pub(crate) fn expand(options: Result<Options>, item: &mut ItemFn) -> Result<TokenStream> {
    let sites = Site::of_parameters(&mut item.sig);
    let options = options?;
    let signature = &item.sig;
    check_concrete(&signature.generics)?;
    check_name(item)?;
    if signature.receiver().is_some() || mentions(signature.output.to_token_stream(), "Self") {
        return Err(Error::new(
            signature.ident.span(),
            "for a constructor, put `#[component]` on the `impl` block as well",
        ));
    }
    let is_function = sites.iter().any(|site| !site.call.is_empty());
    if matches!(signature.output, ReturnType::Default)
        && !is_function
        && options.only_runs().is_none()
    {
        return Err(Error::new(
            signature.ident.span(),
            "this returns nothing to provide\n\
             work that ends, and that the start should wait for, is a `#[component(action)]`\n\
             a loop that runs until the shutdown is a task: return `Instance::new(()).with_task(|_, stop| async move { .. })`",
        ));
    }
    let ident = signature.ident.clone();
    let arguments: Vec<_> = sites
        .iter()
        .filter(|site| !site.call.is_empty())
        .map(|site| site.ty().clone())
        .collect();
    let gives = match Gives::returned_by(signature) {
        Gives::Returned(output) if is_function => Gives::Values(vec![
            quote!(::init_async::Function<(#(#arguments),*), #output>),
        ]),
        gives => gives,
    };
    let (injections, make) = if is_function {
        bind(signature, sites)?
    } else {
        let injections = Injection::all(sites)?;
        let make = call(quote!(#ident), signature, &Injection::values(&injections));
        (injections, make)
    };
    Component {
        options,
        ident,
        visibility: item.vis.clone(),
        host: None,
        injections,
        make,
        gives,
        is_call: true,
        has_set_up: false,
    }
    .expand()
}

/// The attribute declares a type with the function's name, which would hide a crate or module that the function uses.
pub(crate) fn check_name(item: &ItemFn) -> Result<()> {
    let name = &item.sig.ident;
    // The body may bring a module of that name into its own scope.
    let may_shadow = ["use", "mod", "extern"]
        .into_iter()
        .any(|word| mentions(item.block.to_token_stream(), word));
    let searched = if may_shadow {
        item.sig.to_token_stream()
    } else {
        item.to_token_stream()
    };
    let Some(used) = path_through(searched, name) else {
        return Ok(());
    };
    let message = format!(
        "the attribute declares a type `{name}`, which would hide the crate or module `{name}`: \
         rename the function, to `open_{name}` say"
    );
    Err(Error::new(used.span(), message))
}

/// Makes a `Function` of the `#[call]` parameters, with the others injected once.
fn bind(signature: &Signature, sites: Vec<Site>) -> Result<(Vec<Injection>, TokenStream)> {
    let mut injections = Vec::new();
    let mut given = Vec::new();
    let mut types = Vec::new();
    let mut arguments = Vec::new();
    let mut once = TokenStream::new();
    let mut each_call = TokenStream::new();
    for (position, site) in sites.into_iter().enumerate() {
        let argument = local("argument", position);
        let kept = local("kept", position);
        let ty = site.ty().clone();
        let copy =
            quote_spanned!(syn::spanned::Spanned::span(&ty)=> ::core::clone::Clone::clone(&#kept));
        let injection = if site.call.is_empty() {
            each_call.extend(quote!(let #argument = #copy;));
            Some(Injection::new(position, site)?)
        } else {
            let merged = Injection::of_call(position, site)?;
            if merged.is_some() {
                each_call.extend(
                    quote!(let mut #argument = #argument; ::core::iter::Extend::extend(&mut #argument, #copy);),
                );
            }
            given.push(argument.clone());
            types.push(ty);
            merged
        };
        if let Some(injection) = injection {
            let Injection { value, ty, .. } = &injection;
            once.extend(quote!(let #kept: #ty = #value;));
            injections.push(injection);
        }
        arguments.push(quote!(#argument));
    }
    let ident = &signature.ident;
    let called = call(quote!(#ident), signature, &arguments);
    let parameter = if given.len() == 1 {
        quote!(#(#given)*: #(#types)*)
    } else {
        quote!((#(#given),*): (#(#types),*))
    };
    let make = quote_spanned!(ident.span()=> { #once ::init_async::Function::new(move |#parameter| { #each_call async move { #called } }) });
    Ok((injections, make))
}
