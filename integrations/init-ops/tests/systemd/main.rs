//! systemd's own tools, and a real notification socket. The service is this test binary, run again as `service`.

#![cfg(target_os = "linux")]

use std::{path::Path, process::Stdio, sync::Arc};

use ::axum::{Router, routing::get};
use init_async::{
    axum::Server,
    config::{Setting, Sources},
    *,
};
use init_ops::systemd;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixDatagram, UnixStream},
    process::{Child, ChildStdin, Command},
};

/// Waits until the test writes a line.
async fn go_ahead() {
    let read = || std::io::stdin().read_line(&mut String::new());
    tokio::task::spawn_blocking(read).await.unwrap().unwrap();
}

#[tokio::test]
#[ignore = "it is the child process of the other tests"]
async fn service() -> Result<(), Error> {
    let Ok(file) = std::env::var("SETTINGS") else {
        return Ok(());
    };
    let pool = async || {
        go_ahead().await;
        Instance::new(0_u8).on_dispose(|_| go_ahead())
    };
    let server = async |lookup: Lookup, Setting(word): Setting<String>, _: Arc<u8>| {
        let server = Server::builder(lookup, Router::new().route("/", get(word)));
        match &*std::env::var("KIND").unwrap() {
            "unix" => server.listen(systemd::unix_listener("http")?.unwrap()),
            _ => server.listen(systemd::tcp_listener("http")?.unwrap()),
        }
    };
    Registry::builder()
        .module(systemd::notify)
        .config(Sources::new().file(file))
        .reload_on_sighup()
        .register(Component::singleton(pool).name("pool\nREADY=1"))
        .register(Component::eager(server).name("server").arg(1, "word"))
        .build()?
        .run()
        .await
}

struct Service {
    child: Child,
    /// Kept apart, since waiting for the child would close it.
    input: ChildStdin,
    notifications: UnixDatagram,
    /// Every line but those of the watchdog and the time.
    heard: Vec<String>,
    folder: TempDir,
}

impl Service {
    /// Returns once `address` is being listened on. The first connection starts the service.
    async fn listening_on(address: &str, name: &str, kind: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("notify");
        let settings = folder.path().join("app.toml");
        std::fs::write(&settings, "word = 'first'").unwrap();
        let notifications = UnixDatagram::bind(&socket).unwrap();
        let mut child = Command::new("systemd-socket-activate")
            .args(["--listen", address, "--fdname", name])
            .arg(format!("--setenv=NOTIFY_SOCKET={}", socket.display()))
            .arg(format!("--setenv=SETTINGS={}", settings.display()))
            .arg(format!("--setenv=KIND={kind}"))
            .arg("--setenv=WATCHDOG_USEC=400000")
            .arg(std::env::current_exe().unwrap())
            .args(["--exact", "service", "--ignored", "--nocapture"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("systemd-socket-activate must be installed");
        let mut line = String::new();
        let mut errors = BufReader::new(child.stderr.as_mut().unwrap());
        errors.read_line(&mut line).await.unwrap();
        assert!(line.starts_with("Listening on"), "{line}");
        Self {
            input: child.stdin.take().unwrap(),
            child,
            notifications,
            heard: Vec::new(),
            folder,
        }
    }

    /// Gives the next notification that has this line.
    async fn hear(&mut self, wanted: &str) -> String {
        let mut buffer = [0; 4096];
        loop {
            let length = tokio::select! {
                biased;
                length = self.notifications.recv(&mut buffer) => length.unwrap(),
                status = self.child.wait() => panic!("{status:?} before {wanted}: {:?}", self.heard),
            };
            let text = std::str::from_utf8(&buffer[..length]).unwrap();
            let is_kept =
                |line: &&str| !line.starts_with("WATCHDOG") && !line.starts_with("MONOTONIC");
            self.heard
                .extend(text.lines().filter(is_kept).map(String::from));
            if text.lines().any(|line| line == wanted) {
                return text.to_owned();
            }
        }
    }

    async fn go_ahead(&mut self) {
        self.input.write_all(b"\n").await.unwrap();
    }

    async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .await
                .unwrap()
                .success()
        );
    }

