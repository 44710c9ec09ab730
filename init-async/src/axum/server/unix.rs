//! The file of a Unix socket.

use std::{
    fs, io,
    os::unix::{
        fs::{FileTypeExt, MetadataExt},
        net,
    },
    path::{Path, PathBuf},
};

use tokio::net::{UnixListener, UnixStream};

/// Removes the file when it is dropped, unless another process has put its own there since.
#[derive(Debug)]
pub(super) struct SocketFile {
    path: PathBuf,
    identity: Option<(u64, i64, i64)>,
}

pub(super) async fn bind(path: &Path) -> io::Result<(net::UnixListener, SocketFile)> {
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    Ok((
        UnixListener::bind(path)?.into_std()?,
        SocketFile {
            path: path.into(),
            identity: identity(path),
        },
    ))
}

/// A file system may give a new file the number of one that was removed, so the time counts too.
fn identity(path: &Path) -> Option<(u64, i64, i64)> {
    fs::symlink_metadata(path)
        .ok()
        .map(|file| (file.ino(), file.mtime(), file.mtime_nsec()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.identity.is_some() && identity(&self.path) == self.identity {
            drop(fs::remove_file(&self.path));
        }
    }
}
