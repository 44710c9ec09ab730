//! The options that lie over a program's configuration.

use std::path::PathBuf;

use init_async::config::Sources;

// clap would show a doc comment as the description of the program that flattens this.
#[cfg_attr(doc, doc = "The options `--config FILE` and `--set KEY=VALUE`.")]
#[allow(missing_docs)]
#[derive(Clone, clap::Args)]
#[group(id = "init_overrides")]
pub struct Overrides {
    /// Lay a TOML, JSON or YAML file over the other sources
    #[arg(id = "init_config", long = "config", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Lay one value over all the sources and files
    #[arg(id = "init_set", long = "set", value_name = "KEY=VALUE", value_parser = assignment)]
    values: Vec<(String, String)>,
}

impl Overrides {
    /// Adds the files to `sources`, and then the values, each in the order given. A reload reads the files again.
    pub fn over(&self, sources: Sources) -> Sources {
        let sources = self.files.iter().fold(sources, Sources::file);
        self.values.iter().fold(sources, |sources, (key, value)| {
            sources.value("--set", key, value)
        })
    }
}

/// Leaves the values out, since they may be secrets.
impl std::fmt::Debug for Overrides {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Overrides")
            .field("files", &self.files)
            .finish_non_exhaustive()
    }
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.trim().is_empty() => Ok((key.trim().into(), value.into())),
        _ => Err("expected a key, `=` and a value, as in server.port=8080"),
    }
}
