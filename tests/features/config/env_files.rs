//! What the lines of a `.env` file mean.

use serde_json::json;

use super::{variables::with, *};

/// The value of `APP_A`, where `FULL` is `b`, `EMPTY` is empty, and `UNSET` is not set.
fn value(lines: &str) -> Result<String, String> {
    with("", &format!("FULL=b\nEMPTY=\n{lines}\nOTHER='x'\n"), "a")
}

#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    for (written, expected) in cases {
        let read = value(&format!("APP_A={written}"));
        assert_eq!(read.as_deref(), Ok(*expected), "{written}");
    }
}

#[test]
fn values_are_read_as_docker_compose_reads_them() {
    assert_values(&[
        ("two words # note", "two words"),
        (" b ", "b"),
        ("#fff", "#fff"),
        ("it's", "it's"),
        (r#"{"a":"b c"}"#, r#"{"a":"b c"}"#),
        (r"C:\data\new", r"C:\data\new"),
        (r"'it\'s'", "it's"),
        (r"'C:\data\\'", r"C:\data\\"),
        (r#""C:\data\x""#, r"C:\data\x"),
        (r#""a\tb\rc\\d\"e\$f""#, "a\tb\rc\\d\"e$f"),
        ("a$$b|$$FULL|$$2y$$10|$$$FULL", "a$b|$FULL|$2y$10|$b"),
        ("$1x|$(x)|$FULLé|a$ b$", "$1x|$(x)|bé|a$ b$"),
        ("${UNSET:-other}", "other"),
        (
            "${EMPTY:-d}|${EMPTY-d}|${UNSET-d}|${FULL:-$UNSET}",
            "d||d|b",
        ),
        ("${FULL:+y}|${EMPTY:+y}|${EMPTY+y}|${UNSET+y}", "y||y|"),
        ("${FULL:?no}|${EMPTY?no}", "b|"),
        ("${UNSET:-${FULL}x}y}|${UNSET:-{a}}", "bxy}|{a}"),
        ("1\nAPP_A=${APP_A}2", "12"),
    ]);
    for line in [
        "APP_A: b",
        "APP_A = b",
        "\u{feff}APP_A=b",
        "  export\tAPP_A=b",
    ] {
        assert_eq!(value(line).as_deref(), Ok("b"), "{line}");
    }
}

#[test]
fn a_path_in_single_quotes_may_end_in_a_backslash() {
    assert_values(&[
        (r"'C:\data\'", r"C:\data\"),
        (r"'C:\data\' # it's", r"C:\data\"),
    ]);
}

#[test]
fn what_release_0_1_read_is_read_the_same() {
    assert_values(&[
        ("'pa$word'", "pa$word"),
        ("\"two\nlines\" # note", "two\nlines"),
        (r#""${FULL}/$FULL\$x$""#, "b/b$x$"),
        (r#""a\nb\'c\ d""#, "a\nb'c d"),
        (r#""C:\\temp\\new\n""#, "C:\\temp\\new\n"),
        ("a#b  # don't", "a#b"),
        ("a\t# note", "a"),
        (" # none", ""),
        (r"'C:\new' # it's", r"C:\new"),
        ("pa$$", "pa$$"),
        ("pa$$!", "pa$$!"),
    ]);
    assert!(std::env::var_os("FULL").is_none());
}

#[test]
fn lines_for_other_programs_are_passed_over() {
    let lines = [
        "HTTP_PROXY",
        "export HTTP_PROXY # note",
        "APP_UNSET",
        "set -a",
        "[section]",
        "; note",
        "=x",
        "npm-config=1",
        "TWICE=1\nTWICE=2",
        "OPEN='never closed",
        "OPEN=\"never closed",
        "JOINED='a'\"b\"",
        "LOST=${UNSET:?}",
        "KEY=-----BEGIN KEY-----\nabc==\n-----END KEY-----",
    ];
    for line in lines {
        let text = format!("APP_A=1\n{line}\nAPP_B='2'\nAPP_C=\"3\"");
        assert_eq!(
            with("", &text, ""),
            Ok(json!({"a": "1", "b": "2", "c": "3"})),
            "{line}"
        );
    }
}

#[test]
fn a_name_alone_takes_the_value_of_the_process() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "PATH").unwrap();
    let sources = Sources::new().env_file(file.path(), "");
    assert_eq!(read(sources, "path"), Ok(std::env::var("PATH").unwrap()));
}

#[test]
fn a_value_that_would_be_damaged_is_refused_with_its_line_and_cause() {
    let deep = format!("APP_A={}{}", "${UNSET:-".repeat(9999), "}".repeat(9999));
    let cases = [
        ("APP_A=pa$hunter2", "is not set"),
        ("APP_A=${EMPTY:?hunter2}", "is not set"),
        ("APP_A=${hunter2", "begins no reference"),
        ("APP_A=${FULL:=hunter2}", "begins no reference"),
        ("APP_A='hunter2", "not closed"),
        ("APP_A='hunter2' x", "text follows"),
        (r#"APP_A="C:\temp""#, "backslashes"),
        (r#"APP_A="hunter2\data\new""#, "backslashes"),
        ("APP_A hunter2", "expected `NAME=value`"),
        ("set APP_A=hunter2", "expected `NAME=value`"),
        ("- APP_A=hunter2", "expected `NAME=value`"),
        ("$env:APP_A = 'hunter2'", "expected `NAME=value`"),
        (
            "APP_A=-----BEGIN KEY-----\nhunter2\n-----END KEY-----",
            "several lines",
        ),
        (&deep, "128 levels"),
    ];
    for (line, cause) in cases {
        refused(value(line), &[":3 (APP_A)", cause]);
    }
    refused(
        value("B='1\n2'\nC=$hunter2\nAPP_A=${C:-x}"),
        &[":6 (APP_A)", "at fault"],
    );

    let doubling = (1..40).map(|n| format!("V{n}=${{V{0}}}${{V{0}}}\n", n - 1));
    let text = format!("V0=x\n{}APP_A=$V39", doubling.collect::<String>());
    refused(value(&text), &["APP_A", "16 MiB"]);
}
