use std::{fs, path::Path};

use init_async::*;
use tempfile::TempDir;

trait Mailer: Send + Sync {
    fn name(&self) -> &'static str;
}

impl Mailer for &'static str {
    fn name(&self) -> &'static str {
        self
    }
}

fn mailer(name: &'static str) -> Component<&'static str> {
    Component::mapped(move || name)
        .name(name)
        .provides::<dyn Mailer>(|it| it)
}

fn app() -> Builder {
    let builder = Registry::builder()
        .register(mailer("smtp").tag("old"))
        .register(mailer("outbox"))
        .register(mailer("größe"));
    builder
        .register(Component::value(1_u8).name("one"))
        .contract_name::<dyn Mailer>("mailer")
}

fn files(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

fn wire(builder: Builder, text: impl AsRef<[u8]>) -> Result<Registry, String> {
    let folder = files(&[("w.json", text.as_ref())]);
    build(builder, folder.path(), "w.json")
}

fn build(builder: Builder, folder: &Path, name: &str) -> Result<Registry, String> {
    let relative = |error: Error| {
        error.to_string().replace(
            &format!("{}{}", folder.display(), std::path::MAIN_SEPARATOR),
            "",
        )
    };
    builder
        .wiring_file(folder.join(name))
        .build()
        .map_err(relative)
}

async fn summary(registry: &Registry) -> String {
    let all: Vec<_> = registry
        .all::<dyn Mailer>()
        .await
        .unwrap()
        .iter()
        .map(|it| it.name())
        .collect();
    let smtp = registry.explain("smtp").unwrap().component;
    format!(
        "{} of {all:?}; smtp {} {:?}",
        registry.get::<dyn Mailer>().await.unwrap().name(),
        smtp.scope,
        smtp.tags
    )
}

/// In the format of release 0.1. Later ones must read this, so it never changes.
const SAMPLE: &str = r#"{
  "$schema": "wiring.schema.json", // for editors
  "contracts": [{ "name": "features::wiring::Mailer", "services": ["smtp", "größe"], "defaultService": "größe" }],
  /* tags */ "qualifiers": [{ "name": "mail/bulk" },],
  "services": [{ "name": "smtp", "qualifiers": ["mail/bulk"], "singleton": true, "loadEagerly": true }],
}"#;

#[tokio::test]
async fn a_file_reads_the_same_however_an_editor_saved_it() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let (marked, windows) = (format!("\u{feff}{SAMPLE}"), SAMPLE.replace('\n', "\r\n"));
    let variants = [
        SAMPLE.into(),
        marked.clone().into_bytes(),
        windows.clone().into_bytes(),
        SAMPLE.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
    ];
    for bytes in variants {
        assert_eq!(
            summary(&wire(app(), bytes).unwrap()).await,
            r#"größe of ["smtp", "größe"]; smtp eager ["mail/bulk"]"#
        );
    }
}

