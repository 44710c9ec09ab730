//! `checked![..]`. `init-async/src/macros/support/wiring.rs` explains the method.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{
    Attribute, Error, Ident, Meta, Result, Token, Type,
    parse::{Parse, ParseStream, Parser},
    punctuated::Punctuated,
    spanned::Spanned,
};

use crate::declared::SLOTS;

#[derive(Clone)]
struct Entry {
    /// What its `#[cfg(..)]`s say.
    conditions: Vec<TokenStream>,
    /// It is a type that comes from elsewhere, and no component.
    external: Option<Token![extern]>,
    ty: Type,
}

impl Parse for Entry {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let condition = |attribute: &Attribute| match &attribute.meta {
            Meta::List(list) if list.path.is_ident("cfg") => Ok(list.tokens.clone()),
            _ => Err(Error::new_spanned(
                attribute,
                "only `#[cfg(..)]` can go on an entry of the list",
            )),
        };
        let conditions = Attribute::parse_outer(input)?
            .iter()
            .map(condition)
            .collect::<Result<_>>()?;
        Ok(Self {
            conditions,
            external: input.parse()?,
            ty: input.parse()?,
        })
    }
}

impl ToTokens for Entry {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let Self {
            conditions,
            external,
            ty,
        } = self;
        tokens.extend(quote!(#(#[cfg(#conditions)])* #external #ty));
    }
}

impl Entry {
    /// The type that implements `Declared` for it. One that is wrongly listed stands as `extern`, so that it is reported once.
    fn declared(&self) -> TokenStream {
        let ty = &self.ty;
        match self.external {
            Some(_) => quote_spanned!(ty.span()=> __Extern<#ty>),
            None => {
                quote_spanned!(ty.span()=> <__Is<#ty> as __Listed<{ <__Probe<__Is<#ty>>>::IS_DECLARED }>>::As)
            }
        }
    }
}

/// If an entry is conditional: the list with it and the list without it. The compiler expands only the one that holds.
fn split(entries: &[Entry]) -> Option<TokenStream> {
    let at = entries
        .iter()
        .position(|entry| !entry.conditions.is_empty())?;
    let (mut with, mut without) = (entries.to_vec(), entries.to_vec());
    let condition = with[at].conditions.pop();
    without.remove(at);
    Some(quote! {{
        #[cfg(#condition)]
        let module = ::init_async::checked![#(#with),*];
        #[cfg(not(#condition))]
        let module = ::init_async::checked![#(#without),*];
        module
    }})
}

pub(crate) fn expand(input: TokenStream) -> Result<TokenStream> {
    let entries = Vec::from_iter(Punctuated::<Entry, Token![,]>::parse_terminated.parse2(input)?);
    if let Some(variants) = split(&entries) {
        return Ok(variants);
    }
    let mut seen = std::collections::HashSet::new();
    if let Some(again) = entries
        .iter()
        .find(|entry| !seen.insert(entry.declared().to_string()))
    {
        return Err(Error::new_spanned(
            &again.ty,
            "this is in the list twice: remove one",
        ));
    }
    let types = entries.iter().map(Entry::declared);
    let alias = |(at, entry): (usize, &Entry)| format_ident!("__Entry{at}", span = entry.ty.span());
    let declared: Vec<_> = entries.iter().enumerate().map(alias).collect();
    let slots = declared.iter().flat_map(|it| {
        SLOTS
            .map(|slot| Ident::new(slot, it.span()))
            .map(|slot| quote_spanned!(it.span()=> <#it as __Declared>::#slot))
    });
    let numbering = slots.enumerate().map(|(at, slot)| number(at + 1, &slot));
    let members = declared.iter().map(
        |it| quote_spanned!(it.span()=> __member::<#it, __List, __Judged<#it, __IS_OPEN>, _, _>()),
    );
    let components = entries.iter().filter(|entry| entry.external.is_none()).map(
        |Entry { ty, .. }| quote_spanned!(ty.span()=> <#ty as ::init_async::__macros::wiring::Declared>::COMPONENT),
    );
    let (count, numbers) = (declared.len(), declared.len() * SLOTS.len() + 1);
    let builder = Ident::new("builder", Span::mixed_site());
    Ok(quote! {{
        #[allow(unused, long_running_const_eval, non_local_definitions, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::init_async::__macros::{kinds::*, wiring::prelude::*};

            struct __List;
            #(type #declared = #types;)*
            #(#numbering)*

            const __IS_OPEN: bool = __any(&[#(<#declared as __Declared>::FACTS.has_more_types),*]);
            let verdict = __verify::<#count, #numbers>(&[#(#members),*]);
            if let ::core::option::Option::Some(mistake) = verdict.mistake() {
                ::core::panic!("{}", mistake);
            }
        };
        |#builder: ::init_async::Builder| ::init_async::__macros::register_listed(#builder, &[#(#components),*])
    }})
}

/// Gives the type in this slot its number, unless an earlier slot has that type.
///
/// The trait of each slot is the set of its type and of some before it, as in a Fenwick tree. A few of them then make
/// up all that comes before any slot, and no chain of supertraits is long.
fn number(at: usize, slot: &TokenStream) -> TokenStream {
    let set = |at: usize| format_ident!("__Set{at}");
    let (own, parts) = (
        set(at),
        (0..at.trailing_zeros()).map(|bit| set(at - (1 << bit))),
    );
    let earlier = std::iter::successors(Some(at - 1), |at| Some(at & at.checked_sub(1)?))
        .filter(|&at| at > 0)
        .map(set);
    quote! {
        trait #own: __Has<#slot> #(+ #parts)* {}

        #[diagnostic::do_not_recommend]
        impl __Provides<<#slot as __Unless<{ false #(|| <__Probe<(__Is<dyn #earlier>, #slot)>>::HAS)* }>>::Type, __Number<#at>> for __List {}
    }
}
