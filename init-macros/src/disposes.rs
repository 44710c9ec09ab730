//! `#[disposes(component)]`.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::{Error, FnArg, Ident, ItemFn, Path, Result, Signature, Type, spanned::Spanned};

use crate::component::{call, check_concrete, hidden};

pub(crate) fn expand(component: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let signature = &item.sig;
    let name = &item.sig.ident;
    if component.is_empty() {
        return Err(Error::new(
            Span::call_site(),
            "name the component: `#[disposes(open_db)]`",
        ));
    }
    let component: Path = syn::parse2(component)?;
    check_concrete(&signature.generics)?;
    let (1, Some(FnArg::Typed(parameter))) = (signature.inputs.len(), signature.inputs.first())
    else {
        return Err(Error::new(
            name.span(),
            "a disposer takes one parameter, the value, as `Arc<T>` or `&T`",
        ));
    };
    let (value, borrows) = match &*parameter.ty {
        Type::Reference(syn::TypeReference { elem, .. }) => (quote!(#elem), true),
        ty => (
            quote_spanned!(ty.span()=> <#ty as ::init_async::__macros::Shared>::Value),
            false,
        ),
    };
    let attached = attach(
        &quote!(#component),
        "__disposes",
        &value,
        &[(quote!(#name), signature, borrows)],
    );
    Ok(quote_spanned! {component.span()=>
        #attached
        // A disposer of something that is no component would never run.
        const _: fn() -> ::init_async::Component = <#component>::component;
    })
}

/// Gives `host` a function that adds disposers to its instance. The component calls that function,
/// and gets one that adds nothing, from a trait, if there is none.
pub(crate) fn attach(
    host: &TokenStream,
    name: &str,
    provided: &TokenStream,
    disposers: &[(TokenStream, &Signature, bool)],
) -> TokenStream {
    let name = Ident::new(name, host.span());
    let instance = hidden("instance");
    let value = hidden("value");
    let added = disposers.iter().map(|(function, signature, borrows)| {
        let called = call(
            function.clone(),
            signature,
            &[if *borrows {
                quote!(&*#value)
            } else {
                quote!(#value)
            }],
        );
        quote_spanned!(signature.ident.span()=> .on_dispose(|#value| async move { #called }))
    });
    quote_spanned! {host.span()=>
        impl #host {
            #[allow(private_interfaces, clippy::all, clippy::pedantic)]
            pub(crate) fn #name(#instance: ::init_async::Instance<#provided>) -> ::init_async::Instance<#provided> {
                #instance #(#added)*
            }
        }
    }
}
