//! The file of a Unix socket.

use std::{
    fs, io,
    os::unix::{
        fs::{FileTypeExt, MetadataExt},
        net,
    },
    path::{self, Path, PathBuf},
    sync::Arc,
};

use tokio::net::{UnixListener, UnixStream};

use super::bound::Bound;
use crate::Lookup;

/// Removes its file when it is dropped, unless another process has put its own there since.
pub(super) struct UnixSocket {
    pub(super) listener: net::UnixListener,
    pub(super) file: SocketFile,
}

#[derive(Clone)]
pub(super) struct SocketFile {
    path: PathBuf,
    /// The device and the inode, which no other file gets while the socket is open. An abstract socket has none.
    identity: Option<(u64, u64)>,
}

pub(super) async fn bind(
    lookup: &Lookup,
    name: &str,
    path: &Path,
) -> io::Result<Arc<Bound<UnixSocket>>> {
    let is_there = |socket: &UnixSocket| socket.file.is_at(path);
    let outgoing = lookup.left_behind::<Bound<UnixSocket>>();
    if !outgoing.iter().any(|old| is_there(&old.socket)) {
        remove_if_dead(path).await?;
    }
    Bound::take_over(lookup, name, is_there, |old| match old.first() {
        Some(same) => Ok(same.clone()),
        None => open(path).map(Arc::new),
    })
}

async fn remove_if_dead(path: &Path) -> io::Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    Ok(())
}

fn open(path: &Path) -> io::Result<UnixSocket> {
    let listener = UnixListener::bind(path)?.into_std()?;
    let identity = identity(path);
    // The program may change its directory later.
    let path = match identity {
        Some(_) => path::absolute(path)?,
        None => path.into(),
    };
    let file = SocketFile { path, identity };
    Ok(UnixSocket { listener, file })
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let file = fs::symlink_metadata(path).ok()?;
    Some((file.dev(), file.ino()))
}

impl SocketFile {
    /// Fails if clients can no longer reach the socket.
    pub(super) fn check(&self) -> io::Result<()> {
        if self.is_at(&self.path) {
            return Ok(());
        }
        let path = &self.path;
        let message =
            format!("the socket file {path:?} has been removed or replaced: restart the server");
        Err(io::Error::new(io::ErrorKind::NotFound, message))
    }

    /// Whether connecting to `path` reaches this socket.
    fn is_at(&self, path: &Path) -> bool {
        match self.identity {
            Some(own) => identity(path) == Some(own),
            None => path == self.path,
        }
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        if self.file.identity.is_some() && self.file.is_at(&self.file.path) {
            drop(fs::remove_file(&self.file.path));
        }
    }
}
