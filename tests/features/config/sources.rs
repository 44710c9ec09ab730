//! Where configuration is kept.

use std::{fs, path::Path};

use serde_json::json;

use super::*;

fn write(folder: &Path, files: &[(&str, &str)]) {
    for (name, text) in files {
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), text).unwrap();
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let samples = [
        (
            "a.toml",
            "# é\n[db]\ntext = \"\"\"\né\nb\"\"\"\nport = '1'\n",
        ),
        (
            "a.json",
            "// é\n{\"db\": {\n\"text\": \"é\\nb\",\n\"port\": \"1\"}}\n",
        ),
        (
            "a.yaml",
            "# é\ndb:\n  text: |-\n    é\n    b\n  port: '1'\n",
        ),
        (".env", "# é\nA_DB__TEXT='é\nb'\nA_DB__PORT=1\n"),
    ];
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let (folder, expected) = (
        tempfile::tempdir().unwrap(),
        json!({"db": {"text": "é\nb", "port": "1"}}),
    );
    for (name, clean) in samples {
        let path = folder.path().join(name);
        let sources = if name == ".env" {
            Sources::new().env_file(&path, "A")
        } else {
            Sources::new().file(&path)
        };
        let endings = ["\n", "\r\n", "\r"].map(|ending| clean.replace('\n', ending));
        for text in endings.iter().flat_map(|text| {
            [
                text.clone(),
                text.trim_end().into(),
                format!("\u{feff}{text}"),
            ]
        }) {
            for encode in encodings {
                fs::write(&path, encode(&text)).unwrap();
                assert_eq!(whole(sources.clone()), expected, "{text:?}");
            }
        }
        fs::write(&path, b"\n# \xe9\n").unwrap();
        assert!(
            read::<()>(sources, "")
                .unwrap_err()
                .contains(":2:3: this is not valid UTF-8")
        );
    }
    assert_eq!(
        whole(layers(
            Syntax::Yaml,
            &[&format!("\u{feff}{}", samples[2].1.replace('\n', "\r\n"))]
        )),
        expected
    );
}

#[test]
fn profiles_follow_their_file_and_each_must_have_one() {
    let folder = tempfile::tempdir().unwrap();
    write(
        folder.path(),
        &[
            ("app.toml", "a = 1\nb = 1"),
            ("app.live.toml", "a = 2\nb = 2"),
            ("app.eu.toml", "b = 3"),
        ],
    );
    let with_profiles = |names: &str| {
        write(
            folder.path(),
            &[(".env", &format!("PROFILE_OF_TEST='{names}'"))],
        );
        let sources =
            Sources::new().profiled_file(folder.path().join("app.toml"), "PROFILE_OF_TEST");
        read(sources.env_file(folder.path().join(".env"), "APP"), "")
    };
    assert_eq!(with_profiles(""), Ok(json!({"a": 1, "b": 1})));
    assert_eq!(with_profiles("live, eu"), Ok(json!({"a": 2, "b": 3})));
    refused(with_profiles("lvie"), &["PROFILE_OF_TEST", "app.lvie.toml"]);
    refused(with_profiles("../hunter2"), &["not a list of profiles"]);
}

#[cfg(unix)]
#[test]
fn a_mounted_folder_gives_a_value_for_each_file_and_is_read_anew_each_time() {
    use std::os::unix::fs::symlink;
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    write(
        folder.path(),
        &[
            ("..1/db.password", " old \n"),
            ("..2/db.password", "new\r\n"),
            (".hidden", "x"),
        ],
    );
    write(
        folder.path(),
        &[("DB__MAX_SIZE", "7\n"), ("tls/keyFile", "a\r\nb\n\n")],
    );
    symlink("..1", at("..data")).unwrap();
    symlink("..data/db.password", at("db.password")).unwrap();
    let sources = layers(Syntax::Yaml, &["db: {max-size: 1}"])
        .folder(folder.path())
        .optional_folder(at("absent"));
    let expected = |password| json!({"db": {"password": password, "max-size": 7}, "tls": {"keyFile": "a\r\nb\n"}});
    assert_eq!(whole(sources.clone()), expected(" old "));
    fs::remove_file(at("..data")).unwrap();
    refused(
        read::<String>(sources.clone(), "db.password"),
        &["db.password", "a link to nothing"],
    );
    symlink("..2", at("..data")).unwrap();
    assert_eq!(whole(sources.clone()), expected("new"));
    symlink(".", at("again")).unwrap();
    refused(read::<u8>(sources, "again.a"), &["read already"]);
    refused(
        read::<()>(Sources::new().folder(at("absent")), ""),
        &["absent: cannot be read"],
    );
}

#[cfg(unix)]
#[test]
fn an_optional_source_may_be_absent_but_not_behind_a_link_to_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link.toml");
    std::os::unix::fs::symlink("nowhere", &link).unwrap();
    let all = |path: &Path| {
        Sources::new()
            .optional_file(path)
            .optional_env_file(path, "A")
            .optional_folder(path)
    };
    assert_eq!(
        whole(all(&folder.path().join("no/such.toml")).optional_file("no-such.toml")),
        json!({})
    );
    for path in [link.clone(), link.join("app.toml")] {
        refused(
            read::<()>(all(&path), ""),
            &["3 problems", "link.toml is a link to nothing"],
        );
    }
}

#[tokio::test]
async fn the_keys_are_listed_with_the_source_that_won_and_no_value() -> Result<(), Error> {
    let sources = layers(
        Syntax::Yaml,
        &[
            "a: hunter2\nb: {c.d: [hunter2]}\ne: 1",
            "\n\na: hunter2\ne: null",
        ],
    );
    let keys: Keys = Registry::builder()
        .config(sources)
        .build()?
        .construct()
        .await?;
    let expected = [
        ("a", "second:3"),
        (r#"b."c.d"[0]"#, "first:2"),
        ("e", "second:4 (unset)"),
    ];
    assert_eq!(keys.iter().collect::<Vec<_>>(), expected);
    assert!(!format!("{keys} {keys:?}").contains("hunter2"));
    Ok(())
}
