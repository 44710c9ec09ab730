//! One parameter or field, and what `#[inject(..)]` or `#[call(..)]` says of it.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{
    Attribute, Error, Expr, ExprClosure, Fields, FnArg, Ident, Meta, Pat, Result, Signature, Token,
    Type, ext::IdentExt, parse::ParseStream, spanned::Spanned,
};

use crate::options::{each_key, one_or_list, take_attributes, unknown};

/// A parameter or field with its helper attributes taken off, not yet read.
pub(crate) struct Site {
    name: Option<Ident>,
    ty: Type,
    inject: Vec<Attribute>,
    pub(crate) call: Vec<Attribute>,
}

impl Site {
    pub(crate) fn of_parameters(signature: &mut Signature) -> Vec<Self> {
        let site = |input: &mut FnArg| {
            let FnArg::Typed(it) = input else { return None };
            Some(Self {
                name: if let Pat::Ident(name) = &*it.pat {
                    Some(name.ident.clone())
                } else {
                    None
                },
                ty: (*it.ty).clone(),
                inject: take_attributes(&mut it.attrs, "inject"),
                call: take_attributes(&mut it.attrs, "call"),
            })
        };
        signature.inputs.iter_mut().filter_map(site).collect()
    }

    pub(crate) fn of_fields(fields: &mut Fields) -> Vec<Self> {
        let site = |it: &mut syn::Field| {
            let inject = take_attributes(&mut it.attrs, "inject");
            Self {
                name: it.ident.clone(),
                ty: it.ty.clone(),
                inject,
                call: Vec::new(),
            }
        };
        fields.iter_mut().map(site).collect()
    }

    pub(crate) fn ty(&self) -> &Type {
        &self.ty
    }
}

enum How {
    Plain,
    Default(Option<Expr>),
    Pick(Expr),
    With(ExprClosure),
    Setting(Expr),
    Skip,
}

/// What is asked of the registry for one site, and how that becomes the site's value.
pub(crate) struct Injection {
    /// Holds what the registry gives.
    pub(crate) variable: Ident,
    pub(crate) dependency: TokenStream,
    pub(crate) value: TokenStream,
    pub(crate) selector: Option<TokenStream>,
    pub(crate) label: Option<String>,
    /// The type that the user wrote.
    pub(crate) ty: Type,
}

pub(crate) fn local(name: &str, position: usize) -> Ident {
    format_ident!("{name}{position}", span = Span::mixed_site())
}

