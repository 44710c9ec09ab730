//! A folder with one file for each value, as Kubernetes and Docker mount secrets.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rustc_hash::FxHashSet;

use super::{Assignment, Origin, Variables};
use crate::{
    Problem,
    config::sources::unreadable,
    text_file::{self, Unreadable},
};

pub(in crate::config) fn read(folder: &Path) -> Result<Variables, Problem> {
    // Kubernetes changes all the files at once by pointing this link elsewhere. Half of each would be a mixture.
    let version = || fs::read_link(folder.join("..data")).ok();
    loop {
        let (before, mut reader) = (version(), Reader::default());
        let read = reader.folder(folder, &[]);
        if version() == before {
            return read.map(|()| Variables {
                all: reader.found,
                are_plain: false,
                keep_case: true,
            });
        }
    }
}

#[derive(Default)]
struct Reader {
    found: Vec<Assignment>,
    visited: FxHashSet<PathBuf>,
}

impl Reader {
    fn folder(&mut self, folder: &Path, above: &[String]) -> Result<(), Problem> {
        let failed = |error| unreadable(folder, &Unreadable::File(error));
        if !self.visited.insert(folder.canonicalize().map_err(failed)?) {
            return Err(failed(io::Error::other(
                "it is a link to a folder that has been read already",
            )));
        }
        let entries = fs::read_dir(folder)
            .and_then(|entries| entries.map(|it| Ok(it?.file_name())).collect());
        let mut names: Vec<_> = entries.map_err(failed)?;
        names.sort();
        for name in names
            .iter()
            .filter(|name| !name.as_encoded_bytes().starts_with(b"."))
        {
            let (path, name) = (folder.join(name), name.to_string_lossy());
            let own = name
                .split("__")
                .flat_map(|part| part.split('.'))
                .map(String::from);
            let steps: Vec<_> = above.iter().cloned().chain(own).collect();
            if path.is_dir() {
                self.folder(&path, &steps)?;
                continue;
            }
            let text =
                text_file::read_verbatim(&path).map_err(|error| unreadable(&path, &error))?;
            // Editors and `echo` add one line ending. Any other is part of the value.
            let text = text
                .strip_suffix("\r\n")
                .or(text.strip_suffix('\n'))
                .unwrap_or(&text)
                .into();
            self.found.push(Assignment {
                steps,
                text: Ok(text),
                origin: Origin::of(text_file::shown(&path)),
            });
        }
        Ok(())
    }
}
