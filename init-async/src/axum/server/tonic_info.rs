//! The extensions in which tonic's `remote_addr`, `local_addr` and `peer_certs` look.

use std::any::Any;

use axum::http::Extensions;
use tonic::transport::server::Connected;

/// What tonic's own server would tell a call about `stream`.
pub(super) fn of(stream: &dyn Any) -> Extensions {
    let mut info = Extensions::new();
    add::<tokio::net::TcpStream>(stream, &mut info);
    #[cfg(unix)]
    add::<tokio::net::UnixStream>(stream, &mut info);
    info
}

/// Does nothing unless `stream` is an `S`, or TLS over one.
fn add<S: Connected + 'static>(stream: &dyn Any, info: &mut Extensions) {
    if let Some(plain) = stream.downcast_ref::<S>() {
        info.insert(plain.connect_info());
    }
    #[cfg(feature = "tls")]
    if let Some(tls) = stream.downcast_ref::<tokio_rustls::server::TlsStream<S>>() {
        info.insert(tls.get_ref().0.connect_info());
        info.insert(tls.connect_info());
    }
}
