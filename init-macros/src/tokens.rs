//! Searching and rewriting tokens.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Group, Ident, TokenStream, TokenTree};

const USUAL: &str = "init_async";

/// Expansions say `::init_async`, which the user's manifest may have renamed.
pub(crate) fn renamed(tokens: TokenStream) -> TokenStream {
    match crate_name("init-async") {
        Ok(FoundCrate::Name(name)) if name != USUAL => replace_ident(tokens, USUAL, &|old| {
            TokenTree::from(Ident::new(&name, old.span())).into()
        }),
        _ => tokens,
    }
}

/// Puts what `new` gives in the place of each identifier `old`.
fn replace_ident(
    tokens: TokenStream,
    old: &str,
    new: &dyn Fn(Ident) -> TokenStream,
) -> TokenStream {
    let replace = |token| match token {
        TokenTree::Ident(ident) if ident == old => new(ident),
        TokenTree::Group(group) => {
            let mut inner = Group::new(group.delimiter(), replace_ident(group.stream(), old, new));
            inner.set_span(group.span());
            TokenTree::from(inner).into()
        }
        other => other.into(),
    };
    tokens.into_iter().flat_map(replace).collect()
}

/// Spells `Self` out, for tokens that move out of its `impl`.
pub(crate) fn name_self(tokens: TokenStream, host: &impl quote::ToTokens) -> TokenStream {
    replace_ident(tokens, "Self", &|_| host.to_token_stream())
}

pub(crate) fn mentions(tokens: TokenStream, word: &str) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Group(group) => mentions(group.stream(), word),
        other => other.to_string() == word,
    })
}

/// Where a path begins with `name`, and does not go on with `component`.
pub(crate) fn path_through(tokens: TokenStream, name: &Ident) -> Option<Ident> {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let is = |at: Option<usize>, text: &str| {
        at.and_then(|at| tokens.get(at))
            .is_some_and(|it| it.to_string() == text)
    };
    tokens
        .iter()
        .enumerate()
        .find_map(|(at, token)| match token {
            TokenTree::Group(group) => path_through(group.stream(), name),
            TokenTree::Ident(ident) if ident == name => {
                let is_inner = is(at.checked_sub(1), ".")
                    || (is(at.checked_sub(1), ":") && is(at.checked_sub(2), ":"));
                let goes_on = is(Some(at + 1), ":")
                    && is(Some(at + 2), ":")
                    && !is(Some(at + 3), "component");
                (goes_on && !is_inner && matches!(tokens.get(at + 3), Some(TokenTree::Ident(_))))
                    .then(|| ident.clone())
            }
            _ => None,
        })
}
