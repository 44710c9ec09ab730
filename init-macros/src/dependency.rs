//! `#[derive(Dependency)]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Data, DeriveInput, Error, Result, parse_quote, spanned::Spanned};

use crate::{
    component::hidden,
    injection::{Injection, Site},
};

pub(crate) fn derive(item: DeriveInput) -> Result<TokenStream> {
    let DeriveInput {
        ident,
        mut generics,
        data,
        ..
    } = item;
    let Data::Struct(mut data) = data else {
        return Err(Error::new(
            ident.span(),
            "only a struct can derive `Dependency`",
        ));
    };
    if let Some(lifetime) = generics.lifetimes().next() {
        return Err(Error::new_spanned(
            lifetime,
            "a `Dependency` owns what it holds, so it cannot have a lifetime",
        ));
    }
    let injections = Injection::all(Site::of_fields(&mut data.fields))?;
    if !generics.params.is_empty() {
        let bounds = &mut generics.make_where_clause().predicates;
        bounds.push(parse_quote!(Self: ::core::marker::Send + 'static));
        for Injection { dependency, .. } in &injections {
            bounds.push(parse_quote!(#dependency: ::init_async::Dependency));
        }
    }
    let members = data.fields.members();
    let values = injections.iter().map(|it| &it.value);
    let methods = methods(&injections, quote!(Self { #(#members: #values),* }));
    let (parameters, arguments, bounds) = generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::init_async::Dependency for #ident #arguments #bounds { #methods }
    })
}

/// The body of a `Dependency` implementation that takes `injections` and evaluates `result`.
pub(crate) fn methods(injections: &[Injection], result: TokenStream) -> TokenStream {
    let needs = hidden("needs");
    let resolved = hidden("resolved");
    let declares = injections.iter().map(
        |Injection {
             dependency,
             selector,
             label,
             ..
         }| {
            let selector = selector.iter();
            let label = label.iter();
            quote!(#needs.add::<#dependency>() #(.select(#selector))* #(.name(#label))*;)
        },
    );
    let takes = injections.iter().map(|Injection { variable, dependency, .. }| {
        quote_spanned!(dependency.span()=> let #variable = <#dependency as ::init_async::Dependency>::take(#resolved)?;)
    });
    quote! {
        fn declare(#needs: &mut ::init_async::Needs) {
            #(#declares)*
        }

        #[allow(clippy::redundant_closure_call, clippy::unnecessary_lazy_evaluations, clippy::let_unit_value)]
        fn take(#resolved: &mut ::init_async::Resolved<'_>) -> ::core::result::Result<Self, ::init_async::Error> {
            #(#takes)*
            ::core::result::Result::Ok(#result)
        }
    }
}
