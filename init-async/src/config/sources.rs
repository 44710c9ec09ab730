use std::{
    fmt, io,
    path::{Path, PathBuf},
};

use super::{
    formats::Syntax,
    loaded,
    merged::Merged,
    path::Path as KeyPath,
    tree::Origin,
    unreadable::unreadable,
    variables::{
        Variables, env_file,
        environment::{self, Environment},
        folder,
    },
};
use crate::{Problem, ProblemKind, Tag, text_file};

/// Where configuration comes from.
///
/// A later source overrides an earlier one, key by key. A file replaces a list whole, an explicit `null` unsets a
/// value or removes an entry, and an empty section changes nothing.
#[derive(Clone, Default)]
#[must_use]
pub struct Sources {
    layers: Vec<Layer>,
    pub(super) is_strict: bool,
}

#[derive(Clone)]
enum Layer {
    OnDisk {
        path: PathBuf,
        kind: Kind,
        is_required: bool,
    },
    Profiles {
        base: PathBuf,
        variable: String,
    },
    Text {
        name: String,
        syntax: Syntax,
        text: String,
    },
    Environment {
        prefix: String,
    },
    Value {
        name: String,
        path: KeyPath,
        text: String,
    },
}

#[derive(Clone)]
enum Kind {
    File,
    EnvFile { prefix: String },
    Folder,
}

impl Sources {
    /// No sources yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a `.toml`, `.json`, `.yaml` or `.yml` file of up to 4 MiB, in UTF-8 or UTF-16.
    pub fn file(self, path: impl Into<PathBuf>) -> Self {
        self.on_disk(path, Kind::File, true)
    }

    /// Adds a file if it exists. A link to nothing is an error.
    pub fn optional_file(self, path: impl Into<PathBuf>) -> Self {
        self.on_disk(path, Kind::File, false)
    }

    /// Adds a file, and then that of each profile which `variable` names: `app.toml`, and with
    /// `APP_PROFILE=production,eu` also `app.production.toml` and `app.eu.toml`.
    ///
    /// The variable is the process's or, failing that, that of a [`.env` file](Self::env_file) among these
    /// sources, and sets no key itself. A profile that has no file is an error.
    pub fn profiled_file(self, path: impl Into<PathBuf>, variable: impl Into<String>) -> Self {
        let base = path.into();
        self.file(base.clone()).with(Layer::Profiles {
            base,
            variable: variable.into(),
        })
    }

    /// Adds text from the program, such as its defaults. Messages call it `name`.
    pub fn text(self, name: impl Into<String>, syntax: Syntax, text: impl Into<String>) -> Self {
        self.with(Layer::Text {
            name: name.into(),
            syntax,
            text: text.into(),
        })
    }

    /// Adds the environment variables that begin with `prefix` and `_`, or all of them if it is empty.
    ///
    /// The rest of the name is the path, with `__` for `.`: `APP_SERVER__PORT` sets `server.port`, and
    /// `APP_HOSTS__0` the first entry of a list. It matches fields, and the keys of earlier sources, whatever
    /// their case, `_` or `-`. A new key is in lower case. A whole list is written as in JSON: `["a", "b"]`.
    pub fn env(self, prefix: impl Into<String>) -> Self {
        self.with(Layer::Environment {
            prefix: prefix.into(),
        })
    }

    /// Adds the variables of a `.env` file, as [`env`](Self::env) would. The process's environment is not changed.
    ///
    /// The syntax is Docker Compose's. `$NAME` and `${NAME}` refer to a variable of the process or of an earlier
    /// line, which must be set unless there is a default: `${NAME:-other}`. Lines for other programs are passed over.
    pub fn env_file(self, path: impl Into<PathBuf>, prefix: impl Into<String>) -> Self {
        self.on_disk(
            path,
            Kind::EnvFile {
                prefix: prefix.into(),
            },
            true,
        )
    }

    /// Adds a `.env` file if it exists.
    pub fn optional_env_file(self, path: impl Into<PathBuf>, prefix: impl Into<String>) -> Self {
        self.on_disk(
            path,
            Kind::EnvFile {
                prefix: prefix.into(),
            },
            false,
        )
    }

