use std::{ops::Deref, sync::Arc};

use tokio_rustls::rustls::{ServerConnection, pki_types::CertificateDer};

/// The certificates that the client presented under mutual TLS, its own first (feature `tls`).
///
/// The verifier of the server's [`tls`](super::ServerBuilder::tls) configuration has accepted them. They are in the
/// extensions of each request, unless the client presented none.
///
/// ```
/// # use axum::Extension;
/// # use init_async::axum::ClientCertificates;
/// async fn who(certificates: Option<Extension<ClientCertificates>>) -> Vec<u8> {
///     certificates.map_or_else(Vec::new, |chain| chain[0].to_vec())
/// }
/// ```
#[derive(Clone, Debug)]
pub struct ClientCertificates(Arc<[CertificateDer<'static>]>);

impl ClientCertificates {
    pub(super) fn of(connection: &ServerConnection) -> Option<Self> {
        let chain = connection.peer_certificates()?;
        (!chain.is_empty()).then(|| Self(chain.into()))
    }
}

/// The slice is never empty.
impl Deref for ClientCertificates {
    type Target = [CertificateDer<'static>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
