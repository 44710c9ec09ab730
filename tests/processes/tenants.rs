//! The tenants example.

use std::{fs, time::Duration};

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::process::{Process, example};

async fn visit(address: &str, tenant: &str) -> String {
    let (mut stream, mut text) = (TcpStream::connect(address).await.unwrap(), String::new());
    let request =
        format!("GET / HTTP/1.1\r\nhost: test\r\nx-tenant: {tenant}\r\nconnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut text).await.unwrap();
    format!(
        "{} {}",
        &text[9..12],
        text.split_once("\r\n\r\n").unwrap().1.trim()
    )
}

#[tokio::test]
async fn each_tenant_has_its_database_and_a_new_one_is_picked_up_from_the_file() {
    let (folder, first) = (
        tempfile::tempdir().unwrap(),
        include_str!("../../examples/tenants/tenants.toml"),
    );
    let file = folder.path().join("tenants.toml");
    fs::write(&file, first).unwrap();
    let mut service = Process::spawn(
        example("tenants")
            .arg(&file)
            .env("TENANTS_ADDR", "127.0.0.1:0"),
    );
    let address = service.wait_for("listening on http://").await;
    for (tenant, answer) in [
        ("north", "200 Good morning, visitor 1"),
        ("south", "200 Buenos días, visitor 1"),
        ("north", "200 Good morning, visitor 2"),
        ("../west", "404 no such tenant"),
    ] {
        assert_eq!(visit(&address, tenant).await, answer);
    }

    fs::write(
        &file,
        format!("{first}[tenants.'../west']\ngreeting = 'Howdy'\n"),
    )
    .unwrap();
    let picked_up = async {
        while visit(&address, "../west").await != "200 Howdy, visitor 1" {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), picked_up)
        .await
        .unwrap();
    service.signal(SIGHUP);
    assert_eq!(
        visit(&address, "north").await,
        "200 Good morning, visitor 3"
    );
    service.signal(SIGTERM);
    let ended = service.end().await;
    assert!(
        ended.code == Some(0) && !ended.errors.contains("north"),
        "{}",
        ended.errors
    );
}

#[tokio::test]
async fn g49_a_data_folder_that_cannot_be_made_fails_the_start() {
    let folder = tempfile::tempdir().unwrap();
    let service = Process::spawn(
        example("tenants")
            .env("TENANTS_ADDR", "127.0.0.1:0")
            .env("TMPDIR", folder.path().join("absent")),
    );
    let ended = service.end().await;
    assert_eq!(ended.code, Some(1));
    assert!(
        ended
            .errors
            .contains("the provider of `tenants::data` failed"),
        "{}",
        ended.errors
    );
}
