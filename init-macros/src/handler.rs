//! `#[handler]` on a handler of axum or actix-web.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Span, TokenStream};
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

/// actix-web's attributes that turn a function into a struct of the same name.
const ROUTES: [&str; 11] = [
    "connect", "delete", "get", "head", "options", "patch", "post", "put", "route", "routes",
    "trace",
];

pub(crate) fn expand(options: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let sites = parameters(item)?;
    check_name(item)?;
    let checks = checks(
        stated(options)?,
        item,
        &sites.iter().map(Site::ty).collect::<Vec<_>>(),
    );
    let component = component(item, sites, |ty| {
        let choice = quote!({ <::init_async::__macros::Probe<#ty>>::INJECTS });
        quote_spanned!(ty.span()=> <#ty as ::init_async::__macros::wiring::Step<#choice>>::Next)
    });
    Ok([checks, component.expand()?].into_iter().collect())
}

pub(crate) fn expand_actix(options: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    if !options.is_empty() {
        return Err(Error::new_spanned(options, "`#[handler]` takes no options"));
    }
    let sites = parameters(item)?;
    let support = init_actix();
    let checks: TokenStream = sites
        .iter()
        .map(Site::ty)
        .map(|ty| quote_spanned!(ty.span()=> const _: () = #support::__macros::extractor::<#ty>();))
        .collect();
    let mut component = component(item, sites, |ty| {
        let choice = quote!({
            #[allow(unused_imports)]
            use #support::__macros::Otherwise as _;
            <#support::__macros::Probe<#ty>>::INJECTS
        });
        quote_spanned!(ty.span()=> <#ty as #support::__macros::Needs<#choice>>::Dependency)
    });
    let is_routed = item
        .attrs
        .iter()
        .filter_map(|attribute| attribute.path().segments.last())
        .any(|last| ROUTES.iter().any(|route| last.ident == route));
    if is_routed {
        component.host = Some(item.sig.ident.to_token_stream());
    } else {
        check_name(item)?;
    }
    Ok([checks, component.expand()?].into_iter().collect())
}

fn parameters(item: &ItemFn) -> Result<Vec<Site>> {
    let signature = &item.sig;
    if !signature.generics.params.is_empty() || mentions(signature.inputs.to_token_stream(), "impl")
    {
        return Err(Error::new(
            signature.ident.span(),
            "a generic handler cannot be checked: remove `#[handler]`",
        ));
    }
    if let Some(receiver) = signature.receiver() {
        return Err(Error::new_spanned(
            receiver,
            "`#[handler]` goes on a free function",
        ));
    }
    Ok(Site::of_parameters(&mut signature.clone()))
}

/// A component that is never made, and needs the `dependency` that each parameter's type stands for.
fn component(
    item: &ItemFn,
    sites: Vec<Site>,
    dependency: impl Fn(&Type) -> TokenStream,
) -> Component {
    let ident = &item.sig.ident;
    let injection = |(position, site): (usize, Site)| {
        let dependency = dependency(site.ty());
        Injection::of_extractor(position, site, dependency)
    };
    Component {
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
    }
}

/// The path of init-actix, which the user's manifest may have renamed.
pub(crate) fn init_actix() -> TokenStream {
    let name = match crate_name("init-actix") {
        Ok(FoundCrate::Name(name)) => name,
        _ => "init_actix".into(),
    };
    let name = Ident::new(&name, Span::call_site());
    quote!(::#name)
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
    let ident = &item.sig.ident;
    let arguments = (0..types.len())
        .map(|at| local("argument", at))
        .collect::<Vec<_>>();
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
