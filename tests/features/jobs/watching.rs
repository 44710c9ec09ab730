//! Jobs in listings, troubles and metrics.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::SystemTime,
};

use metrics_exporter_prometheus::PrometheusBuilder;

use super::*;
use crate::support::ms;

/// Runs every 100 ms, in either way of writing a schedule. Its runs take and end as `script` says.
fn scripted(is_attached: bool, script: &'static [(u64, End)]) -> Component {
    let count = Arc::new(AtomicUsize::new(0));
    let run = move || {
        let step = script.get(count.fetch_add(1, Relaxed)).copied();
        let (millis, end) = step.unwrap_or((0, End::Well));
        async move {
            sleep(millis).await;
            match end {
                End::Well => Ok(()),
                End::Error => Err("the sweep broke"),
                End::Panic => panic!("the sweep blew up"),
            }
        }
    };
    if !is_attached {
        return Component::scheduled(Schedule::every(ms(100)), run).name("sweep");
    }
    let provide = move || {
        let run = run.clone();
        async { Instance::new(()).every(ms(100), move |_| run()) }
    };
    Component::eager(provide).name("sweep").erase()
}

#[tokio::test(start_paused = true)]
async fn g44_a_failed_run_is_a_trouble_until_one_succeeds() -> Result<(), Error> {
    for is_attached in [false, true] {
        let sweep = scripted(is_attached, &[(0, End::Error), (0, End::Panic)]);
        let registry = started(Registry::builder().register(sweep.critical())).await;
        sleep(110).await;
        let health = registry.health().await;
        assert_eq!(health.to_string(), "running\nsweep: its last run failed\n");
        assert!(format!("{:?}", health.troubles[0].error).contains("the sweep broke"));
        assert_eq!(health.is_ready(), is_attached);
        registry.restart("sweep").await?;
        for expected in [
            &[TroubleKind::RunFailed][..],
            &[TroubleKind::RunFailed],
            &[],
        ] {
            sleep(80).await;
            assert_eq!(troubles(&registry).await, expected);
        }
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g44_a_run_is_a_trouble_while_it_outlasts_its_period() -> Result<(), Error> {
    for is_attached in [false, true] {
        let sweep = scripted(is_attached, &[(250, End::Well)]);
        let registry = started(Registry::builder().register(sweep)).await;
        for (millis, expected) in [(199, &[][..]), (2, &[TroubleKind::Overrun]), (150, &[])] {
            sleep(millis).await;
            assert_eq!(troubles(&registry).await, expected);
        }
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_stopped_schedule_has_no_trouble_and_no_next_run() -> Result<(), Error> {
    let registry = started(Registry::builder().register(scripted(false, &[(0, End::Error)]))).await;
    sleep(110).await;
    registry.stop("sweep").await?;
    assert_eq!(troubles(&registry).await, []);
    let stats = stats(&registry, "sweep");
    assert_eq!((stats.failed, stats.next_run), (1, None));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn the_failed_runs_of_keys_are_one_trouble() -> Result<(), Error> {
    let provide = async || Instance::new(()).every(ms(100), async |_| Err("broke"));
    let builder = Registry::builder()
        .register(Component::given::<u8>())
        .register(Component::singleton(provide).name("cache").per::<u8>());
    let registry = started(builder).await;
    for key in [1_u8, 2] {
        let scope = registry.open_request()?.with(key)?;
        scope.get::<()>().await?;
        scope.close().await?;
    }
    sleep(110).await;
    assert_eq!(
        registry.health().await.to_string(),
        "running\ncache: failing for 2 key(s)\n"
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn listings_and_metrics_show_jobs() -> Result<(), Error> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let broker = Broker::new(&Log::new());
    let builder = broker.builder(broker.consumer(broker.jobs(3)));
    let registry = started(builder.metrics()).await;
    for (id, millis, end) in [
        (1, 30, End::Well),
        (2, 10, End::Error),
        (3, 500, End::Well),
        (4, 500, End::Well),
    ] {
        broker.send(id, millis, end);
    }
    sleep(100).await;
    let stats = stats(&registry, "worker");
    assert_eq!(stats.in_progress, [ms(100), ms(89)]);
    assert_eq!((stats.total_time, stats.longest_time), (ms(40), ms(30)));
    let last = stats.last.unwrap();
    assert_eq!((last.duration, last.outcome), (ms(30), Outcome::Succeeded));
    let listing = registry.components().to_string();
    assert!(
        listing.contains("active; 2 in progress, 1 succeeded, 1 failed; the last began"),
        "{listing}"
    );
    let text = recorder.handle().render();
    for line in [
        r#"init_jobs_in_progress{component="worker"} 2"#,
        r#"init_jobs_total{component="worker",outcome="succeeded"} 1"#,
        r#"init_jobs_total{component="worker",outcome="failed"} 1"#,
        r#"init_jobs_total{component="worker",outcome="dropped"} 0"#,
        r#"init_job_seconds_count{component="worker"} 2"#,
        r#"init_settle_failures_total{component="worker"} 0"#,
    ] {
        assert!(text.lines().any(|it| it == line), "no {line} in {text}");
    }
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn listings_and_metrics_show_the_last_and_the_next_run() -> Result<(), Error> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let hour = ms(3_600_000);
    let schedule = Schedule::every(hour).first_after(ms(0));
    let sweep = Component::scheduled(schedule, async || ()).name("sweep");
    let before = SystemTime::now();
    let registry = started(Registry::builder().register(sweep).metrics()).await;
    sleep(1).await;
    let meanwhile = before..=SystemTime::now();
    let stats = stats(&registry, "sweep");
    let (last, next) = (stats.last.unwrap().began, stats.next_run.unwrap());
    assert!(meanwhile.contains(&last) && meanwhile.contains(&(next - hour)));
    let text = recorder.handle().render();
    for (which, time) in [("last", last), ("next", next)] {
        let unix = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs_f64();
        let line = format!(r#"init_{which}_run_timestamp_seconds{{component="sweep"}} {unix}"#);
        assert!(text.contains(&line), "no {line} in {text}");
    }
    registry.shutdown().await
}
