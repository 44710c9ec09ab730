//! Types that are written as text, though serde reads them as structs.

use std::time::Duration;

use super::{variables::with, *};

fn timeout(written: &str) -> Result<Duration, String> {
    read(
        layers(Syntax::Toml, &[&format!("timeout = {written}")]),
        "timeout",
    )
}

#[test]
fn a_duration_is_written_with_its_units() {
    let cases = [
        ("'30s'", 30_000),
        ("'250ms'", 250),
        ("'1h 30m'", 5_400_000),
        ("'1m30s'", 90_000),
        ("'1.5s'", 1500),
        ("'5 minutes'", 300_000),
        ("'7d'", 604_800_000),
        ("0", 0),
        // As release 0.1 read them.
        ("{ secs = 1, nanos = 2_000_000 }", 1002),
        ("[1, 0]", 1000),
    ];
    for (written, millis) in cases {
        assert_eq!(
            timeout(written),
            Ok(Duration::from_millis(millis)),
            "{written}"
        );
    }
    assert_eq!(with("a: 1s", "APP_A=2m", "a"), Ok(Duration::from_secs(120)));
    assert_eq!(with("a: 1s", "APP_A=", "a"), Ok(None::<Duration>));
}

#[test]
fn a_duration_that_is_unclear_is_refused_with_examples() {
    let cases = [
        "30",
        "1.5",
        "'30'",
        "'5M'",
        "'1 30s'",
        "'-1s'",
        "'1:30'",
        "'hunter2'",
        "'99999999999999999999s'",
        "{}",
    ];
    for written in &cases[..] {
        refused(timeout(written), &["`timeout", "first:1"]);
    }
    refused(timeout("30"), &["expected a duration", "1h 30m"]);
}

#[test]
fn a_duration_is_read_also_where_serde_does_not_say_so() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Mail {
        Smtp {
            port: u16,
            connect: Duration,
            idle: Option<Duration>,
        },
    }
    let yaml = "mail: {kind: Smtp, connect: 5s}";
    let expected = Mail::Smtp {
        port: 25,
        connect: Duration::from_secs(5),
        idle: Some(Duration::from_secs(60)),
    };
    assert_eq!(
        with(yaml, "APP_MAIL__PORT=25\nAPP_MAIL__IDLE=1m", "mail"),
        Ok(expected)
    );
    refused(
        with::<Mail>(yaml, "APP_MAIL__PORT=25\nAPP_MAIL__IDLE=hunter2", "mail"),
        &["`mail.idle`", "expected a duration"],
    );
}

#[test]
fn a_toml_date_is_read_as_one_or_as_text() {
    use ::toml::value::{Date, Datetime, Time};
    #[derive(Deserialize)]
    struct Window {
        from: Date,
        #[serde(flatten)]
        rest: BTreeMap<String, Datetime>,
    }
    let text = "at = 02:30:00\n[window]\nfrom = 2030-01-31\nuntil = 2030-02-01T12:00:00+01:00";
    let sources = layers(Syntax::Toml, &[text]);
    let window: Window = read(sources.clone(), "window").unwrap();
    assert_eq!(window.from.to_string(), "2030-01-31");
    assert_eq!(
        window.rest["until"].to_string(),
        "2030-02-01T12:00:00+01:00"
    );
    assert_eq!(read::<Time>(sources.clone(), "at").unwrap().minute, 30);
    assert_eq!(read(sources, "window.from"), Ok("2030-01-31".to_owned()));
    assert_eq!(with("", "APP_A=2030-01-31", "a"), Ok(window.from));
    refused(
        with::<Datetime>("", "APP_A=hunter2", "a"),
        &["expected a date"],
    );
}
