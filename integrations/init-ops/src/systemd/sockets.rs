//! The listening sockets that systemd passes to the process.

use std::{io, net, os::unix, sync::OnceLock};

use listenfd::ListenFd;
use tokio::net::{TcpListener, UnixListener};

enum Socket {
    Tcp(net::TcpListener),
    Unix(unix::net::UnixListener),
    Other,
}

/// The TCP socket whose `FileDescriptorName` is `name`, for `ServerBuilder::listen`. `None` if the process was passed no
/// socket at all.
///
/// Each call gives a new handle to the same socket, which stays open until the process ends. So a server can be restarted
/// without a connection being refused. The first call takes `LISTEN_FDS` and `LISTEN_PID` out of the environment.
///
/// # Errors
///
/// Fails if sockets were passed, and not exactly one has that name, or that one is of another kind. Fails outside a Tokio
/// runtime too, with or without sockets, so that this mistake does not wait for the first run under systemd.
pub fn tcp_listener(name: &str) -> io::Result<Option<TcpListener>> {
    match named(name)? {
        None => Ok(None),
        Some(Socket::Tcp(socket)) => {
            socket.set_nonblocking(true)?;
            TcpListener::from_std(socket.try_clone()?).map(Some)
        }
        Some(_) => Err(wrong_kind(name, "a port")),
    }
}

/// Like [`tcp_listener`], for a Unix socket.
///
/// # Errors
///
/// As for `tcp_listener`.
pub fn unix_listener(name: &str) -> io::Result<Option<UnixListener>> {
    match named(name)? {
        None => Ok(None),
        Some(Socket::Unix(socket)) => {
            socket.set_nonblocking(true)?;
            UnixListener::from_std(socket.try_clone()?).map(Some)
        }
        Some(_) => Err(wrong_kind(name, "a path")),
    }
}

fn wrong_kind(name: &str, address: &str) -> io::Error {
    let message = format!(
        "systemd's socket {name:?} is of another kind: give its unit a `ListenStream` with {address}"
    );
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

fn named(name: &str) -> io::Result<Option<&'static Socket>> {
    if tokio::runtime::Handle::try_current().is_err() {
        let message = format!(
            "the socket {name:?} needs a Tokio runtime: ask for it in the server's provider"
        );
        return Err(io::Error::other(message));
    }
    static PASSED: OnceLock<Vec<(String, Socket)>> = OnceLock::new();
    let passed = PASSED.get_or_init(take_all);
    let matches: Vec<_> = passed.iter().filter(|(it, _)| it == name).collect();
    match matches[..] {
        [(_, socket)] => Ok(Some(socket)),
        [] if passed.is_empty() => Ok(None),
        _ => {
            let names: Vec<_> = passed.iter().map(|(name, _)| name).collect();
            let message = format!(
                "one socket must be named {name:?}, and systemd passed {names:?}: give each a socket unit with its own `FileDescriptorName`"
            );
            Err(io::Error::new(io::ErrorKind::NotFound, message))
        }
    }
}

fn take_all() -> Vec<(String, Socket)> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut names = names.split(':').filter(|name| !name.is_empty());
    let mut passed = ListenFd::from_env();
    let indexes = 0..passed.len();
    let take = |index| {
        let socket = if let Ok(Some(socket)) = passed.take_tcp_listener(index) {
            Socket::Tcp(socket)
        } else if let Ok(Some(socket)) = passed.take_unix_listener(index) {
            Socket::Unix(socket)
        } else {
            Socket::Other
        };
        // This is what systemd's own library calls a socket with no name.
        (names.next().unwrap_or("unknown").to_owned(), socket)
    };
    indexes.map(take).collect()
}
