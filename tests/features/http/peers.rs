//! What a request learns of its client, beyond an address.

#![allow(
    deprecated,
    reason = "of the crypto providers, ring needs no more than a C compiler"
)]

use axum::Extension;
use init_async::{BoxError, axum::ClientCertificates};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::ring::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer},
        server::WebPkiClientVerifier,
    },
};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use super::{client::Client, *};

const GRPC: (&str, &str) = ("content-type", "application/grpc");

struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    fn new(name: &str) -> Self {
        let made = rcgen::generate_simple_self_signed([name.into()]).unwrap();
        Self {
            chain: vec![made.cert.der().clone()],
            key: made.signing_key.serialize_der().try_into().unwrap(),
        }
    }

    fn as_root(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.chain[0].clone()).unwrap();
        roots.into()
    }
}

#[tokio::test]
async fn a_handler_and_a_grpc_call_see_the_certificate_of_their_client() -> Result<(), BoxError> {
    let server = Identity::new("localhost");
    let client = Identity::new("client");
    let provider = Arc::new(default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(client.as_root(), provider.clone());
    let config = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier.allow_unauthenticated().build()?)
        .with_single_cert(server.chain.clone(), server.key.clone_key())?;
    let handler = async |chain: Option<Extension<ClientCertificates>>| {
        chain.map_or_else(Vec::new, |chain| chain[0].to_vec())
    };
    // This extension is what tonic's `peer_certs` reads.
    let call = async |Extension(tls): Extension<TlsConnectInfo<TcpConnectInfo>>| {
        tls.peer_certs()
            .map_or_else(Vec::new, |chain| chain[0].to_vec())
    };
    let routes = Router::new()
        .route("/handler", get(handler))
        .route("/call", get(call));
    let serve = move |lookup| Server::builder(lookup, routes.clone()).tls(config.clone());
    let site = Site::set_up(serve, |builder| builder).await;

    let trusting = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(server.as_root());
    let anonymous = trusting.clone().with_no_client_auth();
    let known = trusting.with_client_auth_cert(client.chain.clone(), client.key)?;
    for (config, expected) in [(known, &client.chain[0][..]), (anonymous, &[])] {
        let connector = TlsConnector::from(Arc::new(config));
        let stream = connector.connect("localhost".try_into()?, site.send("").await);
        let mut client = Client::http2(stream.await?).await;
        for (path, headers) in [("/handler", &[][..]), ("/call", &[GRPC])] {
            let answer = client.get(path, headers).await;
            assert_eq!(
                (answer.head.status, &answer.data[..]),
                (StatusCode::OK, expected)
            );
        }
    }
    Ok(site.registry.shutdown().await?)
}

#[cfg(unix)]
#[tokio::test]
async fn a_grpc_call_over_a_unix_socket_sees_the_user_of_its_client() -> Result<(), BoxError> {
    use tonic::transport::server::UdsConnectInfo;

    let folder = tempfile::tempdir()?;
    let path = folder.path().join("grpc.sock");
    let call = async |Extension(info): Extension<UdsConnectInfo>| {
        info.peer_cred.unwrap().uid().to_string()
    };
    let bound = path.clone();
    let server = move |lookup: Lookup| {
        Server::builder(lookup, Router::new().route("/", get(call))).bind_unix(bound.clone())
    };
    let registry = Registry::builder()
        .register(Component::eager(server))
        .build()?;
    registry.start().await?;
    let stream = tokio::net::UnixStream::connect(path).await?;
    let own = stream.peer_cred()?.uid().to_string();
    let answer = Client::http2(stream).await.get("/", &[GRPC]).await;
    assert_eq!(answer.text(), (200, &*own));
    Ok(registry.shutdown().await?)
}
