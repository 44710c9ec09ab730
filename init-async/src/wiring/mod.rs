//! Wiring files, by which operators rewire a program without recompiling it.

mod apply;
mod document;
mod load;
mod source;

use std::path::PathBuf;

use init_core::TypeKey;

use crate::{Builder, Tag};

/// Wiring files (feature `wiring`).
impl Builder {
    /// Applies a wiring file, and those that it inherits from, over everything that code registers.
    ///
    /// `build()` reads it, and reports each mistake with its file, line and column.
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
        let path = path.into();
        // Twice, so that it also comes after modules deferred later, such as config beans.
        self.defer(|builder| {
            builder.defer(move |mut builder| {
                let mut mistakes = source::Mistakes::default();
                let wiring = load::chain(&path, &mut mistakes);
                apply::to(builder.configuration_mut(), &wiring, &mut mistakes);
                mistakes.into_problems().fold(builder, Builder::report)
            })
        })
    }

    /// Applies `dependency_injection.json` in `folder` as a [wiring file](Self::wiring_file), if it is there.
    pub fn wiring_folder(self, folder: impl Into<PathBuf>) -> Self {
        let path = folder.into().join("dependency_injection.json");
        // A link that leads nowhere, or a folder that cannot be read, is not the same as no file.
        match path.symlink_metadata() {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => self,
            _ => self.wiring_file(path),
        }
    }

    /// Gives a contract a name for wiring files to use, which survives moving or renaming the trait.
    pub fn contract_name<C: ?Sized + 'static>(mut self, name: impl Into<Tag>) -> Self {
        self.configuration_mut().name_type(TypeKey::of::<C>(), name);
        self
    }
}
