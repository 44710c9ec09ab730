//! Wiring files, by which operators rewire a program without recompiling it.

mod apply;
mod document;
mod load;
mod source;

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use init_core::TypeKey;

use crate::{Builder, Tag, text_file};

/// Wiring files (feature `wiring`).
impl Builder {
    /// Applies a wiring file, and those that it inherits from, over everything that code registers.
    ///
    /// `build()` and each reload read it, and report each mistake with its file, line and column.
    ///
    /// ```jsonc
    /// {
    ///   "inherits": "base.json",
    ///   "contracts": [{ "name": "app::Mailer", "services": ["app::smtp", "app::outbox"], "defaultService": "app::smtp" }],
    ///   "qualifiers": [{ "name": "mail/bulk" }],
    ///   // A key that is left out keeps its earlier value.
    ///   "services": [{ "name": "app::smtp", "qualifiers": ["mail/bulk"], "singleton": true, "loadEagerly": true }],
    /// }
    /// ```
    ///
    /// The file `wiring.schema.json` in this crate is its JSON Schema.
    pub fn wiring_file(self, path: impl Into<PathBuf>) -> Self {
        with_wiring(self, path.into(), |_| true)
    }

    /// Applies `dependency_injection.json` in `folder` as a [wiring file](Self::wiring_file), if it is there.
    pub fn wiring_folder(self, folder: impl Into<PathBuf>) -> Self {
        // A link that leads nowhere, or a folder that cannot be read, is not the same as no file.
        let is_there = |path: &Path| {
            !path
                .symlink_metadata()
                .is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        with_wiring(
            self,
            folder.into().join("dependency_injection.json"),
            is_there,
        )
    }

    /// Gives a contract a name for wiring files to use, which survives moving or renaming the trait.
    pub fn contract_name<C: ?Sized + 'static>(mut self, name: impl Into<Tag>) -> Self {
        self.configuration_mut().name_type(TypeKey::of::<C>(), name);
        self
    }
}

fn with_wiring(builder: Builder, path: PathBuf, is_there: fn(&Path) -> bool) -> Builder {
    let read = move |mistakes: &mut source::Mistakes| {
        if is_there(&path) {
            load::chain(&path, mistakes)
        } else {
            Vec::new()
        }
    };
    let watched = read.clone();
    let digest = move || {
        let mut mistakes = source::Mistakes::default();
        let texts: Vec<_> = watched(&mut mistakes)
            .iter()
            .map(|document| document.digest)
            .collect();
        text_file::digest((texts, mistakes.into_problems().count()))
    };
    let emptied = read.clone();
    let blanks = move || {
        let documents = emptied(&mut source::Mistakes::default());
        text_file::blanks(documents.into_iter().map(|it| it.path).collect())
    };
    builder
        .watched(digest)
        .watched_blanks(blanks)
        .overlay(move |mut builder| {
            let mut mistakes = source::Mistakes::default();
            let wiring = read(&mut mistakes);
            apply::to(builder.configuration_mut(), &wiring, &mut mistakes);
            mistakes.into_problems().fold(builder, Builder::report)
        })
}
