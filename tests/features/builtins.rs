use std::time::Duration;

use init_async::{builtins::*, *};

use crate::support::*;

fn defaults() -> Builder {
    Registry::builder().module(all).module(all)
}

#[tokio::test]
async fn the_clock_and_console_give_way_to_test_doubles() -> Result<(), BoxError> {
    let before = Timestamp::now();
    assert!(defaults().build()?.get::<dyn Clock>().await?.now() >= before);

    let (clock, console) = (
        ManualClock::new(Timestamp::UNIX_EPOCH),
        CapturingConsole::new(),
    );
    let registry = defaults()
        .register(Component::value(clock.clone()).provides::<dyn Clock>(|it| it))
        .register(Component::value(console.clone()).provides::<dyn Console>(|it| it))
        .build()?;
    clock.set("2030-02-28T23:59:00Z".parse()?);
    clock.advance(Duration::from_secs(90));
    let (injected, out) = (
        registry.get::<dyn Clock>().await?,
        registry.get::<dyn Console>().await?,
    );
    out.print(&injected.format("%Y-%m-%d %H:%M:%S %Z")?)?;
    out.print_error("oops")?;
    assert_eq!(
        (console.printed(), console.errors()),
        (vec!["2030-03-01 00:00:30 UTC".into()], vec!["oops".into()])
    );
    assert!(injected.format("%").is_err());
    clock.advance(Duration::MAX);
    assert_eq!(injected.now(), Timestamp::MAX);
    Ok(())
}

#[tokio::test]
async fn the_logger_goes_through_tracing_and_values_stay_text() -> Result<(), Error> {
    let logger = defaults().build()?.get::<dyn Logger>().await?;
    let (text, _guard) = capture_tracing();
    logger.error(LogEntry::new("db", "lost").field("tries", 3));
    logger.warning(
        LogEntry::new("auth", "denied")
            .field("user", "{message}\nroot")
            .field("ip", 1)
            .format("{user} {message} {x}"),
    );
    logger.info(LogEntry::new("api", "up {source}"));
    let lines: Vec<_> = text()
        .lines()
        .map(|line| line.trim().replace(" init_async::builtins::logger:", ""))
        .collect();
    let expected = [
        r#"ERROR lost tries="3" source="db""#,
        r#"WARN {message}\nroot denied {x} ip="1" source="auth""#,
        r#"INFO up {source} source="api""#,
    ];
    assert_eq!(lines, expected);
    Ok(())
}

#[tokio::test]
async fn uuids_are_random() -> Result<(), Error> {
    let source = defaults().build()?.get::<dyn UuidSource>().await?;
    assert_ne!(source.generate(), source.generate());
    assert_eq!(source.generate().get_version_num(), 4);
    Ok(())
}

#[cfg(unix)]
#[tokio::test]
async fn the_runner_uses_no_shell_and_kills_its_child_when_dropped() -> Result<(), BoxError> {
    use std::process::Command;

    use tokio::{io::AsyncReadExt, net::unix::pipe};

    let runner = defaults().build()?.get::<dyn ProcessRunner>().await?;
    let mut command = Command::new("sh");
    command.args([
        "-c",
        r#"printf %s "$1"; printf bad >&2; exit 3"#,
        "sh",
        "$HOME; *",
    ]);
    assert_eq!(
        runner.run(command).await?,
        ProcessOutput::new(Some(3), "$HOME; *", "bad")
    );
    assert!(
        runner
            .run(Command::new("no-such-program"))
            .await
            .unwrap_err()
            .to_string()
            .contains("no-such-program")
    );

    // The child holds a pipe open, so the pipe's end is the child's.
    let folder = tempfile::tempdir()?;
    let fifo = folder.path().join("alive");
    assert!(Command::new("mkfifo").arg(&fifo).status()?.success());
    let mut alive = pipe::OpenOptions::new().open_receiver(&fifo)?;
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"exec 3>"$1"; printf x >&3; exec sleep 600"#, "sh"])
        .arg(&fifo);
    tokio::select! {
        ended = runner.run(command) => panic!("{ended:?}"),
        byte = alive.read_u8() => assert_eq!(byte?, b'x'),
    }
    assert_eq!(
        tokio::time::timeout(Duration::from_secs(60), alive.read(&mut [0])).await??,
        0
    );
    Ok(())
}

#[tokio::test]
async fn the_clock_formats_any_time() -> Result<(), BoxError> {
    let clock = defaults().build()?.get::<dyn Clock>().await?;
    assert_eq!(
        clock.format_time("2001-02-03T04:05:06+01:00".parse()?, "%F %T")?,
        "2001-02-03 03:05:06"
    );
    Ok(())
}