    /// Adds a folder with one file for each value, as Kubernetes and Docker mount secrets.
    ///
    /// `db.password`, `db__password` and `db/password` all set `db.password`, and match as variables do. Links
    /// are followed, names that begin with a dot are passed over, and one final line ending is dropped.
    ///
    /// A `Vec<u8>` or a `[u8; N]` takes a file's exact bytes. A file that is no text, or cannot be read, fails only
    /// what asks for its text. The subfolders in which a platform puts its own credentials, such as
    /// `kubernetes.io/serviceaccount`, are passed over.
    pub fn folder(self, path: impl Into<PathBuf>) -> Self {
        self.on_disk(path, Kind::Folder, true)
    }

    /// Adds a folder if it exists.
    pub fn optional_folder(self, path: impl Into<PathBuf>) -> Self {
        self.on_disk(path, Kind::Folder, false)
    }

    /// Adds one value, such as an argument of the program. It is read as a variable's text would be, and messages
    /// call its source `name`.
    pub fn value(self, name: impl Into<String>, path: &str, text: impl Into<String>) -> Self {
        self.with(Layer::Value {
            name: name.into(),
            path: KeyPath::parse(path),
            text: text.into(),
        })
    }

    /// Takes out the folders and `.env` files that are required and absent, and names them.
    #[doc(hidden)]
    pub fn remove_absent_secrets(&mut self) -> Vec<String> {
        let is_lacking = |layer: &mut Layer| {
            matches!(layer, Layer::OnDisk {
                path,
                kind: Kind::Folder | Kind::EnvFile { .. },
                is_required: true,
            } if is_absent(path))
        };
        let lacking = self.layers.extract_if(.., is_lacking);
        lacking.map(|layer| layer.name()).collect()
    }

    /// Makes it an error, instead of a warning, if a table has a key that the struct read from it does not.
    pub fn strict(self) -> Self {
        Self {
            is_strict: true,
            ..self
        }
    }

    fn on_disk(self, path: impl Into<PathBuf>, kind: Kind, is_required: bool) -> Self {
        self.with(Layer::OnDisk {
            path: path.into(),
            kind,
            is_required,
        })
    }

    fn with(mut self, layer: Layer) -> Self {
        self.layers.push(layer);
        self
    }

    /// Reads them as they are now, and names those that were there.
    pub(super) fn read(&self) -> Result<(Merged, Vec<String>), Vec<Problem>> {
        let (reading, problems) = self.reading();
        if problems.is_empty() {
            Ok((reading.merged, reading.names))
        } else {
            Err(problems)
        }
    }

    /// The files that they consist of now, whether or not those are valid.
    pub(super) fn files(&self) -> Vec<PathBuf> {
        self.reading().0.files
    }

    fn reading(&self) -> (Reading<'_>, Vec<Problem>) {
        let mut reading = Reading {
            sources: self,
            process: environment::of_process(),
            merged: Merged::new(),
            names: Vec::new(),
            files: Vec::new(),
        };
        let problems = self
            .layers
            .iter()
            .filter_map(|layer| reading.add(layer).err())
            .collect();
        (reading, problems)
    }
}

struct Reading<'a> {
    sources: &'a Sources,
    process: Environment,
    merged: Merged,
    names: Vec<String>,
    files: Vec<PathBuf>,
}

