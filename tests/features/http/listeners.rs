//! Listeners that are bound already, Unix sockets, and TLS.

#![allow(
    deprecated,
    reason = "of the crypto providers, ring needs no more than a C compiler"
)]

use std::pin::Pin;

use init_async::BoxError;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{
    TlsConnector,
    client::TlsStream,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig, crypto::ring::default_provider,
        pki_types::CertificateDer,
    },
};

use super::{client::*, *};

pub(super) fn certified() -> (ServerConfig, CertificateDer<'static>) {
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap();
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let (certificate, key) = (
        made.cert.der().clone(),
        made.signing_key.serialize_der().try_into().unwrap(),
    );
    (
        config
            .with_no_client_auth()
            .with_single_cert(vec![certificate.clone()], key)
            .unwrap(),
        certificate,
    )
}

pub(super) async fn secured<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    trusted: &CertificateDer<'static>,
    protocol: &str,
) -> TlsStream<S> {
    let mut roots = RootCertStore::empty();
    roots.add(trusted.clone()).unwrap();
    let mut config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    let stream = TlsConnector::from(Arc::new(config))
        .connect("localhost".try_into().unwrap(), stream)
        .await
        .unwrap();
    assert_eq!(
        stream.get_ref().1.alpn_protocol(),
        Some(protocol.as_bytes())
    );
    stream
}

type Binding = Pin<Box<dyn Future<Output = io::Result<Instance<Server>>> + Send>>;

/// Its drain timeout is longer than the dispose timeout, so that waiting for it fails the shutdown.
pub(super) async fn site(
    bind: impl Fn(ServerBuilder) -> Binding + Send + Sync + 'static,
) -> Result<Site, Error> {
    let (builder, events) = components();
    let server = move |lookup: Lookup| {
        bind(Server::builder(lookup.clone(), routes(lookup)).drain_timeout(None))
    };
    let registry = builder.register(Component::eager(server)).build()?;
    Ok(Site {
        address: registry.get::<Server>().await?.local_addr(),
        stage: registry.get().await?,
        registry,
        events,
    })
}

/// A request in flight at the shutdown is answered and committed, and a silent connection holds nothing up.
async fn assert_drains(
    mut site: Site,
    mut client: Client,
    mut silent: impl AsyncRead + Unpin,
) -> Result<(), Error> {
    let response = client.send(request("/stream", &[])).await.unwrap();
    assert_eq!(site.event().await, "paused");
    site.registry.shutdown_handle().request();
    drop(silent.read_to_end(&mut Vec::new()).await);
    site.stage.gate.add_permits(1);
    assert_eq!(
        (Answer::of(response).await.text(), &*site.event().await),
        ((200, "onetwo"), "Succeeded")
    );
    site.registry.stopped().await
}

#[tokio::test]
async fn a_listener_that_is_bound_already_is_served_and_drained() -> Result<(), BoxError> {
    let bound = std::net::TcpListener::bind("127.0.0.1:0")?;
    let address = bound.local_addr()?;
    bound.set_nonblocking(true)?;
    let site = site(move |server| {
        let listener = bound.try_clone().and_then(TcpListener::from_std);
        Box::pin(async { server.listen(listener?) })
    })
    .await?;
    assert_eq!(
        (site.address, site.get("/peer").await.1),
        (address, "127.0.0.1".into())
    );
    let (silent, client) = (site.send("").await, site.http1().await);
    Ok(assert_drains(site, client, silent).await?)
}

#[cfg(unix)]
#[tokio::test]
async fn a_unix_socket_replaces_only_a_dead_one_and_is_drained_and_removed() -> Result<(), BoxError>
{
    use tokio::net::{UnixListener, UnixStream};

    let folder = tempfile::tempdir()?;
    let path = folder.path().join("http.sock");
    let bind = || {
        let path = path.clone();
        site(move |server| Box::pin(server.bind_unix(path.clone())))
    };
    std::fs::write(&path, "not a socket")?;
    assert!(
        bind()
            .await
            .is_err_and(|error| format!("{error:?}").contains("http.sock"))
    );
    std::fs::remove_file(&path)?;
    let another = UnixListener::bind(&path)?;
    assert!(bind().await.is_err());
    drop(another);

    let site = bind().await?;
    let (silent, client) = (
        UnixStream::connect(&path).await?,
        Client::http1(UnixStream::connect(&path).await?).await,
    );
    assert_drains(site, client, silent).await?;
    assert!(!path.exists());
    Ok(())
}

#[tokio::test]
async fn tls_offers_both_protocols_and_a_stalled_handshake_holds_up_nobody() -> Result<(), Error> {
    for protocol in ["h2", "http/1.1"] {
        let (config, certificate) = certified();
        let site =
            site(move |server| Box::pin(server.tls(config.clone()).bind("127.0.0.1:0"))).await?;
        let stalled = site.send("\x16\x03\x01").await;
        let mut plain = site.begin("/dyn").await;
        drop(plain.read_to_end(&mut Vec::new()).await);
        let stream = secured(site.send("").await, &certificate, protocol).await;
        let mut client = if protocol == "h2" {
            Client::http2(stream).await
        } else {
            Client::http1(stream).await
        };
        assert_eq!(client.get("/peer", &[]).await.text(), (200, "127.0.0.1"));
        assert_drains(site, client, stalled).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_stalled_handshake_is_cut_at_the_head_timeout() -> Result<(), Error> {
    let limited = |server: ServerBuilder| {
        server
            .tls(certified().0)
            .head_timeout(Duration::from_millis(10))
    };
    let site = site(move |server| Box::pin(limited(server).bind("127.0.0.1:0"))).await?;
    assert_eq!(response(site.send("\x16\x03\x01").await).await.0, 0);
    site.registry.shutdown().await
}
