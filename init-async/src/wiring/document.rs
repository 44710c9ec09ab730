//! What one wiring file says.

use std::{collections::BTreeMap, path::PathBuf, rc::Rc};

use jsonc_parser::{CollectOptions, ast::Value, common::Ranged, parse_to_ast};

use super::source::{File, Mistakes, Name, Place, Placed};
use crate::text_file;

#[derive(Default)]
pub(super) struct Document {
    pub(super) inherits: Option<Name>,
    pub(super) contracts: Vec<Contract>,
    pub(super) qualifiers: Vec<Name>,
    pub(super) services: Vec<Service>,
    /// Of the text of its file.
    pub(super) digest: u64,
    pub(super) path: PathBuf,
}

pub(super) struct Contract {
    pub(super) name: Name,
    pub(super) services: Option<Placed<Vec<Name>>>,
    pub(super) default: Option<Name>,
}

pub(super) struct Service {
    pub(super) name: Name,
    pub(super) qualifiers: Option<Vec<Name>>,
    pub(super) singleton: Option<Placed<bool>>,
    pub(super) eager: Option<Placed<bool>>,
}

/// Reads as much of `file` as is well formed.
pub(super) fn parse(file: &Rc<File>, mistakes: &mut Mistakes) -> Document {
    let mut reader = Reader { file, mistakes };
    match parse_to_ast(&file.text, &CollectOptions::default(), &text_file::JSON)
        .map(|parsed| parsed.value)
    {
        Ok(Some(root)) => return reader.document(&root).unwrap_or_default(),
        Ok(None) => reader.mistakes.at(
            &reader.place(0),
            format_args!("the file is empty; to change nothing, write `{{}}`"),
        ),
        Err(error) => {
            let what = crate::Tag::from(error.kind().to_string());
            reader.mistakes.at(
                &reader.place(error.range().start),
                format_args!("this is not valid JSON: {what}"),
            );
        }
    }
    Document::default()
}

struct Reader<'a> {
    file: &'a Rc<File>,
    mistakes: &'a mut Mistakes,
}

impl Reader<'_> {
    fn place(&self, offset: usize) -> Place {
        Place {
            file: self.file.clone(),
            offset,
        }
    }

    fn expect<T>(
        &mut self,
        value: &Value<'_>,
        found: Option<T>,
        expected: &str,
    ) -> Option<Placed<T>> {
        let at = self.place(value.start());
        if found.is_none() {
            self.mistakes.at(&at, format_args!("expected {expected}"));
        }
        Some(Placed { value: found?, at })
    }

    fn name(&mut self, value: &Value<'_>) -> Option<Name> {
        self.expect(
            value,
            value
                .as_string_lit()
                .map(|it| it.value.to_string())
                .filter(|it| !it.is_empty()),
            "a name in double quotes",
        )
    }

    fn flag(&mut self, value: &Value<'_>) -> Option<Placed<bool>> {
        self.expect(
            value,
            value.as_boolean_lit().map(|it| it.value),
            "`true` or `false`, with no quotes",
        )
    }

    /// A list whose entries have different names.
    fn list<T>(
        &mut self,
        value: &Value<'_>,
        entry: fn(&mut Self, &Value<'_>) -> Option<T>,
        name: fn(&T) -> &Name,
    ) -> Option<Placed<Vec<T>>> {
        let Placed { value: array, at } = self.expect(value, value.as_array(), "a list: `[..]`")?;
        let mut entries: Vec<_> = array
            .elements
            .iter()
            .filter_map(|element| entry(self, element))
            .collect();
        let mut seen = BTreeMap::new();
        entries.retain(|entry| {
            let Name { value, at } = name(entry);
            let first = seen.entry(value.clone()).or_insert_with(|| at.clone());
            if first.offset != at.offset {
                self.mistakes.at(
                    at,
                    format_args!("{value:?} is already in this list, at {first}"),
                );
            }
            first.offset == at.offset
        });
        Some(Placed { value: entries, at })
    }

    fn names(&mut self, value: &Value<'_>) -> Option<Placed<Vec<Name>>> {
        self.list(value, Self::name, |name| name)
    }

    /// The values of `keys`, which are the only ones allowed.
    fn object<'v, const N: usize>(
        &mut self,
        value: &'v Value<'v>,
        keys: [&str; N],
    ) -> Option<[Option<&'v Value<'v>>; N]> {
        let object = self
            .expect(value, value.as_object(), "an object: `{..}`")?
            .value;
        let mut values = [None; N];
        for property in &object.properties {
            let key = Name {
                value: property.name.as_str().into(),
                at: self.place(property.start()),
            };
            match keys.iter().position(|known| *known == key.value) {
                None => self
                    .mistakes
                    .unknown(&key, format_args!("is not a key here"), keys),
                Some(at) if values[at].is_some() => self
                    .mistakes
                    .at(&key.at, format_args!("the key {:?} is repeated", key.value)),
                Some(at) => values[at] = Some(&property.value),
            }
        }
        Some(values)
    }

    fn entry_name(&mut self, entry: &Value<'_>, name: Option<&Value<'_>>) -> Option<Name> {
        let name = self.expect(entry, name, "this entry to have a \"name\"")?;
        self.name(name.value)
    }

    fn document(&mut self, root: &Value<'_>) -> Option<Document> {
        let [schema, inherits, contracts, qualifiers, services] = self.object(
            root,
            ["$schema", "inherits", "contracts", "qualifiers", "services"],
        )?;
        schema.and_then(|it| self.expect(it, it.as_string_lit(), "a path or URL in double quotes"));
        Some(Document {
            digest: 0,
            path: PathBuf::new(),
            inherits: inherits.and_then(|it| self.name(it)),
            contracts: contracts
                .and_then(|it| self.list(it, Self::contract, |it| &it.name))
                .map_or(Vec::new(), |it| it.value),
            qualifiers: qualifiers
                .and_then(|it| self.list(it, Self::qualifier, |it| it))
                .map_or(Vec::new(), |it| it.value),
            services: services
                .and_then(|it| self.list(it, Self::service, |it| &it.name))
                .map_or(Vec::new(), |it| it.value),
        })
    }

    fn contract(&mut self, entry: &Value<'_>) -> Option<Contract> {
        let [name, services, default] =
            self.object(entry, ["name", "services", "defaultService"])?;
        let services = services.and_then(|it| self.names(it));
        let default = default.and_then(|it| self.name(it));
        Some(Contract {
            name: self.entry_name(entry, name)?,
            services,
            default,
        })
    }

    fn qualifier(&mut self, entry: &Value<'_>) -> Option<Name> {
        let [name] = self.object(entry, ["name"])?;
        self.entry_name(entry, name)
    }

    fn service(&mut self, entry: &Value<'_>) -> Option<Service> {
        let [name, qualifiers, singleton, eager] =
            self.object(entry, ["name", "qualifiers", "singleton", "loadEagerly"])?;
        let qualifiers = qualifiers.and_then(|it| self.names(it)).map(|it| it.value);
        let singleton = singleton.and_then(|it| self.flag(it));
        let eager = eager.and_then(|it| self.flag(it));
        Some(Service {
            name: self.entry_name(entry, name)?,
            qualifiers,
            singleton,
            eager,
        })
    }
}
