//! What a request is told about its connection.

use axum::{extract::ConnectInfo, http::Request};

#[cfg(feature = "tls")]
use super::ClientCertificates;
use super::socket::Stream;

pub(super) struct Peer<A> {
    address: A,
    #[cfg(feature = "tls")]
    certificates: Option<ClientCertificates>,
}

/// A connection that is ready for HTTP.
pub(super) type Established<A> = (Box<dyn Stream>, Peer<A>);

impl<A: Clone + Send + Sync + 'static> Peer<A> {
    pub(super) fn plain(stream: impl Stream, address: A) -> Established<A> {
        let peer = Self {
            address,
            #[cfg(feature = "tls")]
            certificates: None,
        };
        (Box::new(stream), peer)
    }

    #[cfg(feature = "tls")]
    pub(super) fn secured(
        stream: tokio_rustls::server::TlsStream<impl Stream>,
        address: A,
    ) -> Established<A> {
        let certificates = ClientCertificates::of(stream.get_ref().1);
        let (stream, mut peer) = Self::plain(stream, address);
        peer.certificates = certificates;
        (stream, peer)
    }

    pub(super) fn describe<B>(&self, request: &mut Request<B>) {
        request
            .extensions_mut()
            .insert(ConnectInfo(self.address.clone()));
        #[cfg(feature = "tls")]
        if let Some(certificates) = &self.certificates {
            request.extensions_mut().insert(certificates.clone());
        }
    }
}
