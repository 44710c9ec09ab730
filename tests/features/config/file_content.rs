//! The content of a file that a setting names.

#![allow(
    deprecated,
    reason = "of the crypto providers, ring needs no more than a C compiler"
)]

use std::{fs, path::PathBuf};

use init_async::axum::Server;
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::ring::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use super::*;
use crate::support::{ms, sleep};

#[derive(Deserialize)]
#[serde(tag = "kind")]
enum Tls {
    Pem { certificate: FileContent },
}

struct Served(Vec<u8>);

/// A bean names `certificate`, and a setting names `key`.
struct Site(tempfile::TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.write("certificate", "c1");
        site.write("key", "k1\n");
        site.name_the_key("key");
        site
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.at(name), text).unwrap();
    }

    fn name_the_key(&self, name: &str) {
        let tls = serde_json::json!({"kind": "Pem", "certificate": self.at("certificate")});
        let all = serde_json::json!({"key": self.at(name), "tls": tls});
        self.write("app.json", &all.to_string());
    }

    fn app(&self) -> Builder {
        let server = async |tls: Arc<Tls>| {
            let Tls::Pem { certificate } = &*tls;
            Instance::new(Served(certificate.bytes().into()))
        };
        let signer = async |Setting(key): Setting<FileContent>| Instance::new(key);
        Registry::builder()
            .config(Sources::new().file(self.at("app.json")))
            .config_bean::<Tls>("tls")
            .register(Component::eager(server).name("server"))
            .register(Component::eager(signer).name("signer").arg(0, "key"))
    }
}

/// The certificate and the key that are in use.
async fn in_use(registry: &Registry) -> String {
    let certificate = registry.get::<Served>().await.unwrap();
    let key = registry.get::<FileContent>().await.unwrap();
    String::from_utf8([&certificate.0, key.bytes()].join(&b' ')).unwrap()
}

#[tokio::test]
async fn a_reload_restarts_only_what_holds_a_file_that_differs() -> Result<(), Error> {
    let site = Site::new();
    let registry = site.app().build()?;
    registry.start().await?;
    assert_eq!(registry.reload().await?.to_string(), "generation 1");

    for (name, text, restarted, kept, expected) in [
        ("certificate", "c2", "`server`", "`signer`", "c2 k1\n"),
        ("key", "k2", "`signer`", "`server`", "c2 k2"),
        ("key", "k1\n", "`signer`", "`server`", "c2 k1\n"),
    ] {
        site.write(name, text);
        let report = registry.reload().await?.to_string();
        assert!(
            report.contains(restarted) && !report.contains(kept),
            "{report}"
        );
        assert_eq!(in_use(&registry).await, expected);
    }
    assert_eq!(registry.reload().await?.to_string(), "generation 4");
    registry.shutdown().await
}

#[tokio::test]
async fn the_content_stays_until_a_reload_succeeds() -> Result<(), Error> {
    let site = Site::new();
    let registry = site.app().build()?;
    site.write("key", "k2");
    registry.start().await?;
    fs::remove_file(site.at("certificate")).unwrap();
    let report = registry
        .reload()
        .await
        .map_err(|error| format!("{error:?}"));
    refused(report, &["`tls`", "it names a file that cannot be read"]);
    registry.restart("signer").await?;
    assert_eq!(in_use(&registry).await, "c1 k1\n");
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn the_watch_follows_the_file_and_waits_for_one_that_is_missing() -> Result<(), Error> {
    let site = Site::new();
    let registry = site.app().watch(ms(100)).build()?;
    registry.start().await?;
    sleep(1000).await;
    assert_eq!(registry.components().generation, 1);

    site.write("certificate", "c2");
    sleep(1000).await;
    assert_eq!(in_use(&registry).await, "c2 k1\n");

    site.name_the_key("next");
    sleep(1000).await;
    assert_eq!(in_use(&registry).await, "c2 k1\n");
    site.write("next", "k2");
    sleep(1000).await;
    assert_eq!(in_use(&registry).await, "c2 k2");

    // Nothing names this file any more.
    let generation = registry.components().generation;
    site.write("key", "k3");
    sleep(1000).await;
    assert_eq!(registry.components().generation, generation);
    registry.shutdown().await
}

#[tokio::test]
async fn a_path_from_an_override_is_followed_too() -> Result<(), Error> {
    let site = Site::new();
    site.write("other", "o1");
    let registry = site
        .app()
        .config_override("key", site.at("other").display())
        .build()?;
    registry.start().await?;
    site.write("other", "hunter2");
    registry.reload().await?;
    assert_eq!(in_use(&registry).await, "c1 hunter2");

    let key = registry.get::<FileContent>().await?;
    assert_eq!(key.path(), site.at("other"));
    assert_eq!(
        format!("{key:?}"),
        format!("FileContent {{ path: {:?}, .. }}", key.path())
    );
    registry.shutdown().await
}

#[test]
fn a_file_that_cannot_be_read_is_reported_by_its_key() {
    let key = |variables| variables::with::<Option<FileContent>>("", variables, "key");
    refused(
        key("APP_KEY=a/file/hunter2"),
        &["APP_KEY", "it names a file that cannot be read"],
    );
    refused(key("APP_KEY=."), &["not a regular file"]);
    assert_eq!(key("APP_KEY="), Ok(None));
}

async fn serve(
    lookup: Lookup,
    Setting(pem): Setting<FileContent>,
) -> Result<Instance<Server>, BoxError> {
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            vec![CertificateDer::from_pem_slice(pem.bytes())?],
            PrivateKeyDer::from_pem_slice(pem.bytes())?,
        )?;
    let server = Server::builder(lookup, ::axum::Router::new()).tls(config);
    Ok(server.bind("127.0.0.1:0").await?)
}

async fn shake_hands(
    address: SocketAddr,
    trusted: CertificateDer<'static>,
) -> Result<(), BoxError> {
    let mut roots = RootCertStore::empty();
    roots.add(trusted)?;
    let config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let stream = TcpStream::connect(address).await?;
    TlsConnector::from(Arc::new(config))
        .connect("localhost".try_into()?, stream)
        .await?;
    Ok(())
}

#[tokio::test]
async fn a_renewed_certificate_is_served_after_a_reload() -> Result<(), BoxError> {
    let site = Site::new();
    let renew = || {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        site.write(
            "key",
            &(made.cert.pem() + &made.signing_key.serialize_pem()),
        );
        made.cert.der().clone()
    };
    let old = renew();
    let registry = site
        .app()
        .register(Component::eager(serve).arg(1, "key"))
        .build()?;
    registry.start().await?;
    let address = registry.get::<Server>().await?.local_addr();
    let new = renew();
    shake_hands(address, old.clone()).await?;

    registry.reload().await?.finished().await?;
    shake_hands(address, new).await?;
    assert!(shake_hands(address, old).await.is_err());
    Ok(registry.shutdown().await?)
}
