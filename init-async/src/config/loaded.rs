//! The configuration of one registry.

use std::{any::type_name, fmt::Display, panic::Location, path::PathBuf, sync::Arc};

use arc_swap::ArcSwapOption;
use init_core::nearest;
use serde::de::DeserializeOwned;

use super::{
    Sources,
    deserialize::{self, Stray},
    merged::Merged,
    named_files::{Followed, Snapshot},
    path::{Path, Step, folded},
    run_together::{AddedKeys, Candidate, fix_of_unreadable},
    switches,
    tree::{MOST_LEVELS, Node, Origin, Value},
    variables::variable,
};
use crate::{
    Builder, Component, Problem, ProblemKind,
    text_file::{self, digest},
};

/// The component that beans and settings read. It is empty if a source failed to load, which has been
/// reported, so that no error follows from that one.
pub(super) struct Config(ArcSwapOption<Loaded>);

impl Config {
    pub(super) fn loaded(&self) -> Option<Arc<Loaded>> {
        self.0.load_full()
    }

    pub(super) fn required(&self) -> Result<Arc<Loaded>, Problem> {
        self.loaded().ok_or_else(|| {
            Problem::new(ProblemKind::Invalid, "the configuration could not be read")
        })
    }
}

#[derive(Clone)]
pub(super) struct Loaded {
    pub(super) merged: Merged,
    added_keys: Arc<AddedKeys>,
    /// The names of the sources that were there.
    names: Vec<String>,
    files: Arc<Snapshot>,
    is_strict: bool,
}

/// Reads the configuration, at `build()` and at each reload.
struct Reader {
    sources: Sources,
    followed: Followed,
    /// Keeps the files of the last reading followed. If a reload failed for lack of one, the watch sees it come.
    latest: ArcSwapOption<Snapshot>,
}

impl Reader {
    fn load(&self) -> Result<Loaded, Vec<Problem>> {
        let (merged, names) = self.sources.read()?;
        let files = Arc::new(self.followed.snapshot());
        self.latest.store(Some(files.clone()));
        Ok(Loaded {
            added_keys: Arc::new(AddedKeys::under(&merged.paths)),
            merged,
            names,
            files,
            is_strict: self.sources.is_strict,
        })
    }

    fn blanks(&self) -> Vec<PathBuf> {
        text_file::blanks([self.sources.files(), self.followed.files()].concat())
    }

    /// Sums up what a reload would read now.
    fn digest(&self) -> u64 {
        match self.sources.read() {
            Ok((merged, _)) => digest((merged, self.followed.snapshot().digest)),
            Err(problems) => digest(problems.iter().map(Problem::to_string).collect::<Vec<_>>()),
        }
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
            return self.report(
                problem.with_help("layer all sources in one `Sources`, or use `config_override`"),
            );
        }
        let location = Location::caller();
        let reader = Arc::new(Reader {
            sources,
            followed: Followed::default(),
            latest: ArcSwapOption::empty(),
        });
        let watched = reader.clone();
        let emptied = reader.clone();
        self.watched(move || watched.digest())
            .watched_blanks(move || emptied.blanks())
            .reloadable(move |mut builder| {
                let (loaded, problems) = match reader.load() {
                    Ok(loaded) => (Some(loaded), Vec::new()),
                    Err(problems) => (None, problems),
                };
                let content = digest(loaded.as_ref().map(|it| (&it.merged, it.files.digest)));
                let config = Arc::new(Config(ArcSwapOption::from_pointee(loaded)));
                let settings = config.clone();
                builder
                    .configuration_mut()
                    .read_switches(move |path| switches::is_on(&settings, path));
                let config = Component::from_arc(config)
                    .name("init/config")
                    .digest(content);
                problems.into_iter().fold(
                    builder.register(config.map_descriptor(|it| it.with_location(location))),
                    Builder::report,
                )
            })
    }

    /// Lays one more value over all the sources, for a test of an application's finished builder. It is
    /// read as a variable's text would be.
    ///
    /// ```
    /// # use init_async::{Builder, Registry, config::{Setting, Sources, Syntax}};
    /// fn app() -> Builder {
    ///     Registry::builder().config(Sources::new().text("defaults", Syntax::Toml, "server.port = 80"))
    /// }
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// let registry = app().config_override("server.port", 0).build()?;
    /// assert_eq!(*registry.select("server.port").construct::<Setting<u16>>().await?, 0);
    /// # registry.shutdown().await }
    /// ```
    #[track_caller]
    pub fn config_override(self, path: &str, value: impl Display) -> Self {
        let caller = Location::caller();
        let source = format!("`config_override` at {}:{}", caller.file(), caller.line());
        let origin = Origin::of(source).ranked(usize::MAX);
        let path = Path::parse(path);
        let text = value.to_string();
        self.reloadable(move |builder| {
            let Some(config) = builder.registered_value::<Config>() else {
                return builder.report(origin.problem(
                    &path,
                    "there is no configuration yet",
                    "call `config(..)` first",
                ));
            };
            let Some(mut loaded) = config.loaded().map(Arc::unwrap_or_clone) else {
                return builder;
            };
            if let Err(problem) = set(&mut loaded.merged, &path, &text, &origin) {
                return builder.report(problem);
            }
            config.0.store(Some(Arc::new(loaded)));
            builder
        })
    }
}