#[tokio::test]
async fn code_then_parents_then_the_file_merge_by_name() {
    let folder = files(&[
        ("base/größe.json", SAMPLE.as_bytes()),
        ("base/mid.json", br#"{ "inherits": "gr\u00f6\u00dfe.json", "services": [{ "name": "one" }, { "name": "smtp", "loadEagerly": false }] }"#),
        ("site/w.json", br#"{ "inherits": "..\\base\\mid.json", "contracts": [{ "name": "mailer", "defaultService": "smtp" }] }"#),
    ]);
    let registry = build(app(), folder.path(), "site/w.json").unwrap();
    assert_eq!(
        summary(&registry).await,
        r#"smtp of ["smtp", "größe"]; smtp singleton ["mail/bulk"]"#
    );
}

#[tokio::test]
async fn a_primary_in_code_makes_the_default_optional_and_a_default_outranks_it() {
    let code = || {
        app()
            .register(mailer("coded").primary())
            .register(mailer("spare").fallback())
    };
    let chosen = async |contract: &str| {
        let registry = wire(
            code(),
            format!(r#"{{ "contracts": [{{ "name": "mailer", {contract} }}] }}"#),
        )
        .unwrap();
        registry.get::<dyn Mailer>().await.unwrap().name()
    };
    assert_eq!(chosen(r#""services": ["smtp", "coded"]"#).await, "coded");
    assert_eq!(chosen(r#""services": ["smtp"]"#).await, "smtp");
    assert_eq!(chosen(r#""defaultService": "outbox""#).await, "outbox");
    assert_eq!(chosen(r#""defaultService": "spare""#).await, "spare");
}

#[tokio::test]
async fn a_folder_is_searched_for_the_conventional_file() -> Result<(), Error> {
    let (with, without) = (
        files(&[("dependency_injection.json", SAMPLE.as_bytes())]),
        files(&[]),
    );
    assert_eq!(
        app()
            .wiring_folder(with.path())
            .build()?
            .all::<dyn Mailer>()
            .await?
            .len(),
        2
    );
    assert_eq!(
        app()
            .wiring_folder(without.path())
            .build()?
            .all::<dyn Mailer>()
            .await?
            .len(),
        3
    );
    Ok(())
}

#[test]
fn each_mistake_has_its_file_line_column_and_nearest_name() {
    let cases: [&[u8]; 19] = [
        b"",
        b"[]",
        b"{\n  \"services\": [\n    { \"name\": \"smtp\" }\n    { \"name\": \"one\" }] }",
        b"{ \"service\": [] }",
        b"{ \"services\": [], \"services\": [] }",
        "{ /* é */ \"services\": [{ \"name\": \"smpt\", \"singelton\": true }] }".as_bytes(),
        br#"{ "services": [{ "name": "smtp" }, { "name": "smtp" }, { "singleton": "true" }] }"#,
        br#"{ "services": [{ "name": "outbox", "qualifiers": ["olds"] }] }"#,
        br#"{ "services": [{ "name": "smtp", "singleton": false, "loadEagerly": true }] }"#,
        br#"{ "services": [{ "name": "smtp", "loadEagerly": true }] }"#,
        br#"{ "contracts": [{ "name": "wiring::Mailr" }] }"#,
        br#"{ "contracts": [{ "name": "mailer", "services": ["one"] }] }"#,
        br#"{ "contracts": [{ "name": "mailer", "services": ["smtp", "outbox"] }] }"#,
        br#"{ "contracts": [{ "name": "mailer", "services": ["smtp"], "defaultService": "outbox" }] }"#,
        br#"{ "contracts": [{ "name": "mailer", "services": [] }, { "name": "features::wiring::Mailer" }] }"#,
        br#"{ "inherits": "./w.json" }"#,
        br#"{ "inherits": "absent.json" }"#,
        br#"{ "inherits": "." }"#,
        b"{\n // gr\xf6\xdfe\n}",
    ];
    insta::assert_snapshot!(
        cases
            .map(|text| wire(app(), text).unwrap_err())
            .join("\n---\n")
    );
}

#[test]
fn the_result_is_validated_like_any_other_graph() {
    let user = Component::mapped(|_: std::sync::Arc<dyn Mailer>| ()).arg(0, "old");
    let error = wire(app().register(user), SAMPLE).unwrap_err();
    assert!(
        error.starts_with("nothing provides `dyn features::wiring::Mailer` tagged `old`"),
        "{error}"
    );
}

#[test]
fn limits_are_enforced() {
    assert!(wire(app(), format!("{{}}{}", " ".repeat((4 << 20) - 2))).is_ok());
    assert!(
        wire(app(), format!("{{}}{}", " ".repeat(4 << 20)))
            .unwrap_err()
            .contains("limit of 4 MiB")
    );
    assert!(
        wire(app(), "[".repeat(1 << 20))
            .unwrap_err()
            .starts_with("w.json:1:513: this is not valid JSON: Maximum nesting depth")
    );
    let many = format!(r#"{{ "services": [{}] }}"#, "1,".repeat(100_000));
    assert!(
        wire(app(), many)
            .unwrap_err()
            .ends_with("the wiring files have 99950 more mistakes")
    );

    let folder = files(&[("0", b"{}")]);
    (1..=32).for_each(|n| {
        fs::write(
            folder.path().join(n.to_string()),
            format!(r#"{{ "inherits": "{}" }}"#, n - 1),
        )
        .unwrap()
    });
    assert!(build(app(), folder.path(), "31").is_ok());
    assert_eq!(
        build(app(), folder.path(), "32").unwrap_err(),
        "1:1:15: inheritance goes deeper than the limit of 32 files"
    );
}

#[test]
fn any_bytes_give_a_result_or_a_located_error() {
    let pieces = [
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        "\"",
        "\\u",
        "\\ud800",
        "//",
        "/*",
        "null",
        "1e999",
        "é",
        "\0",
        "\u{feff}",
        "\"name\"",
        "\"inherits\"",
    ];
    let (folder, mut accepted) = (files(&[]), 0);
    for seed in 0..4000 {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), SAMPLE.as_bytes().to_vec());
        if seed % 5 == 0 {
            bytes = SAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect();
        }
        for _ in 0..random.usize(1..4) {
            let from = random.usize(..=bytes.len());
            let to = bytes.len().min(from + [0, 1, 8, 999][random.usize(..4)]);
            let insert = match random.u8(..3) {
                0 => pieces[random.usize(..pieces.len())].into(),
                1 => std::iter::repeat_with(|| random.u8(..))
                    .take(to - from)
                    .collect(),
                _ => Vec::new(),
            };
            bytes.splice(from..to, insert);
        }
        fs::write(folder.path().join("w.json"), &bytes).unwrap();
        match app().wiring_file(folder.path().join("w.json")).build() {
            Ok(_) => accepted += 1,
            Err(error) => {
                for problem in error.problems().iter().map(Problem::to_string) {
                    let place: Vec<_> = problem
                        .split_once("w.json:")
                        .map_or("", |(_, rest)| rest)
                        .splitn(3, ':')
                        .take(2)
                        .collect();
                    assert!(
                        place.len() == 2
                            && place
                                .iter()
                                .all(|it| it.parse::<u32>().is_ok_and(|n| n > 0)),
                        "seed {seed}: {problem}"
                    );
                }
            }
        }
    }
    assert!((100..3000).contains(&accepted), "{accepted}");
}

#[test]
fn the_schema_has_exactly_the_keys_that_the_reader_takes() {
    let schema: serde_json::Value =
        serde_json::from_str(include_str!("../../init-async/wiring.schema.json")).unwrap();
    let check = |object: &serde_json::Value, text: String| {
        let keys: Vec<_> = object["properties"].as_object().unwrap().keys().collect();
        let error = wire(app(), text).unwrap_err();
        assert!(
            error.contains(&format!("expected one of {keys:?}")),
            "{error}"
        );
    };
    check(&schema, r#"{ "?": 1 }"#.into());
    for list in ["contracts", "qualifiers", "services"] {
        check(
            &schema["properties"][list]["items"],
            format!(r#"{{ "{list}": [{{ "?": 1 }}] }}"#),
        );
    }
}
