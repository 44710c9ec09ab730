//! A schedule belongs to its component.

use super::*;

const HOUR: u64 = 60 * MINUTE;

/// Holds `db`, and has a run of this length each period. The period is that at the place of `db`'s run, or the last.
fn reports(log: &Log, periods: &'static [u64], length: u64) -> Component<()> {
    let log = log.clone();
    let provide = move |db: Arc<Unit>| {
        let log = log.clone();
        let period = periods[periods.len().min(db.run) - 1];
        let run = move |_| {
            log.push("run");
            let log = log.clone();
            sleep(length).map(move |()| log.push("ran"))
        };
        async move { Instance::new(()).every(ms(period), run) }
    };
    Component::eager(provide).name("reports")
}

#[tokio::test(start_paused = true)]
async fn g35_an_hourly_schedule_runs_each_hour_under_a_rotation_each_45_minutes()
-> Result<(), Error> {
    for is_exclusive in [false, true] {
        let log = Log::new();
        let reports = reports(&log, &[HOUR], 0);
        let reports = if is_exclusive {
            reports.exclusive()
        } else {
            reports
        };
        let registry = start(builder([log.part("db").singleton()]).register(reports)).await;
        for _ in 0..32 {
            sleep(45 * MINUTE).await;
            registry.restart("db").await?;
        }
        sleep(1).await;
        assert_eq!(
            log.times("run"),
            (1..=24).map(|hour| hour * HOUR).collect::<Vec<_>>()
        );
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g35_a_run_in_progress_finishes_and_the_next_does_not_overlap_it() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([log.part("db").singleton()]).register(reports(
        &log,
        &[40 * SECOND],
        MINUTE,
    )))
    .await;
    sleep(45 * SECOND).await;
    registry.restart("db").await?.finished().await?;
    sleep(30 * SECOND).await;
    assert_eq!(
        (log.times("run"), log.at("ran"), log.at("closing db")),
        (vec![40_000, 120_000], 100_000, 100_000)
    );
    drop(registry.shutdown().await);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g35_the_times_that_fall_in_a_change_are_run_once() -> Result<(), Error> {
    let log = Log::new();
    let db = log
        .part("db")
        .disposes(250, End::Well)
        .singleton()
        .exclusive();
    let registry = start(builder([db]).register(reports(&log, &[100], 0))).await;
    sleep(150).await;
    registry.restart("db").await?;
    sleep(150).await;
    assert_eq!(log.times("run"), [100, 400, 500]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g35_a_new_period_counts_from_the_last_time() -> Result<(), Error> {
    let log = Log::new();
    let registry =
        start(builder([log.part("db").singleton()]).register(reports(&log, &[100, 1000], 0))).await;
    sleep(150).await;
    registry.restart("db").await?;
    sleep(2000).await;
    assert_eq!(log.times("run"), [100, 1100, 2100]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_run_uses_what_it_gets_from_a_supplier_and_is_dropped_at_the_limit()
-> Result<(), Error> {
    for (length, disposed) in [(MINUTE, HOUR + MINUTE), (FOREVER, HOUR + 1 + 10 * MINUTE)] {
        let log = Log::new();
        let seen = log.clone();
        let provide = move |db: Supplier<Unit>| {
            let seen = seen.clone();
            let run = move |_| {
                let (seen, db) = (seen.clone(), db.clone());
                async move {
                    db.get().await?;
                    sleep(length).await;
                    seen.push(format!("saw {}", db.get().await?.run));
                    Ok::<_, Error>(())
                }
            };
            async { Instance::new(()).every(ms(HOUR), run) }
        };
        let registry =
            start(builder([log.part("db").eager()]).register(Component::eager(provide))).await;
        sleep(HOUR + 1).await;
        registry.restart("db").await?.finished().await?;
        assert_eq!(
            (log.at("closing db"), log.times("saw 1").len()),
            (disposed, usize::from(length == MINUTE))
        );
        registry.shutdown().await?;
    }
    Ok(())
}
