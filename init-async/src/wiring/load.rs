//! Follows `inherits` from file to file.

use std::{
    path::{Path, PathBuf},
    rc::Rc,
};

use super::{
    document::{Document, parse},
    source::{File, Mistakes, Place},
};
use crate::{
    Problem, ProblemKind,
    text_file::{self, Unreadable},
};

const MOST_FILES: usize = 32;

/// The file at `path` and its ancestors, the most distant first.
pub(super) fn chain(path: &Path, mistakes: &mut Mistakes) -> Vec<Document> {
    let mut documents = Vec::new();
    let mut visited = Vec::<(PathBuf, String)>::new();
    let mut next = Some((path.to_owned(), None::<Place>));
    while let Some((path, named_at)) = next.take() {
        let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
        let shown = text_file::shown(&path);
        if let Some(at) = &named_at {
            if let Some(first) = visited.iter().position(|(seen, _)| *seen == identity) {
                let names: Vec<_> = visited[first..]
                    .iter()
                    .chain([&visited[first]])
                    .map(|(_, name)| name.as_str())
                    .collect();
                mistakes.at(
                    at,
                    format_args!(
                        "files inherit from each other in a loop: {}",
                        names.join(" → ")
                    ),
                );
                break;
            }
            if visited.len() == MOST_FILES {
                mistakes.at(
                    at,
                    format_args!("inheritance goes deeper than the limit of {MOST_FILES} files"),
                );
                break;
            }
        }
        visited.push((identity, shown));
        match (text_file::read(&path), named_at) {
            (Ok(text), _) => {
                let file = Rc::new(File { path, text });
                let mut document = Document {
                    digest: text_file::digest(&file.text),
                    path: file.path.clone(),
                    ..parse(&file, mistakes)
                };
                // A file that was written on Windows should work everywhere.
                let beside = |name: &str| {
                    file.path
                        .parent()
                        .unwrap_or(Path::new(""))
                        .join(name.replace('\\', "/"))
                };
                next = document
                    .inherits
                    .take()
                    .map(|parent| (beside(&parent.value), Some(parent.at)));
                documents.push(document);
            }
            (Err(error @ Unreadable::File(_)), Some(at)) => {
                mistakes.at(&at, format_args!("{}", error.describe(&path)))
            }
            (Err(error), _) => {
                mistakes.push(|| Problem::new(ProblemKind::Invalid, error.describe(&path)))
            }
        }
    }
    documents.reverse();
    documents
}
