//! What a component provides and needs, as types, for `checked!` to read.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{Ident, ReturnType, Signature};

use crate::{
    injection::Injection,
    options::Options,
    tokens::{mentions, name_self},
};

/// How many of the types that a component provides `checked!` can see.
pub(crate) const SLOTS: [&str; 4] = ["A", "B", "C", "D"];

/// The type that a component provides, apart from its contracts.
pub(crate) enum Gives {
    /// It is inside this, under any `Result`, `Option` and `Instance`.
    Returned(TokenStream),
    Values(Vec<TokenStream>),
}

impl Gives {
    pub(crate) fn returned_by(signature: &Signature) -> Self {
        match &signature.output {
            // Nothing can ask for a type that has no name.
            ReturnType::Type(_, ty) if mentions(ty.to_token_stream(), "impl") => {
                Self::Values(Vec::new())
            }
            ReturnType::Type(_, ty) => Self::Returned(ty.to_token_stream()),
            ReturnType::Default => Self::Returned(quote!(())),
        }
    }
}

/// Type aliases, each of which may use those before it.
struct Aliases<'a> {
    host: &'a TokenStream,
    items: Vec<TokenStream>,
}

impl Aliases<'_> {
    fn add(&mut self, ty: TokenStream) -> Ident {
        let name = format_ident!("__T{}", self.items.len() + 1);
        self.items.push(quote!(type #name = #ty;));
        name
    }

    /// As the output of a function of `&'static ()`, a type's elided lifetimes are `'static`.
    fn written(&mut self, ty: &TokenStream) -> Ident {
        let ty = name_self(ty.clone(), self.host);
        self.add(quote!(<fn(&'static ()) -> __Is<#ty> as __Returns>::Output))
    }

    /// Applies the step that the probe's constant of this name chooses for `ty`.
    fn step(&mut self, ty: &Ident, choice: &str) -> Ident {
        let choice = format_ident!("{choice}");
        self.add(quote!(<#ty as __Step<{ <__Probe<#ty>>::#choice }>>::Next))
    }
}

/// The implementation of `Declared` for `host`.
pub(crate) fn declared(
    host: &TokenStream,
    name: &str,
    options: &Options,
    gives: &Gives,
    injections: &[Injection],
) -> TokenStream {
    let mut aliases = Aliases {
        host,
        items: Vec::new(),
    };
    let has = |key| options.key(key).is_some();
    let wrapped = match gives {
        _ if has("action") || has("decorator") => Vec::new(),
        // These stand for the value that each of their scopes is given.
        _ if has("consumer") => injections
            .iter()
            .take(1)
            .map(|job| aliases.written(&job.dependency))
            .collect(),
        _ if has("scheduled") => vec![aliases.written(&quote!(::init_async::ScheduledTime))],
        Gives::Values(types) => types.iter().map(|ty| aliases.written(ty)).collect(),
        Gives::Returned(ty) => {
            let returned = aliases.written(ty);
            vec![
                ["RESULT", "OPTION"]
                    .iter()
                    .fold(returned, |ty, choice| aliases.step(&ty, choice)),
            ]
        }
    };
    let mut gives: Vec<_> = wrapped
        .iter()
        .map(|ty| aliases.step(ty, "WRAPPER"))
        .collect();
    gives.extend(
        options
            .provides
            .iter()
            .map(|ty| aliases.written(&quote!(#ty))),
    );
    let has_more = gives.len() > SLOTS.len();
    gives.resize(SLOTS.len(), format_ident!("__Unjudged"));

    // What may be left out, or copied any number of times, need not have what it asks for.
    let is_sure = !["when_available", "fallback", "driven_by"]
        .into_iter()
        .any(has);
    let is_plain = !has("decorator") && !has("per_injection_point") && options.worker.is_none();
    let judged = injections
        .iter()
        .filter(|it| is_sure && it.selector.is_none());
    let leases = (is_sure && has("on_one_replica"))
        .then(|| quote!(::std::sync::Arc<dyn ::init_async::Leases>));
    let needs = judged.flat_map(|it| it.parts()).chain(leases).rev().fold(
        quote!(()),
        |rest, dependency| {
            let written = aliases.written(&dependency);
            let need = aliases.step(&written, "NEED");
            quote!((#need, #rest))
        },
    );
    let life = match () {
        () if has("request") || options.is_handler => quote!(Request),
        () if has("per") => quote!(Keyed),
        () if has("service") => quote!(Service),
        () => quote!(Singleton),
    };
    let is_primary = has("primary");
    let is_fallback = has("fallback");
    let aliases = aliases.items;
    let slots = SLOTS.map(|slot| format_ident!("{slot}"));
    let parameters = SLOTS.map(|slot| format_ident!("__{slot}"));
    // An impl may not name a type that is more private than its host, so it gets them from a private trait.
    quote! {
        #[allow(unused, deprecated, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::init_async::__macros::{kinds::*, wiring::prelude::*};

            #(#aliases)*

            trait __Private {
                type All;
            }

            impl __Private for () {
                type All = (#(#gives,)* #needs);
            }

            impl<#(#parameters,)* __Needs> __Declared for #host
            where
                (): __Private<All = (#(#parameters,)* __Needs)>,
            {
                #(type #slots = #parameters;)*
                type Needs = __Needs;
                const COMPONENT: fn() -> ::init_async::Component = <#host>::component;
                const FACTS: __Facts = __Facts {
                    name: #name,
                    life: __Life::#life,
                    is_primary: #is_primary,
                    is_fallback: #is_fallback,
                    is_plain: #is_sure && #is_plain #(&& !<__Probe<#wrapped>>::IS_FACTORY)*,
                    has_more_types: #has_more,
                };
            }
        };
    }
}
