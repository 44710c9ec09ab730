//! `Component::scheduled`.

use std::time::SystemTime;

use super::*;
use crate::support::{FOREVER, ms};

/// A schedule named `sweep` on a request-scoped `tx`, whose runs take `millis`.
fn sweeping(log: &Log, schedule: Schedule, millis: u64) -> Builder {
    let run = move |log: Arc<Log>, _: Arc<Unit>| async move {
        log.push("run");
        sleep(millis).await;
        log.push("ran");
    };
    Registry::builder()
        .value(log.clone())
        .register(log.part("db").singleton())
        .register(log.part("tx").needs("db").request())
        .register(
            Component::scheduled(schedule, run)
                .name("sweep")
                .arg(1, "tx"),
        )
}

#[tokio::test(start_paused = true)]
async fn g44_runs_have_scopes_and_never_overlap() -> Result<(), Error> {
    let log = Log::new();
    let registry = started(sweeping(&log, Schedule::every(ms(100)), 150)).await;
    sleep(520).await;
    registry.shutdown().await?;
    assert_eq!(log.times("run"), [100, 300, 500]);
    assert_eq!(log.times("Succeeded tx"), [250, 450, 650]);
    assert_eq!(log.at("closing db"), 650);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g44_the_first_run_comes_once_whatever_is_restarted() -> Result<(), Error> {
    for first in [0, 30, 250] {
        let log = Log::new();
        let schedule = Schedule::every(ms(100)).first_after(ms(first));
        let registry = started(sweeping(&log, schedule, 0)).await;
        while log.now() < first + 210 {
            sleep(7).await;
            registry.restart("sweep").await?;
        }
        assert_eq!(log.times("run"), [first, first + 100, first + 200]);
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g44_a_run_finishes_through_a_change_and_the_times_carry_over() -> Result<(), Error> {
    for restarted in ["db", "sweep"] {
        let log = Log::new();
        let registry = started(sweeping(&log, Schedule::every(ms(100_000)), 60_000)).await;
        sleep(110_000).await;
        registry.restart(restarted).await?.finished().await?;
        assert_eq!(log.at("Succeeded tx"), 160_000);
        sleep(110_000).await;
        assert_eq!(log.times("run"), [100_000, 200_000]);
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g44_a_run_that_times_out_fails_and_the_next_still_comes() -> Result<(), Error> {
    let log = Log::new();
    let schedule = Schedule::every(ms(100)).timeout(ms(20));
    let registry = started(sweeping(&log, schedule, FOREVER)).await;
    sleep(250).await;
    assert_eq!(log.times("Failed tx"), [120, 220]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g44_no_run_begins_after_the_stop_signal() -> Result<(), Error> {
    let log = Log::new();
    let builder = sweeping(&log, Schedule::every(ms(100)), 0);
    let registry = started(builder.drain_delay(ms(500))).await;
    sleep(150).await;
    registry.shutdown().await?;
    assert_eq!(log.times("run"), [100]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g44_a_cron_run_is_given_its_time() -> Result<(), Error> {
    let (sender, mut times) = mpsc::unbounded_channel();
    let run = move |time: Arc<ScheduledTime>| std::future::ready(sender.send(time.planned));
    let hourly = Schedule::cron(Cron::new("0 * * * *", "UTC")?);
    let registry = started(Registry::builder().register(Component::scheduled(hourly, run))).await;
    let first = times.recv().await.unwrap();
    let unix = first.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    assert_eq!(unix.as_nanos() % ms(3_600_000).as_nanos(), 0);
    assert_eq!(times.recv().await, Some(first + ms(3_600_000)));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn times_too_far_off_never_come() -> Result<(), Error> {
    let never = std::time::Duration::MAX;
    for schedule in [
        Schedule::every(never),
        Schedule::every(ms(1)).first_after(never),
    ] {
        let log = Log::new();
        let registry = started(sweeping(&log, schedule.timeout(never), 0)).await;
        sleep(1000).await;
        assert!(registry.health().await.is_ready());
        assert!(log.all().is_empty());
        registry.shutdown().await?;
    }
    Ok(())
}