    async fn reload(&mut self, settings: &str) {
        std::fs::write(self.folder.path().join("app.toml"), settings).unwrap();
        self.signal("HUP").await;
        assert!(self.hear("RELOADING=1").await.contains("MONOTONIC_USEC="));
    }
}

async fn ask(mut stream: impl AsyncReadExt + AsyncWriteExt + Unpin) -> String {
    let request = b"GET / HTTP/1.1\r\nhost: shop\r\nconnection: close\r\n\r\n";
    stream.write_all(request).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

fn free_address() -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().to_string()
}

#[tokio::test]
async fn notifications_follow_the_start_reloads_and_the_shutdown() {
    let address = free_address();
    let mut service = Service::listening_on(&address, "http", "tcp").await;
    let first = TcpStream::connect(&address).await.unwrap();
    service
        .hear(r"STATUS=starting: pool\nREADY=1, server")
        .await;
    service.hear("WATCHDOG=1").await;
    assert!(!service.heard.contains(&"READY=1".into()));
    service.go_ahead().await;
    service.hear("READY=1").await;
    assert!(ask(first).await.ends_with("first"));

    service.reload("word = 'second'").await;
    assert_eq!(service.hear("READY=1").await, "READY=1\nSTATUS=running\n");
    service.reload("word = [").await;
    assert!(
        service
            .hear("READY=1")
            .await
            .contains("the last reload failed")
    );
    let second = TcpStream::connect(&address).await.unwrap();
    assert!(ask(second).await.ends_with("second"));

    service.signal("TERM").await;
    service.hear("STOPPING=1").await;
    service.hear(r"STATUS=stopping: pool\nREADY=1").await;
    service.hear("WATCHDOG=1").await;
    service.go_ahead().await;
    assert!(service.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_unix_socket_is_served() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("http");
    let mut service = Service::listening_on(path.to_str().unwrap(), "http", "unix").await;
    let stream = UnixStream::connect(&path).await.unwrap();
    service.go_ahead().await;
    service.hear("READY=1").await;
    assert!(ask(stream).await.ends_with("first"));
}

#[tokio::test]
async fn the_wrong_socket_fails_the_start_with_the_fix() {
    let cases = [
        ("web", "tcp", r#"systemd passed ["web"]"#),
        ("http", "unix", "`ListenStream` with a path"),
    ];
    for (name, kind, fix) in cases {
        let address = free_address();
        let mut service = Service::listening_on(&address, name, kind).await;
        let _stream = TcpStream::connect(&address).await.unwrap();
        service.go_ahead().await;
        service.hear("STOPPING=1").await;
        service.go_ahead().await;
        assert!(!service.heard.contains(&"READY=1".into()));
        let errors = service.child.wait_with_output().await.unwrap().stderr;
        let errors = String::from_utf8(errors).unwrap();
        assert!(errors.contains(fix), "{errors}");
    }
}

#[tokio::test]
async fn a_process_that_was_passed_no_socket_has_none() {
    assert!(systemd::tcp_listener("http").unwrap().is_none());
}

#[tokio::test]
async fn systemd_accepts_the_unit_files() {
    let folder = tempfile::tempdir().unwrap();
    let units = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/units");
    let mut verify = Command::new("systemd-analyze");
    verify.arg("verify");
    for name in ["shop.service", "shop.socket"] {
        // The program must exist for the unit to pass.
        let unit = std::fs::read_to_string(units.join(name)).unwrap();
        let copy = folder.path().join(name);
        std::fs::write(&copy, unit.replace("/usr/local/bin/shop", "/bin/true")).unwrap();
        verify.arg(copy);
    }
    let output = verify.output().await.unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !errors.contains("shop."),
        "{errors}"
    );
}

#[test]
fn a_socket_that_is_asked_for_outside_a_runtime_gives_the_fix() {
    let error = systemd::tcp_listener("http").unwrap_err();
    assert!(error.to_string().contains("in the server's provider"));
}
