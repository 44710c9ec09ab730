//! The code that every form of `#[component]` ends in.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::{Error, Generics, Ident, Result, Signature, Visibility, ext::IdentExt, spanned::Spanned};

use crate::{
    declared::{Gives, declared},
    injection::Injection,
    options::{Options, Task, Worker},
};

pub(crate) struct Component {
    pub(crate) options: Options,
    /// Names the component, and is where errors about it point.
    pub(crate) ident: Ident,
    pub(crate) visibility: Visibility,
    /// The type that gets `component()`. With `None`, one is made under the item's name.
    pub(crate) host: Option<TokenStream>,
    pub(crate) injections: Vec<Injection>,
    /// Evaluates to what the user's code returns.
    pub(crate) make: TokenStream,
    /// Whether that may be a `Result` or an `Option`, and not only the value itself.
    pub(crate) is_call: bool,
    pub(crate) gives: Gives,
    /// Whether the host may have `#[inject]` and `#[post_construct]` methods.
    pub(crate) has_set_up: bool,
}

pub(crate) fn hidden(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// `function(arguments)`, awaited if it is async.
pub(crate) fn call(
    function: TokenStream,
    signature: &Signature,
    arguments: &[TokenStream],
) -> TokenStream {
    let wait = signature
        .asyncness
        .map(|it| quote_spanned!(it.span=> .await));
    quote_spanned!(signature.ident.span()=> #function(#(#arguments),*) #wait)
}

pub(crate) fn check_concrete(generics: &Generics) -> Result<()> {
    match generics.params.first() {
        Some(parameter) => Err(Error::new_spanned(
            parameter,
            "a component cannot be generic here: register each case with `Component`",
        )),
        None => Ok(()),
    }
}

impl Component {
    pub(crate) fn expand(self) -> Result<TokenStream> {
        if let Some(extra) = self.injections.get(16 - usize::from(self.has_set_up)) {
            let message = "too many dependencies: group some in a struct that derives `Dependency`";
            return Err(Error::new_spanned(&extra.ty, message));
        }
        let Self {
            options,
            ident,
            visibility,
            injections,
            ..
        } = &self;
        let host = self.host.clone().unwrap_or(quote!(#ident));
        let text = format!("{}{}", ident.unraw(), self.type_arguments());
        let path = quote!(::core::concat!(::core::module_path!(), "::", #text));
        let marker = self.host.is_none().then(|| {
            let doc = format!("Stands for the component `{text}`.");
            quote! {
                #[doc = #doc]
                #[derive(::core::fmt::Debug)]
                #[allow(non_camel_case_types, dead_code, clippy::upper_case_acronyms)]
                #visibility struct #ident {}
            }
        });
        let checks = injections
            .iter()
            .map(|it| &it.dependency)
            .map(|ty| quote_spanned!(ty.span()=> ::init_async::__macros::check::<#ty>();));
        let provider = self.provider(&host);
        let refinements = self.refinements();
        // If a check has failed, a provider with no parameters stands in, so that the mistake is reported once.
        let dependencies = injections.iter().map(|it| &it.dependency);
        let injectable =
            quote!((&::init_async::__macros::Probe::<(#(#dependencies,)*)>::NEW).__injectable());
        let made = self.constructed(quote_spanned!(ident.span()=> #injectable.pass(#provider)))?;
        let declared = declared(&host, &text, options, &self.gives, injections);
        let name = options.name.iter();
        Ok(quote! {
            #marker

            impl #host {
                /// The component, ready to be registered.
                #[allow(clippy::all, clippy::pedantic, unreachable_pub)]
                pub fn component() -> ::init_async::Component {
                    #[allow(unused_imports)]
                    use ::init_async::__macros::kinds::*;
                    #(#checks)*
                    #made.map_descriptor(|it| it.with_path(#path)) #(.name(#name))* #refinements .erase()
                }
            }

            const _: () = {
                #[::init_async::__macros::linkme::distributed_slice(::init_async::__linked::INIT_ASYNC_0_1_COMPONENTS)]
                #[linkme(crate = ::init_async::__macros::linkme)]
                static ENTRY: ::init_async::__linked::Entry = ::init_async::__linked::Entry { module: ::core::module_path!(), make: <#host>::component };
            };

            #declared
        })
    }

    /// The call that makes a `Component` of `provider`.
    fn constructed(&self, provider: TokenStream) -> Result<TokenStream> {
        let span = self.ident.span();
        Ok(match &self.options.worker {
            None => {
                let kind = self.options.kind().map(Ident::to_string);
                let kind = Ident::new(kind.as_deref().unwrap_or("singleton"), span);
                quote_spanned!(span=> ::init_async::Component::#kind(#provider))
            }
            Some(Worker::Scheduled(schedule)) => {
                quote_spanned!(span=> ::init_async::__macros::scheduled(|| ::init_async::__macros::ok(#schedule), #provider))
            }
            Some(Worker::Consumer { source, jobs }) => {
                let message = "a consumer takes its job first, as `Arc<Job>`";
                let Injection { ty, .. } = self
                    .injections
                    .first()
                    .ok_or_else(|| Error::new(span, message))?;
                let jobs =
                    quote_spanned!(ty.span()=> ::init_async::__macros::jobs_of::<#ty>(#jobs));
                quote_spanned!(span=> ::init_async::Component::consumer(#source, #jobs, #provider))
            }
        })
    }

    /// What tells `Repo<u8>` from `Repo<u16>`.
    fn type_arguments(&self) -> String {
        let mut arguments = String::new();
        for c in self
            .host
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default()
            .chars()
        {
            if c == '<' || (c != ' ' && !arguments.is_empty()) {
                arguments.push(c);
            }
        }
        arguments
    }

    fn provider(&self, host: &TokenStream) -> TokenStream {
        let set_up = hidden("set_up");
        let span = self.ident.span();
        // With the item's own span, so that an error about what it returns points there.
        let made = Ident::new("__made", span);
        let mut parameters = Vec::new();
        for Injection {
            variable,
            dependency,
            ..
        } in &self.injections
        {
            parameters.push(quote!(#variable: #dependency));
        }
        let make = &self.make;
        if self.options.only_runs().is_some() {
            return quote_spanned!(span=> |#(#parameters),*| async move { #make });
        }
        // Types are told apart by method resolution, which sees through aliases.
        let mut steps = quote!(let #made = #make;);
        if self.is_call {
            steps.extend(quote_spanned!(span=> let #made = (&#made).__result().check(#made)?;));
        }
        let option = hidden("option");
        let none = hidden("none");
        if self.is_call {
            steps.extend(quote_spanned! {span=>
                let #option = (&#made).__option();
                let #made = match #option.check(#made) {
                    ::core::result::Result::Ok(#made) => #made,
                    ::core::result::Result::Err(#none) => return ::init_async::__macros::ok(#option.none(#none)),
                };
            });
        }
        if self.has_set_up {
            parameters.push(quote!(#set_up));
            steps.extend(
                quote_spanned!(span=> let #made = <#host>::__set_up(#made, #set_up).await?;),
            );
        }
        steps.extend(quote_spanned!(span=> let #made = (&#made).__instance().wrap(#made);));
        if let Some(dispose) = &self.options.dispose {
            let value = hidden("value");
            let done = hidden("done");
            steps.extend(quote_spanned! {dispose.span()=>
                let #made = #made.on_dispose(|#value| async move {
                    let #done = #dispose(::init_async::__macros::Receive::receive(&#value));
                    (&#done).__future().finish(#done).await
                });
            });
        }
        steps.extend(self.options.tasks.iter().map(|task| task.added_to(&made)));
        let instance = quote_spanned!(span=> <#host>::__disposes(<#host>::__pre_destroy(#made)));
        let instance = if self.is_call {
            quote!(#option.some(#instance))
        } else {
            instance
        };
        quote_spanned!(span=> |#(#parameters),*| async move { #steps ::init_async::__macros::ok(#instance) })
    }

    fn refinements(&self) -> TokenStream {
        let Options {
            tags,
            provides,
            after,
            driven_by,
            wrapping,
            per,
            retry,
            tasks,
            ..
        } = &self.options;
        let flags = self.options.flags();
        let driven_by = driven_by.iter();
        let wrapping = wrapping.iter();
        let per = per.iter();
        let retry = retry.iter();
        let checks = tasks.iter().map(Task::check);
        let contracts = provides
            .iter()
            .map(|contract| quote_spanned!(contract.span()=> .provides::<#contract>(|it| it)));
        let parameters = self.injections.iter().enumerate().map(|(position, Injection { selector, label, .. })| {
            let selector = selector.iter();
            let label = label.iter();
            quote!(#(.arg(#position, #selector))* #(.map_descriptor(|it| it.with_label(#position, #label)))*)
        });
        let calls = self
            .options
            .calls
            .iter()
            .map(|(method, argument)| quote!(.#method(#argument)));
        let handler = self
            .options
            .is_handler
            .then(|| quote!(.map_descriptor(|it| it.with_scope(::init_async::Scope::Request))));
        quote!(#handler #(#contracts)* #(.tag(#tags))* #(.#flags())* #(#parameters)* #(.after(#after))* #(#calls)* #(.driven_by::<#driven_by>())* #(.wrapping(#wrapping))* #(.per::<#per>())* #(.retry(#retry))* #(#checks)*)
    }
}

impl Task {
    /// The statement that adds it to the instance `made`.
    fn added_to(&self, made: &Ident) -> TokenStream {
        let Self {
            kind,
            settings,
            function,
        } = self;
        let value = hidden("value");
        let stop = hidden("stop");
        let done = hidden("done");
        let receive = quote!(::init_async::__macros::Receive::receive(&#value));
        let (method, setting, more) = match &*kind.to_string() {
            "every" => (quote!(every), quote!(#(#settings)*), None),
            "cron" => (
                quote!(cron),
                quote_spanned!(kind.span()=> ::init_async::Cron::new(#(#settings),*)?),
                None,
            ),
            "backing_task" => (quote!(with_backing_task), quote!(), Some(quote!(, #stop))),
            _ => (
                quote!(with_rebuilding_task),
                quote!(#(#settings)*),
                Some(quote!(, #stop)),
            ),
        };
        let setting = (!setting.is_empty()).then(|| quote!(#setting,));
        let call = match &more {
            Some(more) => quote_spanned!(function.span()=> (#function)(#receive #more)),
            None => {
                quote_spanned!(function.span()=> ::init_async::__macros::run_periodic(&#value, #function))
            }
        };
        quote_spanned! {function.span()=>
            let #made = #made.#method(#setting |#value #more| async move {
                let #done = #call;
                (&#done).__future().finish(#done).await
            });
        }
    }

    /// The call that has `build()` report a schedule that is not valid, and work that nothing starts.
    fn check(&self) -> Option<TokenStream> {
        let settings = &self.settings;
        let checked = match &*self.kind.to_string() {
            "every" => quote!(::init_async::__macros::check_period(#(#settings)*)),
            "cron" => {
                quote_spanned!(self.kind.span()=> ::init_async::Cron::new(#(#settings),*).err())
            }
            "rebuilding_task" => quote!(::core::option::Option::None),
            _ => return None,
        };
        Some(
            quote!(.map_descriptor(|it| ::init_async::__macros::with_problems(it.with_work(), #checked))),
        )
    }
}
