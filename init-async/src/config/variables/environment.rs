//! Variables with names such as `APP_SERVER__PORT`, in the process's environment or a `.env` file.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::{Assignment, Content, Flaw, Origin, Variables};
use crate::Tag;

/// The text and the origin of each variable, by its name.
pub(in crate::config) type Environment = BTreeMap<String, (Result<String, Flaw>, Origin)>;

/// The process's variables.
pub(in crate::config) fn of_process() -> Environment {
    let variable = |(name, text): (std::ffi::OsString, std::ffi::OsString)| {
        let name = name.to_string_lossy().into_owned();
        let origin = Origin::of(format!(
            "the environment variable {}",
            Tag::from(name.clone())
        ));
        (
            name,
            (
                text.into_string()
                    .map_err(|_| ("it is not valid Unicode".into(), "set it in UTF-8")),
                origin,
            ),
        )
    };
    std::env::vars_os().map(variable).collect()
}

/// What `prefix` selects of `environment`, without the links that Kubernetes adds for each Service.
pub(in crate::config) fn select(environment: &Environment, prefix: &str) -> Variables {
    let prefix = match prefix.trim_end_matches('_') {
        "" => String::new(),
        word => format!("{word}_"),
    };
    let services = services(environment);
    let assignment = |(name, (text, origin)): (&String, &(Result<String, Flaw>, Origin))| {
        let path = name
            .strip_prefix(&prefix)
            .filter(|_| !is_link(name, text, &services))?
            .trim_start_matches('_');
        let steps = path.split("__").map(String::from).collect();
        (!path.is_empty()).then(|| Assignment {
            steps,
            content: text.clone().map(Content::Text),
            origin: origin.clone(),
        })
    };
    Variables {
        all: environment.iter().filter_map(assignment).collect(),
        are_plain: prefix.is_empty(),
        keep_case: false,
    }
}

fn is_address(text: &Result<String, Flaw>) -> bool {
    text.as_ref().is_ok_and(|text| {
        ["tcp://", "udp://", "sctp://"]
            .iter()
            .any(|scheme| text.starts_with(scheme))
    })
}

/// Each way to cut `name` into a Service's name and what follows `word`.
fn cuts<'a>(name: &'a str, word: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    name.match_indices(word)
        .map(move |(at, _)| (&name[..at], &name[at + word.len()..]))
}

/// The Services that have links. A host alone is not enough to tell, since a user may have such a key.
fn services(environment: &Environment) -> FxHashSet<&str> {
    let addresses = environment.iter().filter(|(_, (text, _))| is_address(text));
    let named = addresses.flat_map(|(name, _)| cuts(name, "_PORT").map(|(service, _)| service));
    named
        .filter(|service| environment.contains_key(&format!("{service}_SERVICE_HOST")))
        .collect()
}

/// For a Service `app`, these are `APP_SERVICE_HOST`, `APP_SERVICE_PORT`, `APP_SERVICE_PORT_HTTP`, `APP_PORT`, and
/// `APP_PORT_80_TCP` alone or with `_PROTO`, `_PORT` or `_ADDR`.
fn is_link(name: &str, text: &Result<String, Flaw>, services: &FxHashSet<&str>) -> bool {
    let after = |word| {
        cuts(name, word)
            .filter(|(service, _)| services.contains(service))
            .map(|(_, rest)| rest)
    };
    let is_of_service = |rest: &str| {
        matches!(rest, "HOST" | "PORT") || (rest.starts_with("PORT_") && !rest.contains("__"))
    };
    let is_of_port = |rest: &str| match rest.split('_').collect::<Vec<_>>()[..] {
        // A port that the user sets takes the place of this link.
        [""] => is_address(text),
        ["", port, "TCP" | "UDP" | "SCTP", ref detail @ ..] => {
            port.parse::<u16>().is_ok() && matches!(detail, [] | ["PROTO" | "PORT" | "ADDR"])
        }
        _ => false,
    };
    after("_SERVICE_").any(is_of_service) || after("_PORT").any(is_of_port)
}
