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
    let mut with = entries.to_vec();
    let mut without = entries.to_vec();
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
    let slots_of = |it: &Ident| {
        SLOTS
            .map(|slot| Ident::new(slot, it.span()))
            .map(|slot| quote_spanned!(it.span()=> <#it as __Declared>::#slot))
    };
    let slots: Vec<_> = declared.iter().flat_map(slots_of).collect();
    let Repeats { items, flags } = Repeats::among(&slots);
    let numbering = slots.iter().zip(flags).enumerate().map(|(at, (slot, is_repeated))| {
        quote!(__Provides<<#slot as __Unless<{ #is_repeated }>>::Type, __Number<#at>>)
    });
    let members = declared.iter().map(
        |it| quote_spanned!(it.span()=> __member::<#it, __List, __Judged<#it, __IS_OPEN>, _, _>()),
    );
    let components = entries.iter().filter(|entry| entry.external.is_none()).map(
        |Entry { ty, .. }| quote_spanned!(ty.span()=> <#ty as ::init_async::__macros::wiring::Declared>::COMPONENT),
    );
    let count = declared.len();
    let numbers = slots.len();
    let builder = Ident::new("builder", Span::mixed_site());
    Ok(quote! {{
        #[allow(unused, long_running_const_eval, non_local_definitions, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::init_async::__macros::{kinds::*, wiring::prelude::*};

            #(type #declared = #types;)*
            #items

            const __IS_OPEN: bool = __any(&[#(<#declared as __Declared>::FACTS.has_more_types),*]);
            const fn __members<__List: #(#numbering)+*>() -> [__Member; #count] {
                [#(#members),*]
            }
            let verdict = __verify::<#count, #numbers>(&__members::<__Everything>());
            if let ::core::option::Option::Some(mistake) = verdict.mistake() {
                ::core::panic!("{}", mistake);
            }
        };
        |#builder: ::init_async::Builder| ::init_async::__macros::register_listed(#builder, &[#(#components),*])
    }})
}

/// How many times one function halves its slots. More make its lookups slower, and fewer make more functions.
const HALVINGS: u32 = 4;

/// Works out which slots have the type of an earlier one.
///
/// The slots are halved again and again, and each slot of a second half asks whether the first half has its type.
/// Together those first halves are all that comes before it.
struct Repeats {
    /// Constants that hold the answers.
    items: TokenStream,
    /// For each slot, the expression that reads its answers.
    flags: Vec<TokenStream>,
}

impl Repeats {
    fn among(slots: &[TokenStream]) -> Self {
        let mut items = TokenStream::new();
        let mut flags = vec![quote!(false); slots.len()];
        let mut least_half = 1;
        while least_half < slots.len() {
            let size = least_half << HALVINGS;
            for (number, block) in slots.chunks(size).enumerate() {
                let name = format_ident!("__REPEATS_{size}_{number}");
                items.extend(answers(&name, block, least_half));
                for (at, flag) in flags[number * size..][..block.len()].iter_mut().enumerate() {
                    flag.extend(quote!(| #name[#at]));
                }
            }
            least_half = size;
        }
        Self { items, flags }
    }
}

/// The constant `name`, which has an answer for each slot of `block`, over the halves of `least_half` slots or more.
fn answers(name: &Ident, block: &[TokenStream], least_half: usize) -> TokenStream {
    let mut bounds = Vec::new();
    let mut answers = Vec::new();
    for (at, slot) in block.iter().enumerate() {
        let mut answer = quote!(false);
        for half in (0..HALVINGS).map(|step| least_half << step) {
            // A pair of halves goes by the position at which its second begins.
            let middle = ((at / half) | 1) * half;
            if at >= middle {
                answer.extend(quote!(| <__Probe<(__List, __Number<#middle>, #slot)>>::HAS));
            } else if middle < block.len() {
                bounds.push(quote!(__Has<__Number<#middle>, #slot>));
            }
        }
        answers.push(answer);
    }
    let count = block.len();
    quote! {
        const #name: [bool; #count] = {
            const fn __ask<__List: #(#bounds)+*>() -> [bool; #count] {
                [#(#answers),*]
            }
            __ask::<__Everything>()
        };
    }
}
