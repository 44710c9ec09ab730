//! `#[component]` on an `impl` block: a constructor, injected methods, and life-cycle hooks.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{
    Attribute, Error, ImplItem, ItemImpl, Result, Signature, Type, Visibility, spanned::Spanned,
};

use crate::{
    component::{Component, call, check_concrete, hidden},
    declared::Gives,
    dependency, disposes,
    injection::{Injection, Site},
    options::{Options, take_attributes},
    tokens::name_self,
};

const ROLES: [&str; 4] = ["component", "inject", "post_construct", "pre_destroy"];

/// A method that has one of the [`ROLES`].
struct Marked {
    role: &'static str,
    attribute: Attribute,
    signature: Signature,
    sites: Vec<Site>,
}

fn take_marks(item: &mut ItemImpl) -> Vec<Marked> {
    let mut marked = Vec::new();
    for part in &mut item.items {
        let ImplItem::Fn(method) = part else { continue };
        for &role in &ROLES {
            for attribute in take_attributes(&mut method.attrs, role) {
                let sites = Site::of_parameters(&mut method.sig);
                marked.push(Marked {
                    role,
                    attribute,
                    signature: method.sig.clone(),
                    sites,
                });
            }
        }
    }
    marked
}

pub(crate) fn expand(options: Result<Options>, item: &mut ItemImpl) -> Result<TokenStream> {
    let marked = take_marks(item);
    if let Some(key) = options?.keys.first() {
        return Err(Error::new(
            key.span(),
            "options go on the constructor's own `#[component(..)]`, or on the struct's",
        ));
    }
    check_concrete(&item.generics)?;
    if let Some((path, _)) = &item.trait_ {
        return Err(Error::new_spanned(
            path,
            "`#[component]` goes on an inherent `impl` block; offer a trait with `provides = [..]`",
        ));
    }
    let host = &*item.self_ty;
    // A block whose only marks are under a `cfg` that is off looks the same, and has other methods or none.
    if marked.is_empty()
        && item
            .items
            .iter()
            .any(|it| matches!(it, ImplItem::Fn(method) if method.sig.receiver().is_none()))
    {
        let message = "mark a method here with `#[component]`, `#[inject]`, `#[post_construct]` or `#[pre_destroy]`";
        return Err(Error::new_spanned(host, message));
    }
    let mut constructors = Vec::new();
    let mut set_up = Vec::new();
    let mut post_construct = Vec::new();
    let mut pre_destroy = Vec::new();
    for method in marked {
        method.check()?;
        match method.role {
            "component" => constructors.push(method),
            "inject" => set_up.push(method),
            "post_construct" => post_construct.push(method),
            _ => pre_destroy.push(method),
        }
    }
    set_up.append(&mut post_construct);
    let has_set_up = !set_up.is_empty();

    let mut tokens = if has_set_up {
        expand_set_up(host, set_up)?
    } else {
        TokenStream::new()
    };
    if !pre_destroy.is_empty() {
        // Disposers run last first, and these should run as written.
        let mut hooks = Vec::new();
        for Marked { signature, .. } in pre_destroy.iter().rev() {
            let name = &signature.ident;
            hooks.push((quote!(Self::#name), signature, true));
        }
        tokens.extend(disposes::attach(
            &quote!(#host),
            "__pre_destroy",
            &quote!(Self),
            &hooks,
        ));
    }
    let mut constructors = constructors.into_iter();
    tokens.extend(match (constructors.next(), constructors.next()) {
        (_, Some(second)) => {
            return Err(Error::new_spanned(
                second.attribute,
                "a type has one constructor component; make this a free function",
            ));
        }
        (Some(constructor), None) => expand_constructor(host, constructor, has_set_up)?,
        // Hooks on a type that is no component would never run.
        (None, None) => quote_spanned!(host.span()=> const _: fn() -> ::init_async::Component = <#host>::component;),
    });
    Ok(tokens)
}

impl Marked {
    fn check(&self) -> Result<()> {
        let signature = &self.signature;
        let role = self.role;
        check_concrete(&signature.generics)?;
        if role != "component" {
            self.attribute.meta.require_path_only()?;
        }
        let borrow = signature.receiver().map(|it| match &it.kind {
            syn::ReceiverKind::Reference(_, _, mutable) => Some(mutable.is_some()),
            _ => None,
        });
        let wrong = match (role, borrow) {
            ("component", None) | ("inject" | "post_construct", Some(Some(_))) => return Ok(()),
            ("pre_destroy", Some(Some(false))) if self.sites.is_empty() => return Ok(()),
            ("component", _) => "a constructor takes no `self`",
            ("pre_destroy", _) => {
                "a `#[pre_destroy]` method takes `&self` and nothing else, since others may still hold the value"
            }
            _ => "this method must take `&mut self` or `&self`",
        };
        Err(Error::new(signature.ident.span(), wrong))
    }
}

fn expand_constructor(host: &Type, constructor: Marked, has_set_up: bool) -> Result<TokenStream> {
    let Marked {
        attribute,
        signature,
        sites,
        ..
    } = constructor;
    let options = Options::of(&attribute)?;
    let injections = Injection::all(sites)?;
    let name = &signature.ident;
    let Some(mut ident) = (if let Type::Path(it) = host {
        it.path.segments.last().map(|last| last.ident.clone())
    } else {
        None
    }) else {
        return Err(Error::new_spanned(host, "expected the name of a type"));
    };
    ident.set_span(name.span());
    let make = call(
        quote_spanned!(name.span()=> Self::#name),
        &signature,
        &Injection::values(&injections),
    );
    Component {
        options,
        ident,
        visibility: Visibility::Inherited,
        host: Some(quote!(#host)),
        injections,
        make,
        gives: Gives::returned_by(&signature),
        is_call: true,
        has_set_up,
    }
    .expand()
}

/// One function that runs all of `methods` on a new value, and one type for all their dependencies.
fn expand_set_up(host: &Type, methods: Vec<Marked>) -> Result<TokenStream> {
    let value = hidden("value");
    let given = hidden("given");
    let mut injections = Vec::new();
    let mut calls = Vec::new();
    for Marked {
        signature, sites, ..
    } in methods
    {
        let mut arguments = Vec::new();
        for site in sites {
            let at = syn::Index::from(injections.len());
            arguments.push(quote!(#given.#at));
            injections.push(Injection::new(injections.len(), site)?);
        }
        let name = &signature.ident;
        let called = call(
            quote_spanned!(name.span()=> #value.#name),
            &signature,
            &arguments,
        );
        calls.push(quote_spanned!(signature.output.span()=> ::init_async::Completion::into_result(#called)?;));
    }
    for it in &mut injections {
        (it.dependency, it.value) = (
            name_self(it.dependency.clone(), host),
            name_self(it.value.clone(), host),
        );
    }
    let types = injections
        .iter()
        .map(|Injection { ty, .. }| name_self(quote!(#ty), host));
    let values = injections.iter().map(|it| &it.value);
    let methods = dependency::methods(&injections, quote!(Self(#(#values),*)));
    Ok(quote! {
        #[allow(private_interfaces, unused, clippy::all, clippy::pedantic)]
        const _: () = {
            pub(crate) struct __SetUp(#(#types),*);

            impl ::init_async::Dependency for __SetUp { #methods }

            impl #host {
                pub(crate) async fn __set_up(mut #value: Self, #given: __SetUp) -> ::core::result::Result<Self, ::init_async::BoxError> {
                    #(#calls)*
                    ::core::result::Result::Ok(#value)
                }
            }
        };
    })
}
