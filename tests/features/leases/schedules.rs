//! Schedules and consumers on one replica.

use std::time::UNIX_EPOCH;

use futures_util::stream;
use init_async::{Cron, Jobs, Schedule, ScheduledTime};

use super::*;
use crate::support::{FOREVER, ms};

const HOUR: u64 = 3_600_000;

impl Cluster {
    /// Each run logs `run` and the holding's number, and takes `takes` ms.
    fn scheduled(&self, schedule: Schedule, takes: u64) -> Component {
        let log = self.log.clone();
        let run = move |time: Arc<ScheduledTime>| {
            let log = log.clone();
            async move {
                log.push("run");
                log.push(format!("under {}", Holding::current()?.number()));
                log.push(format!(
                    "for {}",
                    time.planned.duration_since(UNIX_EPOCH)?.as_secs()
                ));
                sleep(takes).await;
                log.push("done");
                Ok::<_, BoxError>(())
            }
        };
        Component::scheduled(schedule, run)
            .name("work")
            .on_one_replica()
    }

    fn hours_of(&self, event: &str) -> Vec<u64> {
        self.log.times(event).iter().map(|it| it / HOUR).collect()
    }

    /// Each replica starts before the last one stops.
    async fn redeploy(&self, times: usize, hours: u64, work: impl Fn() -> Component) -> Test {
        let mut replica = self.start(work()).await?;
        for _ in 0..times {
            sleep(hours * HOUR).await;
            let old = std::mem::replace(&mut replica, self.start(work()).await?);
            old.registry.shutdown().await?;
        }
        Ok(replica.registry.shutdown().await?)
    }

    async fn write_note(&self, note: &str) -> Test {
        self.store.acquire("work", "earlier").await?;
        self.store.renew("work", "earlier", Some(note)).await?;
        self.store.release("work", "earlier").await
    }
}

fn daily() -> Schedule {
    Schedule::every(ms(24 * HOUR))
}