/// Sets one value, which is read as a variable's text would be.
pub(super) fn set(
    merged: &mut Merged,
    path: &Path,
    text: &str,
    origin: &Origin,
) -> Result<(), Problem> {
    let is_path = (1..=MOST_LEVELS).contains(&path.0.len());
    let node = |earlier: Option<&Node>| {
        Node::new(variable(text, None, earlier, origin, false), origin.clone())
    };
    if is_path && merged.set(path, node) {
        return Ok(());
    }
    let fix = "name a key; an index must be that of an entry, or the next one";
    Err(origin.problem(path, "nothing can be set there", fix))
}

/// What was read, and the keys that its type passed over.
pub(super) struct Read<T> {
    pub(super) value: T,
    strays: Vec<Problem>,
    /// Sums up all that the value was made from, for a reload to compare.
    pub(super) digest: u64,
}

impl<T> Read<T> {
    pub(super) fn warned(self) -> T {
        self.strays
            .iter()
            .for_each(|stray| report!(warn, "{stray}"));
        self.value
    }
}

impl Loaded {
    /// Reads what is at `path`. Where nothing is, only a type such as `Option` can be read.
    pub(super) fn get<T: DeserializeOwned>(&self, path: &Path) -> Result<Read<T>, Vec<Problem>> {
        match self.merged.find(path) {
            Some(node) => self.read(path, node, &[]),
            None => {
                let nothing = Node::new(Value::Null, Origin::of(""));
                if deserialize::read::<T>(&nothing, &nothing, path).is_err() {
                    return Err(vec![self.absent::<T>(path)]);
                }
                self.read(path, &nothing, &[])
            }
        }
    }

    /// `claimed` are the keys that the registry reads, such as a bean's `name`, so the type need not have fields for them.
    pub(super) fn read<T: DeserializeOwned>(
        &self,
        path: &Path,
        node: &Node,
        claimed: &[Path],
    ) -> Result<Read<T>, Vec<Problem>> {
        let whole = (path.0.is_empty() && node.table().is_some()).then_some(&self.merged.paths);
        let read = || deserialize::read(node, whole.unwrap_or(node), path);
        let (found, files) = self.files.serve(read);
        let candidates = self.added_keys.candidates(&self.merged.paths, path);
        let found = found.map_err(|mismatch| {
            let own = fix_of_unreadable(&self.merged.paths, path);
            let fixes = candidates.iter().map(|it| it.fix(path)).chain(own);
            vec![fixes.fold(mismatch.into_problem(), Problem::with_first_help)]
        })?;
        let meant = candidates
            .iter()
            .filter(|it| self.would_read::<T>(path, node, it));
        let strays = found
            .strays
            .into_iter()
            .filter(|stray| !claimed.contains(&stray.path))
            .map(Stray::into_problem)
            .chain(meant.map(|it| it.problem(path)))
            .collect();
        match strays {
            strays if self.is_strict && !Vec::is_empty(&strays) => Err(strays),
            strays => Ok(Read {
                value: found.value,
                strays,
                digest: digest((node, whole, found.digest, files)),
            }),
        }
    }

    /// Whether the `T` at `path`, whose node is `node`, has a place for what `candidate` was perhaps meant to set.
    fn would_read<T: DeserializeOwned>(
        &self,
        path: &Path,
        node: &Node,
        candidate: &Candidate<'_>,
    ) -> bool {
        let moved = candidate.moved_into(node);
        let (found, _) = self
            .files
            .serve(|| deserialize::read::<T>(&moved, &moved, path));
        let meant = candidate.meant(path);
        found.is_ok_and(|found| {
            // A map takes any key, so there the variable must name one that is set already.
            let is_known = candidate.rest.is_empty()
                || self.merged.find(&meant).is_some()
                || self.is_struct::<T>(path, node);
            is_known
                && found
                    .strays
                    .iter()
                    .all(|stray| !meant.0.starts_with(&stray.path.0))
        })
    }

    /// Whether `T` passes over a key that no type would have.
    fn is_struct<T: DeserializeOwned>(&self, path: &Path, node: &Node) -> bool {
        let mut probe = node.clone();
        let value = Node::new(Value::Text("".into()), node.origin.clone());
        probe.make_table(&node.origin).insert("?".into(), value);
        let (found, _) = self
            .files
            .serve(|| deserialize::read::<T>(&probe, &probe, path));
        found.is_err() || found.is_ok_and(|found| !found.strays.is_empty())
    }

    pub(super) fn absent<T>(&self, path: &Path) -> Problem {
        let title = format!("{}; expected a `{}`", self.not_set(path), type_name::<T>());
        let help = self
            .near_miss(path)
            .unwrap_or_else(|| "set it, or make it optional".into());
        Problem::new(ProblemKind::Invalid, title)
            .with_help(help)
            .of_unset_value()
    }

    pub(super) fn not_set(&self, path: &Path) -> String {
        match &self.names[..] {
            [] => format!("`{path}` is not set in the configuration, which has no source"),
            names => format!("`{path}` is not set in {}", names.join(" or ")),
        }
    }

    /// For a path that is not set, the key that is most like the step where it ends.
    pub(super) fn near_miss(&self, path: &Path) -> Option<String> {
        let mut here = &self.merged.paths;
        if let Some(candidate) = self.added_keys.candidates(here, path).first() {
            return Some(candidate.fix(path));
        }
        for step in &path.0 {
            match (here.child(step), step, here.table()) {
                (None, Step::Key(key), Some(table)) => {
                    let keys = || table.keys().map(String::as_str);
                    let near = keys()
                        .find(|it| folded(it) == folded(key))
                        .or_else(|| nearest(key, keys()))?;
                    return Some(format!("there is {near:?}, but no {key:?}"));
                }
                (next, ..) => here = next?,
            }
        }
        None
    }
}
