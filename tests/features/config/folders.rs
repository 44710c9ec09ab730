//! Folders of secrets, which hold more than the program's settings.

use std::fs;

use super::*;

const STORE: &[u8] = b"\x30\x82\x09\xff\x00\r\n";

fn folder_with(files: &[(&str, &[u8])]) -> (tempfile::TempDir, Sources) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    let sources = Sources::new().folder(folder.path());
    (folder, sources)
}

#[test]
fn a_file_that_nothing_reads_fails_nothing() {
    let (_folder, sources) = folder_with(&[
        ("port", b"1\n"),
        ("store.p12", STORE),
        ("huge", &vec![b'a'; 5 << 20]),
        ("id_rsa", b"hunter2"),
        ("id_rsa.pub", b"hunter2"),
    ]);
    #[cfg(unix)]
    let _socket = std::os::unix::net::UnixListener::bind(_folder.path().join("agent")).unwrap();
    assert_eq!(read(sources.clone(), "port"), Ok(1));
    for (path, cause) in [
        ("store.p12", "a file that is not text"),
        ("huge", "4 MiB"),
        ("id_rsa", "id_rsa.pub"),
        #[cfg(unix)]
        ("agent", "not a regular file"),
    ] {
        refused(
            read::<Option<String>>(sources.clone(), path),
            &[path, cause],
        );
    }
}

#[test]
fn a_struct_that_allows_no_other_keys_passes_over_a_binary_file() {
    let (_folder, sources) = folder_with(&[("port", b"1"), ("store.p12", STORE)]);
    assert_eq!(read::<Db>(sources.strict(), "").unwrap().port, 1);
}

#[test]
fn bytes_are_read_exactly_even_if_they_could_pass_for_text() {
    let files: [(&str, &[u8]); 4] = [
        ("store.p12", STORE),
        ("line", b"abc\n"),
        ("wide", b"a\0b\0"),
        ("marked", b"\xef\xbb\xbfa"),
    ];
    let (_folder, sources) = folder_with(&files);
    for (path, bytes) in files {
        assert_eq!(read(sources.clone(), path), Ok(bytes.to_vec()));
    }
    assert_eq!(read(sources.clone(), "line"), Ok(*b"abc\n"));
    refused(
        read::<[u8; 3]>(sources.clone(), "line"),
        &["expected 3 bytes, found 4"],
    );
    refused(read::<Vec<u16>>(sources.clone(), "line"), &["write a list"]);

    // A `CString` asks serde for bytes, and not for a list.
    let (_folder, sources) = folder_with(&[("key", b"\xff\n"), ("ids", b"[1, 2]\n")]);
    assert_eq!(read(sources.clone(), "key"), Ok(c"\xff\n".to_owned()));
    assert_eq!(read(sources, "ids"), Ok(vec![1_u8, 2]));
}

#[test]
fn the_tokens_that_a_platform_mounts_are_no_configuration() {
    let (folder, sources) = folder_with(&[
        ("azure/tenant", b"t"),
        ("azure/tokens/azure-identity-token", b"hunter2"),
        ("eks.amazonaws.com/serviceaccount/token", b"hunter2"),
        ("kubernetes.io/serviceaccount/token", b"hunter2"),
        ("kubernetes.io/serviceaccount/namespace", b"shop"),
    ]);
    assert_eq!(
        whole(sources),
        serde_json::json!({"azure": {"tenant": "t"}})
    );

    let asked_for = Sources::new().folder(folder.path().join("kubernetes.io/serviceaccount"));
    assert_eq!(read(asked_for, "namespace"), Ok("shop".to_owned()));
}