#[tokio::test(start_paused = true)]
async fn g48_a_daily_job_runs_daily_though_no_replica_lasts_for_a_day() -> Test {
    let cases = [
        (daily(), [24, 48, 72]),
        (daily().first_after(ms(30 * HOUR)), [30, 54, 78]),
        (daily().first_after(ms(9 * HOUR)), [9, 33, 57]),
    ];
    for (schedule, hours) in cases {
        let cluster = Cluster::with_term(ms(HOUR));
        cluster
            .redeploy(4, 20, || cluster.scheduled(schedule.clone(), 0))
            .await?;
        assert_eq!(cluster.hours_of("run"), hours);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_each_schedule_of_an_instance_has_its_own_time() -> Test {
    let cluster = Cluster::with_term(ms(HOUR));
    let work = || {
        let log = cluster.log.clone();
        let provider = move || {
            let push = |event: &'static str| {
                let log = log.clone();
                move |_| {
                    log.push(event);
                    std::future::ready(())
                }
            };
            let instance = Instance::new(Worker).every(ms(24 * HOUR), push("daily"));
            std::future::ready(instance.every(ms(33 * HOUR), push("rarer")))
        };
        Component::eager(provider).on_one_replica().erase()
    };
    cluster.redeploy(4, 20, work).await?;
    assert_eq!(cluster.hours_of("daily"), [24, 48, 72]);
    assert_eq!(cluster.hours_of("rarer"), [33, 66]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_the_times_that_nobody_was_there_for_make_one_run() -> Test {
    let cluster = Cluster::with_term(ms(HOUR));
    let work = || cluster.scheduled(daily(), 0);
    cluster.redeploy(1, 1, work).await?;
    sleep(99 * HOUR).await;
    cluster.redeploy(5, 5, work).await?;
    assert_eq!(cluster.hours_of("run"), [100, 120]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_a_run_that_is_cut_off_is_dropped_in_time_and_not_repeated() -> Test {
    let cluster = Cluster::new();
    let minutely = Schedule::every(ms(60_000));
    let a = cluster
        .start(cluster.scheduled(minutely.clone(), 14_000))
        .await?;
    let _b = cluster.start(cluster.scheduled(minutely, 0)).await?;
    sleep(60_000).await;
    a.set_line(Line::Silent);
    sleep(70_000).await;
    assert_eq!(cluster.log.times("run"), [60_000, 120_000]);
    assert_eq!(cluster.log.of("under"), ["1", "2"]);
    assert_eq!(cluster.log.times("done"), [120_000]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_a_time_that_cannot_be_stored_is_left_to_the_next_holder() -> Test {
    let cluster = Cluster::new();
    let minutely = Schedule::every(ms(60_000));
    let a = cluster
        .start(cluster.scheduled(minutely.clone(), 0))
        .await?;
    let _b = cluster.start(cluster.scheduled(minutely, 0)).await?;
    sleep(59_000).await;
    a.set_line(Line::Refusing);
    sleep(70_000).await;
    assert_eq!(cluster.log.times("run"), [72_001, 120_000]);
    assert_eq!(cluster.log.of("under"), ["2", "2"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_changes_neither_repeat_a_time_nor_lose_one() -> Test {
    let cluster = Cluster::new();
    let schedule = Schedule::every(ms(60_000)).first_after(Duration::ZERO);
    let a = cluster
        .start(cluster.scheduled(schedule.clone(), 20_000))
        .await?;
    let b = cluster.start(cluster.scheduled(schedule, 20_000)).await?;
    for _ in 0..30 {
        sleep(7_000).await;
        a.registry.restart("work").await?;
        b.registry.restart("store").await?;
    }
    assert_eq!(cluster.log.times("run"), [0, 60_000, 120_000, 180_000]);
    assert_eq!(cluster.log.times("done").len(), 4);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g48_the_note_as_it_was_first_stored_is_read() -> Test {
    let midnight = Schedule::cron(Cron::new("0 0 * * *", "UTC")?);
    let cases = [
        (daily(), "0=1700000000.250000000", Some("1700086400")),
        (
            daily(),
            "1=5.000000000 0@1700000000.000000000",
            Some("1700000000"),
        ),
        (midnight, "0=1700000000.250000000", Some("1700006400")),
        (daily(), "0=99999999999999999999.0 nonsense", None),
    ];
    for (schedule, note, planned) in cases {
        let cluster = Cluster::new();
        cluster.write_note(note).await?;
        // The second replica finds nothing left to make up for.
        for _ in 0..2 {
            let replica = cluster
                .start(cluster.scheduled(schedule.clone(), 0))
                .await?;
            replica.registry.shutdown().await?;
        }
        assert_eq!(cluster.log.of("for"), Vec::from_iter(planned));
    }
    Ok(())
}

fn consumer(log: &Log, replica: &'static str, takes: u64) -> Component {
    let opened = log.clone();
    let source = move || {
        opened.push(format!("open {replica}"));
        async { Ok::<_, BoxError>(stream::repeat_with(|| Ok::<_, BoxError>(Worker))) }
    };
    let log = log.clone();
    let handle = move |_: Arc<Worker>| {
        let log = log.clone();
        async move {
            let work = format!("{replica}{}", Holding::current()?.number());
            log.push(format!("begin {work}"));
            let _ending = Ending(log.clone(), format!("end {work}"));
            sleep(takes).await;
            log.push(format!("write {work}"));
            Ok::<_, BoxError>(())
        }
    };
    Component::consumer(source, Jobs::at_most(1), handle)
        .name("work")
        .on_one_replica()
}

#[tokio::test(start_paused = true)]
async fn g46_a_consumer_opens_its_source_only_as_the_holder_and_its_jobs_end_with_the_lease() -> Test
{
    let cluster = Cluster::new();
    let a = cluster.start(consumer(&cluster.log, "a", FOREVER)).await?;
    let _b = cluster.start(consumer(&cluster.log, "b", FOREVER)).await?;
    a.set_line(Line::Refusing);
    sleep(60_000).await;
    assert_eq!(
        cluster.log.all(),
        ["open a", "begin a1", "end a1", "open b", "begin b2"]
    );
    assert_eq!(cluster.log.at("end a1"), 13_500);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g47_a_job_that_wakes_past_its_term_is_not_polled_again() -> Test {
    let cluster = Cluster::new();
    let _a = cluster.start(consumer(&cluster.log, "a", 1_000)).await?;
    tokio::time::advance(TERM).await;
    sleep(2_500).await;
    assert_eq!(cluster.log.of("write"), ["a2"]);
    Ok(())
}
