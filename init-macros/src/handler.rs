//! `#[handler]` on an axum handler.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{
    Error, GenericArgument, Ident, ItemFn, PathArguments, Result, Token, Type,
    parse::{ParseStream, Parser},
    spanned::Spanned,
};

use crate::{
    component::Component,
    declared::Gives,
    function::check_name,
    injection::{Injection, Site, local},
    options::{Options, each_key, unknown},
    tokens::mentions,
};

pub(crate) fn expand(options: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let (signature, ident) = (&item.sig, &item.sig.ident);
    if !signature.generics.params.is_empty() || mentions(signature.inputs.to_token_stream(), "impl")
    {
        return Err(Error::new(
            ident.span(),
            "a generic handler cannot be checked: remove `#[handler]`",
        ));
    }
    if let Some(receiver) = signature.receiver() {
        return Err(Error::new_spanned(
            receiver,
            "`#[handler]` goes on a free function",
        ));
    }
    check_name(item)?;
    let sites = Site::of_parameters(&mut signature.clone());
    let checks = checks(
        stated(options)?,
        item,
        &sites.iter().map(Site::ty).collect::<Vec<_>>(),
    );
    let injection = |(position, site): (usize, Site)| {
        let ty = site.ty();
        let choice = quote!({ <::init_async::__macros::Probe<#ty>>::INJECTS });
        let dependency = quote_spanned!(ty.span()=> <#ty as ::init_async::__macros::wiring::Step<#choice>>::Next);
        Injection::of_extractor(position, site, dependency)
    };
    let component = Component {
        options: Options {
            keys: vec![Ident::new("action", ident.span())],
            is_handler: true,
            ..Options::default()
        },
        ident: ident.clone(),
        visibility: item.vis.clone(),
        host: None,
        injections: sites.into_iter().enumerate().map(injection).collect(),
        make: quote!(),
        gives: Gives::Values(Vec::new()),
        is_call: false,
        has_set_up: false,
    };
    Ok([checks, component.expand()?].into_iter().collect())
}

/// The type that `state = Type` gives.
fn stated(options: TokenStream) -> Result<Option<Type>> {
    let mut state = None;
    let read = |input: ParseStream<'_>| {
        each_key(input, |key, input| {
            if key != "state" {
                return Err(unknown(&key, &[&["state"]]));
            }
            state = Some(input.parse::<Token![=]>().and_then(|_| input.parse())?);
            Ok(())
        })
    };
    read.parse2(options)?;
    Ok(state)
}

/// The `S` of a `State<S>`.
fn state_in(ty: &Type) -> Option<&Type> {
    let Type::Path(path) = ty else { return None };
    let last = path
        .path
        .segments
        .last()
        .filter(|last| last.ident == "State")?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else {
        return None;
    };
    if let GenericArgument::Type(state) = arguments.args.first()? {
        Some(state)
    } else {
        None
    }
}

/// Holds each parameter, and the future, to what axum's `Handler` asks of it.
fn checks(stated: Option<Type>, item: &ItemFn, types: &[&Type]) -> TokenStream {
    let state = stated
        .as_ref()
        .or_else(|| types.iter().find_map(|ty| state_in(ty)))
        .map_or(quote!(()), |it| quote!(#it));
    let extractors = types
        .iter()
        .enumerate()
        .filter(|(_, ty)| stated.is_some() || state_in(ty).is_none());
    let extractors = extractors.map(|(at, ty)| match at + 1 == types.len() {
        true => quote_spanned!(ty.span()=> ::init_async::__macros::handlers::last::<#ty, #state, _>();),
        false => quote_spanned!(ty.span()=> ::init_async::__macros::handlers::extractor::<#ty, #state>();),
    });
    let (ident, arguments) = (
        &item.sig.ident,
        (0..types.len())
            .map(|at| local("argument", at))
            .collect::<Vec<_>>(),
    );
    let responds = quote_spanned!(ident.span()=> ::init_async::__macros::handlers::responds(#ident(#(#arguments),*)));
    quote! {
        #[allow(unused, deprecated, clippy::all, clippy::pedantic)]
        const _: () = {
            fn __check(#(#arguments: #types),*) {
                #(#extractors)*
                #responds;
            }
        };
    }
}
