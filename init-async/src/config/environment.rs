//! Environment variables as a layer. Unlike with the layering crate's own, each value knows its
//! variable, and overrides a key that a file spells with capitals.

use config::{Map, Value, ValueKind};

const ORIGIN: &str = "the environment variable ";

pub(super) fn is_origin_of(value: &Value) -> bool {
    value.origin().is_some_and(|origin| origin.starts_with(ORIGIN))
}

/// `step` as it is spelled among `keys`, or else in lower case.
pub(super) fn spelling<'a>(step: &str, keys: impl Iterator<Item = &'a str>) -> String {
    let lower = step.to_lowercase();
    let alike = keys.filter(|key| key.to_lowercase() == lower);
    alike.min_by_key(|key| (*key != step, *key != lower, *key)).map_or(lower.clone(), String::from)
}

pub(super) fn read(prefix: &str, earlier: &Value) -> Result<Map<String, Value>, String> {
    let (prefix, mut root) = (format!("{}_", prefix.trim_end_matches('_')), Value::from(Map::<String, Value>::new()));
    for (name, value) in std::env::vars_os() {
        let Some((name, path)) = name.to_str().and_then(|name| Some((name, name.strip_prefix(&prefix)?))) else {
            continue;
        };
        let origin = format!("{ORIGIN}{name}");
        let value = value.into_string().map_err(|_| format!("{origin} is not valid Unicode"))?;
        let clash = || format!("{origin} sets a key that another variable sets, or sets a part of");
        let (mut place, mut known) = (&mut root, Some(earlier));
        for step in path.trim_start_matches('_').split("__") {
            if matches!(place.kind, ValueKind::Nil) {
                *place = Value::new(Some(&origin), Map::<String, Value>::new());
            }
            let ValueKind::Table(table) = &mut place.kind else { return Err(clash()) };
            let siblings = known.and_then(|it| if let ValueKind::Table(table) = &it.kind { Some(table) } else { None });
            let key = spelling(step, siblings.into_iter().flat_map(Map::keys).map(String::as_str));
            known = siblings.and_then(|siblings| siblings.get(&key));
            place = table.entry(key).or_default();
        }
        if !matches!(place.kind, ValueKind::Nil) {
            return Err(clash());
        }
        *place = Value::new(Some(&origin), value);
    }
    root.into_table().map_err(|error| error.to_string())
}
