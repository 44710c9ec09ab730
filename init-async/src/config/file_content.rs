use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::de::{self, Deserialize, Deserializer};

use super::named_files;

/// How the message begins for a file that cannot be read. It holds no value, so nothing need be taken out of it.
pub(super) const UNREADABLE: &str = "it names a file that cannot be read";

/// What a file holds, where the configuration gives the file's path. It suits certificates and keys.
///
/// It can be a [`Setting`](super::Setting), or a field of a bean. `build()` fails if the file cannot be read. When the
/// content has changed, a [reload](crate::Registry::reload) restarts what holds it, and the
/// [watch](crate::Builder::watch) reloads. Until then, everybody gets the same content.
///
/// The file may have 4 MiB. A relative path begins at the working directory.
///
/// ```no_run
/// # use init_async::{Registry, config::{FileContent, Sources}};
/// #[derive(serde::Deserialize)]
/// struct Tls {
///     certificate: FileContent, // certificate = "/etc/tls/tls.crt"
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder()
///     .config(Sources::new().file("app.toml"))
///     .config_bean::<Tls>("tls")
///     .build()?;
/// let tls = registry.get::<Tls>().await?;
/// assert!(tls.certificate.bytes().starts_with(b"-----BEGIN"));
/// # Ok(()) }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct FileContent {
    path: PathBuf,
    bytes: Arc<[u8]>,
}

impl FileContent {
    /// Exactly what the file held.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The path, as the configuration gives it.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Any other deserializer can read one too, but then nothing follows the file.
impl<'de> Deserialize<'de> for FileContent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let path = PathBuf::deserialize(deserializer)?;
        match named_files::content(&path) {
            Ok(bytes) => Ok(Self { path, bytes }),
            Err(cause) => Err(de::Error::custom(format_args!("{UNREADABLE}: {cause}"))),
        }
    }
}

/// Leaves the content out, since it may be a secret.
impl fmt::Debug for FileContent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileContent")
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}
