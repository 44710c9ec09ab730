//! What a request is told about its connection.

use axum::{extract::ConnectInfo, http::Request};

#[cfg(feature = "tls")]
use super::ClientCertificates;
use super::socket::Stream;

pub(super) struct Peer<A> {
    address: A,
    #[cfg(feature = "tls")]
    certificates: Option<ClientCertificates>,
    /// Only gRPC calls get these, since each extension costs an allocation.
    #[cfg(feature = "tonic")]
    for_calls: axum::http::Extensions,
}

/// A connection that is ready for HTTP.
pub(super) type Established<A> = (Box<dyn Stream>, Peer<A>);

impl<A: Clone + Send + Sync + 'static> Peer<A> {
    pub(super) fn plain(stream: impl Stream, address: A) -> Established<A> {
        let peer = Self {
            address,
            #[cfg(feature = "tls")]
            certificates: None,
            #[cfg(feature = "tonic")]
            for_calls: super::tonic_info::of(&stream),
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
        #[cfg(feature = "tonic")]
        if crate::axum::outcome::grpc_type(request.headers()).is_some() {
            request.extensions_mut().extend(self.for_calls.clone());
        }
    }
}