impl Reading<'_> {
    fn add(&mut self, layer: &Layer) -> Result<(), Problem> {
        match layer {
            Layer::OnDisk {
                path,
                is_required: false,
                ..
            } if is_absent(path) => return Ok(()),
            Layer::OnDisk {
                path,
                kind: Kind::File,
                ..
            } => self.add_file(path)?,
            Layer::OnDisk {
                path,
                kind: Kind::Folder,
                ..
            } => {
                let (variables, files) = folder::read(path)?;
                self.files.extend(files);
                self.add_variables(variables)?;
            }
            Layer::OnDisk {
                path,
                kind: Kind::EnvFile { prefix },
                ..
            } => {
                self.files.push(path.clone());
                self.add_variables(self.select(self.env_file(path)?, prefix))?;
            }
            Layer::Profiles { base, variable } => return self.add_profiles(base, variable),
            Layer::Text { name, syntax, text } => {
                self.add_text(name, *syntax, &text_file::clean(text))?
            }
            Layer::Environment { prefix } => {
                self.add_variables(self.select(self.process.clone(), prefix))?
            }
            Layer::Value { name, path, text } => {
                let origin = Origin::of(name.as_str()).ranked(self.names.len());
                loaded::set(&mut self.merged, path, text, &origin)?
            }
        }
        self.names.push(layer.name());
        Ok(())
    }

    /// A variable that chooses profiles sets no key.
    fn select(&self, mut all: Environment, prefix: &str) -> Variables {
        for layer in &self.sources.layers {
            if let Layer::Profiles { variable, .. } = layer {
                all.remove(variable);
            }
        }
        environment::select(&all, prefix)
    }

    fn add_file(&mut self, path: &Path) -> Result<(), Problem> {
        let name = text_file::shown(path);
        let syntax = Syntax::of(path).ok_or_else(|| {
            Problem::new(
                ProblemKind::Invalid,
                format!("{name}: expected a name that ends in .toml, .json, .yaml or .yml"),
            )
            .with_help(
                "rename it; a `.env` file is added with `env_file`, and a folder with `folder`",
            )
        })?;
        self.files.push(path.into());
        self.add_text(&name, syntax, &read(path)?)
    }

    fn add_text(&mut self, name: &str, syntax: Syntax, text: &str) -> Result<(), Problem> {
        let source = Origin::of(name).ranked(self.names.len());
        self.merged.add_file(syntax.parse(source, text)?, syntax)
    }

    fn add_variables(&mut self, variables: Variables) -> Result<(), Problem> {
        self.merged
            .add_variables(&variables.ranked(self.names.len()))
    }

    fn env_file(&self, path: &Path) -> Result<Environment, Problem> {
        let name = text_file::shown(path);
        Ok(env_file::parse(&name, &read(path)?, &self.process))
    }

    fn add_profiles(&mut self, base: &Path, variable: &str) -> Result<(), Problem> {
        // A `.env` file that cannot be read is reported in its own turn.
        let in_file = |layer: &Layer| match layer {
            Layer::OnDisk {
                path,
                kind: Kind::EnvFile { .. },
                ..
            } => self.env_file(path).ok()?.remove(variable),
            _ => None,
        };
        let found = self
            .process
            .get(variable)
            .cloned()
            .or_else(|| self.sources.layers.iter().rev().find_map(in_file));
        let Some((profiles, origin)) = found else {
            return Ok(());
        };
        let refuse = |what: &str, fix: &str| origin.problem(&Default::default(), what, fix);
        let profiles = profiles.map_err(|(what, fix)| refuse(&what, fix))?;
        for profile in profiles
            .split(',')
            .map(str::trim)
            .filter(|profile| !profile.is_empty())
        {
            if !profile
                .chars()
                .all(|c| c.is_alphanumeric() || c == '-' || c == '_')
            {
                return Err(refuse(
                    "it is not a list of profiles",
                    "use letters, digits, `-` and `_`, with commas between names",
                ));
            }
            let path = base.with_extension(format!(
                "{profile}.{}",
                base.extension().unwrap_or_default().display()
            ));
            if is_absent(&path) {
                let what = format!(
                    "it names a profile, but there is no {}",
                    text_file::shown(&path)
                );
                return Err(refuse(&what, "mend the name, or add that file"));
            }
            self.add_file(&path)?;
            self.names.push(text_file::shown(&path));
        }
        Ok(())
    }
}

/// Whether nothing is there, as opposed to a link on the way that leads nowhere.
fn is_absent(path: &Path) -> bool {
    let is_missing = |path: &Path| {
        path.symlink_metadata()
            .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    };
    is_missing(path)
        && path
            .ancestors()
            .find(|above| !is_missing(above))
            .is_none_or(Path::exists)
}

fn read(path: &Path) -> Result<String, Problem> {
    text_file::read(path).map_err(|error| unreadable(path, &error))
}

impl Layer {
    fn name(&self) -> String {
        match self {
            Self::OnDisk { path, .. } => text_file::shown(path),
            Self::Profiles { variable, .. } => {
                format!("the profiles in {}", Tag::from(variable.clone()))
            }
            Self::Text { name, .. } | Self::Value { name, .. } => name.clone(),
            Self::Environment { prefix } if prefix.is_empty() => "the environment".into(),
            Self::Environment { prefix } => format!("the environment ({prefix}_*)"),
        }
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.layers.iter().map(Layer::name))
            .finish()
    }
}
