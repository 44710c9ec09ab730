use std::{
    fmt,
    path::{Path, PathBuf},
};

use config::{ConfigBuilder, ConfigError, FileFormat, Format, Map, Source, Value, builder::DefaultState};

use super::{environment, tree::Config};
use crate::{Builder, Component, Problem, ProblemKind, text_file};

/// The notation of a configuration text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Syntax {
    /// TOML.
    Toml,
    /// JSON.
    Json,
    /// YAML.
    Yaml,
}

/// Where configuration comes from. A later source overrides an earlier one, key by key; a list is
/// replaced whole.
#[derive(Clone, Default)]
#[must_use]
pub struct Sources(Vec<Layer>);

#[derive(Clone)]
enum Layer {
    File { path: PathBuf, required: bool },
    Text { name: String, syntax: Syntax, text: String },
    Environment { prefix: String },
}

impl Sources {
    /// No sources yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a `.toml`, `.json`, `.yaml` or `.yml` file of up to 4 MiB, in UTF-8 or UTF-16.
    pub fn file(self, path: impl Into<PathBuf>) -> Self {
        self.with(Layer::File { path: path.into(), required: true })
    }

    /// Adds a file if it exists.
    pub fn optional_file(self, path: impl Into<PathBuf>) -> Self {
        self.with(Layer::File { path: path.into(), required: false })
    }

    /// Adds text from the program, such as its defaults. Messages call it `name`.
    pub fn text(self, name: impl Into<String>, syntax: Syntax, text: impl Into<String>) -> Self {
        self.with(Layer::Text { name: name.into(), syntax, text: text.into() })
    }

    /// Adds the environment variables that begin with `prefix` and `_`. The rest of the name is the
    /// path, with `__` for `.`: `APP_SERVER__PORT` sets `server.port`. It matches the keys of earlier
    /// sources, and fields, in any case; a new key is in lower case. It cannot set a list.
    pub fn env(self, prefix: impl Into<String>) -> Self {
        self.with(Layer::Environment { prefix: prefix.into() })
    }

    fn with(mut self, layer: Layer) -> Self {
        self.0.push(layer);
        self
    }

    fn load(&self, problems: &mut Vec<String>) -> Config {
        let (mut merged, mut names) = (config::Config::builder(), Vec::new());
        for layer in &self.0 {
            match layer.load(&merged) {
                Ok(Some(table)) => {
                    merged = merged.add_source(Parsed(table));
                    names.push(layer.name());
                }
                Ok(None) => {}
                Err(problem) => problems.push(problem),
            }
        }
        let root =
            merged.build().map_err(|error| problems.push(format!("the configuration cannot be merged: {error}")));
        Config { root: root.ok().filter(|_| problems.is_empty()).map(|it| it.cache), sources: names }
    }
}

impl Layer {
    fn name(&self) -> String {
        match self {
            Self::File { path, .. } => text_file::shown(path),
            Self::Text { name, .. } => name.clone(),
            Self::Environment { prefix } => format!("the environment ({prefix}_*)"),
        }
    }

    fn load(&self, earlier: &ConfigBuilder<DefaultState>) -> Result<Option<Map<String, Value>>, String> {
        let name = self.name();
        match self {
            Self::File { path, required: false } if matches!(path.try_exists(), Ok(false)) => Ok(None),
            Self::File { path, .. } => {
                let syntax = syntax_of(path)
                    .ok_or_else(|| format!("{name}: expected a name that ends in .toml, .json, .yaml or .yml"))?;
                parse(&name, syntax, &text_file::read(path).map_err(|error| error.describe(path))?).map(Some)
            }
            Self::Text { syntax, text, .. } => parse(&name, *syntax, text).map(Some),
            Self::Environment { prefix } => {
                environment::read(prefix, &earlier.build_cloned().unwrap_or_default().cache).map(Some)
            }
        }
    }
}

fn syntax_of(path: &Path) -> Option<Syntax> {
    match &*path.extension()?.to_str()?.to_lowercase() {
        "toml" => Some(Syntax::Toml),
        "json" => Some(Syntax::Json),
        "yaml" | "yml" => Some(Syntax::Yaml),
        _ => None,
    }
}

fn parse(name: &String, syntax: Syntax, text: &str) -> Result<Map<String, Value>, String> {
    let format = match syntax {
        Syntax::Toml => FileFormat::Toml,
        Syntax::Json => FileFormat::Json,
        Syntax::Yaml => FileFormat::Yaml,
    };
    format.parse(Some(name), text).map_err(|error| {
        // This one quotes the whole document, and is not of a type that could be matched on.
        if error.to_string().starts_with("invalid type") {
            return format!("{name}: expected a table of keys at the top");
        }
        // TOML's errors quote the line, in a gutter, and the line may hold a secret.
        let is_quote = |line: &&str| line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|');
        format!("{name}: {}", error.to_string().lines().filter(|line| !is_quote(line)).collect::<Vec<_>>().join(": "))
    })
}

#[derive(Clone, Debug)]
struct Parsed(Map<String, Value>);

impl Source for Parsed {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(Layer::name)).finish()
    }
}

/// Configuration (feature `config`).
impl Builder {
    /// Reads the configuration that [beans](Self::config_bean) and [`Setting`](super::Setting)s come
    /// from. A source that cannot be read or parsed fails `build()`.
    #[track_caller]
    pub fn config(self, sources: Sources) -> Self {
        if self.registered_value::<Config>().is_some() {
            let problem = Problem::new(ProblemKind::Duplicate, "`config(..)` was called twice");
            return self.report(problem.with_help("layer all sources in one `Sources`"));
        }
        let mut problems = Vec::new();
        let builder = self.register(Component::value(sources.load(&mut problems)).name("init/config"));
        problems.into_iter().fold(builder, |builder, title| builder.report(Problem::new(ProblemKind::Invalid, title)))
    }
}
