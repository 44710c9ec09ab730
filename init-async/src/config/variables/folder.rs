//! A folder with one file for each value, as Kubernetes and Docker mount secrets.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rustc_hash::FxHashSet;

use super::{Assignment, Content, Flaw, Origin, Variables};
use crate::{
    Problem,
    config::unreadable::unreadable,
    text_file::{self, Unreadable},
};

/// The folders in which container platforms put credentials of their own, under `/run/secrets`.
const OF_THE_PLATFORM: [&str; 7] = [
    "kubernetes.io/serviceaccount",
    "eks.amazonaws.com/serviceaccount",
    "pods.eks.amazonaws.com/serviceaccount",
    "azure/tokens",
    "openshift/serviceaccount",
    // Podman's, on Red Hat's systems.
    "rhsm",
    "etc-pki-entitlement",
];

/// Its values, and the files that they come from.
pub(in crate::config) fn read(folder: &Path) -> Result<(Variables, Vec<PathBuf>), Problem> {
    // Kubernetes changes all the files at once by pointing this link elsewhere. Half of each would be a mixture.
    let version = || fs::read_link(folder.join("..data")).ok();
    loop {
        let before = version();
        let mut reader = Reader {
            root: folder,
            found: Vec::new(),
            files: Vec::new(),
            visited: FxHashSet::default(),
        };
        let read = reader.folder(folder, &[]);
        if version() == before {
            read.map_err(|error| unreadable(folder, &Unreadable::File(error)))?;
            let variables = Variables {
                all: reader.found,
                are_plain: false,
                keep_case: true,
            };
            return Ok((variables, reader.files));
        }
    }
}

struct Reader<'a> {
    root: &'a Path,
    found: Vec<Assignment>,
    files: Vec<PathBuf>,
    visited: FxHashSet<PathBuf>,
}

impl Reader<'_> {
    /// Fails only if `folder` itself cannot be listed.
    fn folder(&mut self, folder: &Path, above: &[String]) -> io::Result<()> {
        let inside = folder.strip_prefix(self.root).unwrap_or(folder);
        if OF_THE_PLATFORM.iter().any(|it| inside.ends_with(it)) {
            return Ok(());
        }
        if !self.visited.insert(folder.canonicalize()?) {
            return Err(io::Error::other(
                "it is a link to a folder that has been read already",
            ));
        }
        let mut names = fs::read_dir(folder)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| !name.as_encoded_bytes().starts_with(b"."));
        names.sort();
        for name in names {
            let path = folder.join(&name);
            let name = name.to_string_lossy();
            let own = name.split("__").flat_map(|part| part.split('.'));
            let steps: Vec<_> = above.iter().cloned().chain(own.map(String::from)).collect();
            let content = if path.is_dir() {
                let Err(error) = self.folder(&path, &steps) else {
                    continue;
                };
                Err(error)
            } else {
                self.files.push(path.clone());
                text_file::bytes(&path).map(content)
            };
            self.found.push(Assignment {
                steps,
                content: content.map_err(|error| flaw(&path, &error)),
                origin: Origin::of(text_file::shown(&path)),
            });
        }
        Ok(())
    }
}

fn content(bytes: Vec<u8>) -> Content {
    let text = text_file::verbatim(&bytes).ok().map(|text| {
        // Editors and `echo` add one line ending. Any other is part of the value.
        let line = text.strip_suffix("\r\n").or(text.strip_suffix('\n'));
        line.unwrap_or(&text).to_owned()
    });
    Content::File {
        bytes: bytes.into(),
        text,
    }
}

fn flaw(path: &Path, error: &io::Error) -> Flaw {
    if path.is_symlink() && !path.exists() {
        ("it is a link to nothing".into(), "mend or remove it")
    } else {
        (
            format!("it cannot be read: {error}"),
            "mend it, or check its permissions",
        )
    }
}