impl Injection {
    pub(crate) fn all(sites: Vec<Site>) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for site in sites {
            all.push(Self::new(all.len(), site)?);
        }
        Ok(all)
    }

    /// Its dependency or, if that is written as a tuple, the parts of that.
    pub(crate) fn parts(&self) -> Vec<TokenStream> {
        match syn::parse2::<syn::TypeTuple>(self.dependency.clone()) {
            Ok(tuple) => tuple.elems.iter().map(|part| quote!(#part)).collect(),
            Err(_) => vec![self.dependency.clone()],
        }
    }

    pub(crate) fn values(all: &[Self]) -> Vec<TokenStream> {
        let mut values = Vec::new();
        for injection in all {
            values.push(injection.value.clone());
        }
        values
    }

    pub(crate) fn new(position: usize, site: Site) -> Result<Self> {
        if let Some(call) = site.call.first() {
            return Err(Error::new_spanned(
                call,
                "`#[call]` goes on a parameter of a free function",
            ));
        }
        let mut tags = Vec::new();
        let mut how = How::Plain;
        for attribute in site
            .inject
            .iter()
            .filter(|it| !matches!(it.meta, Meta::Path(_)))
        {
            attribute.parse_args_with(|input: ParseStream<'_>| {
                each_key(input, |key, input| read(key, input, &mut tags, &mut how))
            })?;
        }
        Self::build(position, site, tags, how)
    }

    /// What a `#[call(merge = Type)]` parameter is extended with, if it asks for that.
    pub(crate) fn of_call(position: usize, site: Site) -> Result<Option<Self>> {
        if let Some(inject) = site.inject.first() {
            return Err(Error::new_spanned(
                inject,
                "a parameter is either injected or given at the call",
            ));
        }
        if matches!(&site.ty, Type::Reference(it) if it.lifetime.is_none()) {
            return Err(Error::new_spanned(
                &site.ty,
                "an argument of a function component must be owned, or `&'static`",
            ));
        }
        let mut tags = Vec::new();
        let mut merged = None;
        for attribute in site
            .call
            .iter()
            .filter(|it| !matches!(it.meta, Meta::Path(_)))
        {
            attribute.parse_args_with(|input: ParseStream<'_>| {
                each_key(input, |key, input| {
                    if key != "merge" && key != "tag" {
                        return Err(unknown(&key, &[&["merge", "tag"]]));
                    }
                    input.parse::<Token![=]>()?;
                    if key == "merge" {
                        merged = Some(input.parse()?)
                    } else {
                        tags.append(&mut one_or_list(input)?)
                    }
                    Ok(())
                })
            })?;
        }
        if let (None, Some(tag)) = (&merged, tags.first()) {
            return Err(Error::new_spanned(
                tag,
                "`tag` narrows what is merged in: add `merge = Type`",
            ));
        }
        merged
            .map(|ty| Self::build(position, Site { ty, ..site }, tags, How::Plain))
            .transpose()
    }

    /// For a handler's extractor, which stands for `dependency`.
    pub(crate) fn of_extractor(position: usize, site: Site, dependency: TokenStream) -> Self {
        let label = site.name.map(|name| name.unraw().to_string());
        Self {
            variable: local("_injected", position),
            dependency,
            value: quote!(),
            selector: None,
            label,
            ty: site.ty,
        }
    }

    fn build(
        position: usize,
        Site { name, ty, .. }: Site,
        mut tags: Vec<Expr>,
        how: How,
    ) -> Result<Self> {
        let variable = local("injected", position);
        let (dependency, value) = match how {
            How::Plain => match &ty {
                Type::Reference(it) => {
                    let inner = &it.elem;
                    let message = format!(
                        "a reference cannot be injected: take `Arc<{}>`",
                        quote!(#inner)
                    );
                    return Err(Error::new_spanned(&ty, message));
                }
                _ => (quote!(#ty), quote!(#variable)),
            },
            How::Default(default) => {
                let default = default.map_or(
                    quote_spanned!(ty.span()=> <#ty as ::core::default::Default>::default()),
                    |it| quote!(#it),
                );
                (
                    quote_spanned!(ty.span()=> ::core::option::Option<#ty>),
                    quote!(#variable.unwrap_or_else(|| -> #ty { #default })),
                )
            }
            How::Pick(path) => {
                let (source, members) = split_path(&path)?;
                let picked =
                    quote_spanned!(path.span()=> ::core::clone::Clone::clone(&#variable #members));
                (
                    quote_spanned!(path.span()=> ::std::sync::Arc<#source>),
                    picked,
                )
            }
            How::With(closure) => {
                let types = closure.inputs.iter().map(|input| match input {
                    Pat::Type(typed) => Ok(&typed.ty),
                    other => Err(Error::new_spanned(
                        other,
                        "give this parameter a type, which says what to inject",
                    )),
                });
                let types = types.collect::<syn::Result<Vec<_>>>()?;
                let fields = (0..types.len()).map(syn::Index::from);
                (
                    quote_spanned!(closure.span()=> (#(#types,)*)),
                    quote_spanned!(closure.span()=> (#closure)(#(#variable.#fields),*)),
                )
            }
            How::Setting(path) => {
                if let Some(tag) = tags.first() {
                    return Err(Error::new_spanned(
                        tag,
                        "a `setting` is found by its path, and takes no `tag`",
                    ));
                }
                tags.push(path);
                (
                    quote_spanned!(ty.span()=> ::init_async::config::Setting<#ty>),
                    quote!(#variable.0),
                )
            }
            How::Skip => (
                quote!(()),
                quote_spanned!(ty.span()=> { let () = #variable; <#ty as ::core::default::Default>::default() }),
            ),
        };
        let selector =
            (!tags.is_empty()).then(|| quote!(::init_async::Selector::new() #(.and(#tags))*));
        Ok(Self {
            variable,
            dependency,
            value,
            selector,
            label: name.map(|name| name.unraw().to_string()),
            ty,
        })
    }
}

fn read(key: Ident, input: ParseStream<'_>, tags: &mut Vec<Expr>, how: &mut How) -> Result<()> {
    let equals = || {
        input
            .parse::<Token![=]>()
            .map_err(|_| Error::new(key.span(), format!("`{key}` needs a value: `{key} = ..`")))
    };
    let new = match &*key.to_string() {
        "tag" => {
            return equals()
                .and_then(|_| one_or_list(input))
                .map(|mut more| tags.append(&mut more));
        }
        "default" => How::Default(
            input
                .parse::<Option<Token![=]>>()?
                .map(|_| input.parse())
                .transpose()?,
        ),
        "pick" => How::Pick(equals().and_then(|_| input.parse())?),
        "with" => match equals().and_then(|_| input.parse())? {
            Expr::Closure(closure) => How::With(closure),
            other => {
                return Err(Error::new_spanned(
                    other,
                    "expected a closure with typed parameters, such as `|db: Arc<Db>| db.size()`",
                ));
            }
        },
        "setting" => How::Setting(equals().and_then(|_| input.parse())?),
        "skip" => How::Skip,
        _ => {
            return Err(unknown(
                &key,
                &[&["tag", "default", "pick", "with", "setting", "skip"]],
            ));
        }
    };
    match std::mem::replace(how, new) {
        How::Plain => Ok(()),
        _ => Err(Error::new(
            key.span(),
            "only one of `default`, `pick`, `with`, `setting` and `skip` can be given",
        )),
    }
}

/// Splits `Settings.server.port` into the type and the fields.
fn split_path(path: &Expr) -> Result<(&syn::ExprPath, TokenStream)> {
    let mut rest = path;
    let mut members = TokenStream::new();
    while let Expr::Field(field) = rest {
        let member = &field.member;
        (rest, members) = (&field.base, quote!(.#member #members));
    }
    match rest {
        Expr::Path(source) if !members.is_empty() => Ok((source, members)),
        _ => Err(Error::new_spanned(
            path,
            "expected a type and a path of fields, such as `Settings.server.port`",
        )),
    }
}
