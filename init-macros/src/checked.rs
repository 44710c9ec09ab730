//! `checked![..]`. `init-async/src/macros/support/wiring.rs` explains the method.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{
    Error, Ident, Result, Token, Type,
    parse::{Parse, ParseStream, Parser},
    punctuated::Punctuated,
    spanned::Spanned,
};

use crate::declared::SLOTS;

struct Entry {
    /// It is a type that comes from elsewhere, and no component.
    is_extern: bool,
    ty: Type,
}

impl Parse for Entry {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        Ok(Self { is_extern: input.parse::<Option<Token![extern]>>()?.is_some(), ty: input.parse()? })
    }
}

impl Entry {
    /// The type that implements `Declared` for it.
    fn declared(&self) -> TokenStream {
        let ty = &self.ty;
        if self.is_extern { quote_spanned!(ty.span()=> __Extern<#ty>) } else { quote!(#ty) }
    }
}

pub(crate) fn expand(input: TokenStream) -> Result<TokenStream> {
    let entries = Punctuated::<Entry, Token![,]>::parse_terminated.parse2(input)?;
    let mut seen = std::collections::HashSet::new();
    if let Some(again) = entries.iter().find(|entry| !seen.insert(entry.declared().to_string())) {
        return Err(Error::new_spanned(&again.ty, "this is in the list twice: remove one"));
    }
    let declared: Vec<_> = entries.iter().map(Entry::declared).collect();
    let slots = declared.iter().flat_map(|it| {
        SLOTS.map(|slot| Ident::new(slot, it.span())).map(|slot| quote_spanned!(it.span()=> <#it as __Declared>::#slot))
    });
    let numbering = slots.enumerate().map(|(at, slot)| number(at + 1, &slot));
    let members =
        declared.iter().map(|it| quote_spanned!(it.span()=> __member::<#it, __List, __Judged<#it, __IS_OPEN>, _, _>()));
    let components = entries.iter().filter(|entry| !entry.is_extern).map(|entry| &entry.ty);
    let (count, types) = (declared.len(), declared.len() * SLOTS.len() + 1);
    let builder = Ident::new("builder", Span::mixed_site());
    Ok(quote! {{
        #[allow(unused, long_running_const_eval, non_local_definitions, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::init_async::__macros::{kinds::*, wiring::prelude::*};

            struct __List;
            #(#numbering)*

            const __IS_OPEN: bool = __any(&[#(<#declared as __Declared>::FACTS.has_more_types),*]);
            let verdict = __verify::<#count, #types>(&[#(#members),*]);
            if let ::core::option::Option::Some(mistake) = verdict.mistake() {
                ::core::panic!("{}", mistake);
            }
        };
        |#builder: ::init_async::Builder| ::init_async::__macros::register_new(#builder, [#(<#components>::component()),*])
    }})
}

/// Gives the type in this slot its number, unless an earlier slot has that type.
///
/// The trait of each slot is the set of its type and of some before it, as in a Fenwick tree. A few of them then make
/// up all that comes before any slot, and no chain of supertraits is long.
fn number(at: usize, slot: &TokenStream) -> TokenStream {
    let set = |at: usize| format_ident!("__Set{at}");
    let (own, parts) = (set(at), (0..at.trailing_zeros()).map(|bit| set(at - (1 << bit))));
    let earlier = std::iter::successors(Some(at - 1), |at| Some(at & at.checked_sub(1)?)).filter(|&at| at > 0).map(set);
    quote! {
        trait #own: __Has<#slot> #(+ #parts)* {}

        #[diagnostic::do_not_recommend]
        impl __Provides<<#slot as __Unless<{ false #(|| <__Probe<(__Is<dyn #earlier>, #slot)>>::HAS)* }>>::Type, __Number<#at>> for __List {}
    }
}
