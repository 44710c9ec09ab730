//! Cron expressions, and the attribute forms of keys, retries and periodic work.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

/// The next three times after `from`, in UTC.
fn times(expression: &str, zone: &str, from: &str) -> Vec<String> {
    let cron = Cron::new(expression, zone).unwrap();
    let all = std::iter::successors(Some(from.parse().unwrap()), |&time| cron.next_after(time));
    all.skip(1)
        .take(3)
        .map(|time| time.strftime("%d %H:%M").to_string())
        .collect()
}

#[test]
fn a_time_that_the_clocks_skip_runs_once_at_the_end_of_the_gap() {
    assert_eq!(
        times("30 2 * * *", "Europe/Berlin", "2026-03-28T00:00Z"),
        ["28 01:30", "29 01:00", "30 00:30"]
    );
    assert_eq!(
        times("0 0 * * *", "America/Havana", "2026-03-07T00:00Z"),
        ["07 05:00", "08 05:00", "09 04:00"]
    );
}

#[test]
fn a_time_that_comes_twice_runs_once() {
    assert_eq!(
        times("30 2 * * *", "Europe/Berlin", "2026-10-24T00:00Z"),
        ["24 00:30", "25 00:30", "26 01:30"]
    );
    assert_eq!(
        times("30 2 * * *", "Europe/Berlin", "2026-10-25T01:10Z")[0],
        "26 01:30"
    );
}

#[test]
fn an_interval_goes_by_the_time_that_really_passes() {
    assert_eq!(
        times("*/30 * * * *", "Europe/Berlin", "2026-10-25T00:10Z"),
        ["25 00:30", "25 01:00", "25 01:30"]
    );
    assert_eq!(
        times("0 * * * *", "Europe/Berlin", "2026-03-28T23:10Z"),
        ["29 00:00", "29 01:00", "29 02:00"]
    );
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Tenant(u8);

struct Job(Arc<Log>);

impl Job {
    fn tick(&self) {
        self.0.push("tick");
    }

    async fn listen(&self, _: CancellationToken) -> Result<(), &'static str> {
        if self.0.times("made").len() < 3 {
            Err("lost")
        } else {
            Ok(())
        }
    }
}

#[component(
    eager,
    exclusive,
    retry = Restart::at_most(1),
    every = (ms(1000), Job::tick),
    rebuilding_task = (Restart::at_most(1), Job::listen),
)]
fn job(log: Arc<Log>) -> Result<Job, &'static str> {
    log.push("made");
    if log.times("made").len() == 1 {
        Err("not up yet")
    } else {
        Ok(Job(log))
    }
}

#[component(per = Tenant)]
fn quota(tenant: Arc<Tenant>) -> u32 {
    u32::from(tenant.0) * 10
}

#[tokio::test(start_paused = true)]
async fn each_has_an_attribute_form() -> Result<(), Error> {
    let log = Log::new();
    let builder = Registry::builder()
        .value(log.clone())
        .register(Component::given::<Tenant>());
    let registry = builder
        .register(job::component())
        .register(quota::component())
        .build()?;
    registry.start().await?;
    sleep(2500).await;
    assert_eq!(
        (log.times("made"), log.times("tick")),
        (vec![0, 100, 200], vec![1100, 2100])
    );
    assert_eq!(
        *registry
            .open_request()?
            .with(Tenant(4))?
            .get::<u32>()
            .await?,
        40
    );
    registry.shutdown().await
}

struct Chime(Arc<tokio::sync::Notify>);

#[component(eager, cron = ("* * * * * *", "UTC", |chime: &Chime| chime.0.notify_one()))]
fn chime(heard: Arc<tokio::sync::Notify>) -> Chime {
    Chime(heard)
}

#[tokio::test]
async fn a_cron_task_runs_by_the_wall_clock() -> Result<(), Error> {
    let registry = Registry::builder()
        .value(tokio::sync::Notify::new())
        .register(chime::component())
        .build()?;
    registry.start().await?;
    registry
        .get::<tokio::sync::Notify>()
        .await?
        .notified()
        .await;
    assert!(registry.shutdown().await.is_ok());
    Ok(())
}

mod bad {
    use super::*;

    #[component(every = (ms(0), Job::tick), cron = ("61 * * * *", "UTC", Job::tick))]
    fn malformed(log: Arc<Log>) -> Job {
        Job(log)
    }

    #[component(cron = ("0 0 30 2 *", "UTC", Job::tick))]
    fn never(log: Arc<Log>) -> Job {
        Job(log)
    }

    #[component(cron = ("0 0 * * *", "Europe/Berlim", Job::tick))]
    fn nowhere(log: Arc<Log>) -> Job {
        Job(log)
    }
}

#[test]
fn a_bad_schedule_fails_the_build_with_its_fix() {
    let error = Registry::builder()
        .value(Log::new())
        .discover("features::schedules::bad")
        .build()
        .unwrap_err();
    let problems: Vec<_> = error.problems().iter().map(Problem::to_string).collect();
    let causes = [
        "is zero",
        "is not a cron expression",
        "never matches",
        "no time zone \"Europe/Berlim\"",
    ];
    assert_eq!(problems.len(), causes.len(), "{error:?}");
    assert!(
        problems
            .iter()
            .zip(causes)
            .all(|(it, cause)| it.contains(cause) && it.contains("help: ")),
        "{error:?}"
    );
}
