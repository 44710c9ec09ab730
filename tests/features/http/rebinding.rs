//! Listeners that a change passes on, by what they are bound to.

use init_async::{BoxError, config::Sources};

use super::*;

#[derive(serde::Deserialize)]
struct Endpoint {
    address: String,
    says: String,
}

/// A server for each table of a file.
struct Servers {
    registry: Registry,
    folder: tempfile::TempDir,
}

/// A name, which the server also answers with, and an address.
type Wanted<'a> = &'a [(&'a str, String)];

fn write(folder: &tempfile::TempDir, wanted: Wanted<'_>) {
    let table = |(name, address): &(_, _)| {
        format!("[servers.{name}]\nsays = '{name}'\naddress = '{address}'\n")
    };
    let text: String = wanted.iter().map(table).collect();
    std::fs::write(folder.path().join("app.toml"), text).unwrap();
}

impl Servers {
    async fn start(is_exclusive: bool, wanted: Wanted<'_>) -> Result<Self, Error> {
        let folder = tempfile::tempdir().unwrap();
        write(&folder, wanted);
        let serve = async |endpoint: Arc<Endpoint>, lookup: Lookup| {
            let says = endpoint.says.clone();
            let server = Server::builder(lookup, Router::new().route("/", get(says)));
            #[cfg(unix)]
            if endpoint.address.starts_with('/') {
                return server.bind_unix(&endpoint.address).await;
            }
            server.bind(&endpoint.address).await
        };
        let server = Component::eager(serve)
            .name("server")
            .driven_by::<Endpoint>();
        let registry = Registry::builder()
            .config(Sources::new().file(folder.path().join("app.toml")))
            .config_beans::<Endpoint>("servers")
            .register(if is_exclusive {
                server.exclusive()
            } else {
                server
            })
            .build()?;
        registry.start().await?;
        Ok(Self { registry, folder })
    }

    async fn reload(&self, wanted: Wanted<'_>) -> Result<(), Error> {
        write(&self.folder, wanted);
        self.registry.reload().await?.finished().await
    }

    async fn port(&self, name: &'static str) -> u16 {
        let server = self.registry.select(name).get::<Server>().await.unwrap();
        server.local_addr().port()
    }
}

fn local(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

async fn who_is_at(port: u16) -> String {
    let stream = TcpStream::connect(local(port)).await.unwrap();
    let answer = client::Client::http1(stream).await.get("/", &[]).await;
    answer.text().1.into()
}

#[tokio::test]
async fn g26_a_port_is_kept_under_another_spelling_or_name_and_in_a_swap() -> Result<(), Error> {
    for is_exclusive in [false, true] {
        let servers = Servers::start(is_exclusive, &[("a", local(0)), ("b", local(0))]).await?;
        let one = servers.port("a").await;
        let two = servers.port("b").await;
        let steps = [
            ([("a", local(one)), ("b", local(two))], ["a", "b"]),
            (
                [("a", format!("localhost:{one}")), ("b", local(two))],
                ["a", "b"],
            ),
            ([("a", local(two)), ("b", local(one))], ["b", "a"]),
            ([("a", local(two)), ("c", local(one))], ["c", "a"]),
        ];
        for (wanted, expected) in steps {
            servers.reload(&wanted).await?;
            assert_eq!([who_is_at(one).await, who_is_at(two).await], expected);
        }
        servers.reload(&[("c", local(two))]).await?;
        assert_eq!(who_is_at(two).await, "c");
        assert!(TcpStream::connect(local(one)).await.is_err());
        servers.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn g26_a_port_is_kept_between_one_interface_and_all() -> Result<(), Error> {
    for is_exclusive in [false, true] {
        let servers = Servers::start(is_exclusive, &[("a", local(0))]).await?;
        let port = servers.port("a").await;
        for address in [format!("0.0.0.0:{port}"), local(port)] {
            servers.reload(&[("a", address.clone())]).await?;
            let server = servers.registry.get::<Server>().await?;
            assert_eq!(server.local_addr().to_string(), address);
            assert_eq!(who_is_at(port).await, "a");
        }
        servers.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn g22_two_servers_never_share_a_port() -> Result<(), Error> {
    for is_exclusive in [false, true] {
        let servers = Servers::start(is_exclusive, &[("a", local(0))]).await?;
        let port = servers.port("a").await;
        for wanted in [
            [("a", local(0)), ("b", local(port))],
            [("b", local(port)), ("c", local(port))],
            [("b", local(port)), ("c", format!("0.0.0.0:{port}"))],
        ] {
            let error = servers.reload(&wanted).await.unwrap_err();
            assert!(format!("{error:?}").contains("in use"), "{error:?}");
            assert_eq!(who_is_at(port).await, "a");
        }
        servers.reload(&[("b", local(port))]).await?;
        assert_eq!(who_is_at(port).await, "b");
        servers.registry.shutdown().await?;
    }
    Ok(())
}

#[cfg(unix)]
async fn who_listens_on(path: &std::path::Path) -> String {
    let stream = tokio::net::UnixStream::connect(path).await.unwrap();
    let answer = client::Client::http1(stream).await.get("/", &[]).await;
    answer.text().1.into()
}

#[cfg(unix)]
#[tokio::test]
async fn g26_a_unix_socket_is_kept_under_another_spelling_and_name() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("http.sock");
    std::os::unix::fs::symlink(folder.path(), folder.path().join("link"))?;
    let servers = Servers::start(false, &[("a", path.display().to_string())]).await?;
    let linked = folder.path().join("link/http.sock");
    servers
        .reload(&[("b", linked.display().to_string())])
        .await?;
    assert_eq!(who_listens_on(&path).await, "b");
    servers.registry.shutdown().await?;
    assert!(!path.exists());
    Ok(())
}

#[cfg(unix)]
#[tokio::test]
async fn a_server_whose_socket_file_is_gone_is_unready_until_a_restart_makes_another()
-> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("http.sock");
    let Servers {
        registry,
        folder: _kept,
    } = Servers::start(false, &[("a", path.display().to_string())]).await?;
    assert!(registry.health().await.is_ready());
    std::fs::remove_file(&path)?;
    assert!(!registry.health().await.is_ready());
    let servers = init_async::Selector::of::<Server>();
    registry.restart(servers).await?.finished().await?;
    assert!(registry.health().await.is_ready());
    assert_eq!(who_listens_on(&path).await, "a");
    Ok(registry.shutdown().await?)
}
