//! Merges wiring files by name, and lays the result over what code registered.

use std::collections::{BTreeMap, HashMap, HashSet};

use init_core::{Configuration, Descriptor, Scope, Tag, TypeKey, Yields};

use super::{
    document::Document,
    source::{Mistakes, Name, Placed},
};

/// The last word of the files on one service.
#[derive(Default)]
struct Service<'a> {
    qualifiers: Option<&'a [Name]>,
    singleton: Option<&'a Placed<bool>>,
    eager: Option<&'a Placed<bool>>,
}

/// The last word of the files on one contract.
struct Contract<'a> {
    ty: TypeKey,
    name: &'a Name,
    services: Option<&'a Placed<Vec<Name>>>,
    default: Option<&'a Name>,
}

pub(super) fn to(
    configuration: &mut Configuration,
    documents: &[Document],
    mistakes: &mut Mistakes,
) {
    let services = merge_services(configuration, documents, mistakes);
    for contract in merge_contracts(configuration, documents, mistakes) {
        contract.apply(configuration, mistakes);
    }
    for (name, service) in services {
        configuration.update(name, |it| service.apply(it, mistakes));
    }
}

fn component<'a>(
    configuration: &'a Configuration,
    name: &Name,
    mistakes: &mut Mistakes,
) -> Option<&'a Descriptor> {
    let found = configuration.get(&name.value);
    if found.is_none() {
        mistakes.unknown(
            name,
            format_args!("is not a registered service"),
            configuration.iter().map(|it| it.name().as_str()),
        );
    }
    found
}

/// Every name is checked, also where a later file overrides it.
fn merge_services<'a>(
    configuration: &Configuration,
    documents: &'a [Document],
    mistakes: &mut Mistakes,
) -> BTreeMap<&'a str, Service<'a>> {
    let declared = documents
        .iter()
        .flat_map(|it| &it.qualifiers)
        .map(|name| name.value.as_str());
    let tags: HashSet<_> = declared
        .chain(configuration.tags().map(Tag::as_str))
        .collect();
    let mut merged = BTreeMap::<_, Service<'_>>::new();
    for entry in documents.iter().flat_map(|it| &it.services) {
        for tag in entry
            .qualifiers
            .iter()
            .flatten()
            .filter(|tag| !tags.contains(tag.value.as_str()))
        {
            mistakes.unknown(
                tag,
                format_args!("is not a qualifier; declare it under \"qualifiers\""),
                tags.iter().copied(),
            );
        }
        if component(configuration, &entry.name, mistakes).is_some() {
            let service = merged.entry(entry.name.value.as_str()).or_default();
            service.qualifiers = entry.qualifiers.as_deref().or(service.qualifiers);
            service.singleton = entry.singleton.as_ref().or(service.singleton);
            service.eager = entry.eager.as_ref().or(service.eager);
        }
    }
    merged
}

impl Service<'_> {
    fn apply(&self, mut it: Descriptor, mistakes: &mut Mistakes) -> Descriptor {
        if let Some(tags) = self.qualifiers {
            it = tags
                .iter()
                .fold(it.without_tags(), |it, tag| it.with_tag(tag.value.clone()));
        }
        let Some(Placed { at, .. }) = self
            .singleton
            .filter(|it| !it.value)
            .or(self.eager)
            .or(self.singleton)
        else {
            return it;
        };
        let singleton = self
            .singleton
            .map_or(it.scope().is_singleton(), |it| it.value);
        let eager = self.eager.map_or(it.scope() == Scope::Eager, |it| it.value);
        let scope = match (singleton, eager) {
            (true, true) => Scope::Eager,
            (true, false) => Scope::Singleton,
            (false, false) if it.scope() == Scope::Request => Scope::Request,
            (false, false) => Scope::Service,
            (false, true) => {
                mistakes.with_help(
                    at,
                    format_args!(
                        "`{}` would be loaded eagerly without being a singleton",
                        it.name()
                    ),
                    format_args!(r#"set "singleton": true, or "loadEagerly": false"#),
                );
                return it;
            }
        };
        if scope != it.scope() && (it.is_decorator() || it.yields() == Yields::PerPoint) {
            mistakes.at(
                at,
                format_args!(
                    "`{}` is a decorator or an injection-point factory, so its scope cannot be set",
                    it.name()
                ),
            );
            return it;
        }
        it.with_scope(scope)
    }
}

