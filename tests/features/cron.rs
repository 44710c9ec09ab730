//! What cron expressions may say, and testing a job. `schedules.rs` has the days on which the clocks change.

use std::time::Duration;

use init_async::*;

use crate::support::Log;

/// The next four times after midnight of Tuesday, 1 January 2030.
fn times(expression: &str) -> String {
    let cron = Cron::new(expression, "UTC").unwrap();
    let from = "2030-01-01T00:00Z".parse().unwrap();
    let all = std::iter::successors(cron.next_after(from), |&time| cron.next_after(time));
    let all: Vec<_> = all
        .take(4)
        .map(|time| time.strftime("%a %H:%M").to_string())
        .collect();
    all.join(", ")
}

#[test]
fn a_step_may_follow_a_single_value() {
    assert_eq!(
        times("0/15 * * * *"),
        "Tue 00:15, Tue 00:30, Tue 00:45, Tue 01:00"
    );
    assert_eq!(
        times("5/20 * * * *"),
        "Tue 00:05, Tue 00:25, Tue 00:45, Tue 01:05"
    );
    assert_eq!(
        times("0 0 1/12 * * ?"),
        "Tue 01:00, Tue 13:00, Wed 01:00, Wed 13:00"
    );
    for expression in ["0/0 * * * *", "60/5 * * * *", "0/ * * * *"] {
        assert_eq!(
            Cron::new(expression, "UTC").unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
}

#[test]
fn a_mistake_names_its_field_and_the_values_of_that() {
    for (expression, cause, help) in [
        ("61 2 * * *", "\"61\" is no minute", "0 to 59"),
        ("0 0 24 * * *", "\"24\" is no hour", "0 to 23"),
        ("0 0 * * FRY", "\"FRY\" is no day of the week", "SUN to SAT"),
        ("nightly", "is not a cron expression", "or six fields"),
    ] {
        let error = format!("{:?}", Cron::new(expression, "UTC").unwrap_err());
        assert!(error.contains(cause) && error.contains(help), "{error}");
    }
}

#[test]
fn the_other_notations_of_a_crontab_are_read() {
    assert_eq!(
        times("@daily"),
        "Wed 00:00, Thu 00:00, Fri 00:00, Sat 00:00"
    );
    for weekend in [
        "30 2 * * 6,7",
        "30 2 * * 0,6",
        "30 02 * jan sat-sun",
        " 30\t2  * * 6-7 ",
    ] {
        assert_eq!(times(weekend), "Sat 02:30, Sun 02:30, Sat 02:30, Sun 02:30");
    }
    assert_eq!(
        times("0 0 3 * MON"),
        "Thu 00:00, Mon 00:00, Mon 00:00, Mon 00:00"
    );
}

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// A daily job, whose time of day is about twelve hours from now.
async fn daily(log: &Log) -> Result<Registry, Error> {
    let time = jiff::Timestamp::now().checked_add(DAY / 2).unwrap();
    let cron = Cron::new(&time.strftime("%M %H * * *").to_string(), "UTC")?;
    let log = log.clone();
    let job = move || {
        let job = Instance::new(log.clone()).cron(cron.clone(), async |log| log.push("run"));
        async { job }
    };
    let registry = Registry::builder()
        .register(Component::eager(job).name("job"))
        .build()?;
    registry.start().await?;
    Ok(registry)
}

#[tokio::test(start_paused = true)]
async fn sleeping_on_paused_time_makes_a_job_fall_due() -> Result<(), Error> {
    let log = Log::new();
    let registry = daily(&log).await?;
    for days in 1..4 {
        tokio::time::sleep(DAY).await;
        assert_eq!(log.times("run").len(), days);
        registry.restart("job").await?;
    }
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn advancing_paused_time_is_not_taken_for_a_correction_of_the_clock() -> Result<(), Error> {
    let log = Log::new();
    let registry = daily(&log).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    tokio::time::advance(DAY * 2).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(log.times("run").len(), 1);
    registry.shutdown().await
}