fn providers(configuration: &Configuration, ty: TypeKey) -> impl Iterator<Item = &Descriptor> {
    configuration
        .iter()
        .filter(move |it| it.provides(ty) && !it.is_decorator())
}

/// Merged by type, since one file may use the path where another uses a given name.
fn merge_contracts<'a>(
    configuration: &Configuration,
    documents: &'a [Document],
    mistakes: &mut Mistakes,
) -> Vec<Contract<'a>> {
    let mut types = HashMap::new();
    for (name, ty) in configuration.type_names() {
        types.entry(name).or_insert(ty);
    }
    let mut merged: Vec<Contract<'_>> = Vec::new();
    for document in documents {
        let mut here = HashMap::new();
        for entry in &document.contracts {
            let name = &entry.name;
            let Some(&ty) = types.get(name.value.trim_start_matches("dyn ")) else {
                mistakes.unknown(
                    name,
                    format_args!("is not a contract that any service provides"),
                    types.keys().copied(),
                );
                continue;
            };
            if let Some(first) = here.insert(ty, &name.at) {
                mistakes.at(
                    &name.at,
                    format_args!(
                        "{:?} is the same contract as the one at {first}",
                        name.value
                    ),
                );
            }
            for service in entry
                .services
                .iter()
                .flat_map(|list| &list.value)
                .chain(&entry.default)
            {
                if component(configuration, service, mistakes)
                    .is_some_and(|it| !it.provides(ty) || it.is_decorator())
                {
                    let known = providers(configuration, ty).map(|it| it.name().as_str());
                    mistakes.unknown(
                        service,
                        format_args!("does not provide {:?}", name.value),
                        known,
                    );
                }
            }
            let earlier = merged
                .iter()
                .position(|it| it.ty == ty)
                .map(|at| merged.remove(at));
            let (services, default) = earlier.map_or((None, None), |it| (it.services, it.default));
            merged.push(Contract {
                ty,
                name,
                services: entry.services.as_ref().or(services),
                default: entry.default.as_ref().or(default),
            });
        }
    }
    merged
}

impl Contract<'_> {
    fn apply(&self, configuration: &mut Configuration, mistakes: &mut Mistakes) {
        let listed: Option<HashSet<_>> = self
            .services
            .map(|list| list.value.iter().map(|name| name.value.as_str()).collect());
        let is_listed = |name: &str| listed.as_ref().is_none_or(|listed| listed.contains(name));
        let all: Vec<_> = providers(configuration, self.ty)
            .map(|it| it.name().clone())
            .collect();
        for name in &all {
            // What a file asks for by name is wanted, even if code offered it only as a fallback.
            let is_wanted =
                listed.is_some() || self.default.is_some_and(|default| *name == *default.value);
            configuration.update(name.as_str(), |it| {
                match (is_listed(name.as_str()), is_wanted) {
                    (false, _) => it.without_type(self.ty),
                    (true, true) => it.with_fallback(false),
                    (true, false) => it,
                }
            });
        }
        if let Some(list) = self.services.filter(|list| list.value.is_empty()) {
            report!(
                warn,
                "{:?} is left with no service at {}; list one, or remove \"services\" to keep those of the code",
                self.name.value,
                list.at
            );
        }
        let serving: Vec<_> = providers(configuration, self.ty)
            .filter(|it| !it.is_fallback())
            .collect();
        match (self.default, self.services) {
            // Already reported.
            (Some(default), _) if !all.iter().any(|name| *name == *default.value) => {}
            (Some(default), Some(list)) if !is_listed(&default.value) => {
                let what = format_args!(
                    "is the default, but is not among the services at {}",
                    list.at
                );
                mistakes.unknown(default, what, serving.iter().map(|it| it.name().as_str()));
            }
            (Some(default), _) => configuration.set_primary(self.ty, default.value.clone()),
            (None, _)
                if serving.len() > 1
                    && serving.iter().filter(|it| it.is_primary()).count() != 1 =>
            {
                let names: Vec<_> = serving.iter().map(|it| it.name()).collect();
                let what = format_args!(
                    "{:?} has several services, and code names no single primary",
                    self.name.value
                );
                mistakes.with_help(
                    &self.name.at,
                    what,
                    format_args!(r#"add a "defaultService", one of {names:?}"#),
                );
            }
            (None, _) => {}
        }
    }
}
