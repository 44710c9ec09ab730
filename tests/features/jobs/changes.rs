//! Jobs amid a change or a shutdown.

use super::*;
use crate::support::{FOREVER, ms};

#[tokio::test(start_paused = true)]
async fn g41_no_job_is_taken_after_the_stop_signal_and_those_in_progress_finish()
-> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let builder = broker.builder(broker.consumer(broker.jobs(2)));
    let registry = started(builder.drain_delay(ms(500))).await;
    broker.send(1, 3000, End::Well);
    sleep(10).await;
    registry.shutdown_handle().request();
    broker.send(2, 0, End::Well);
    registry.stopped().await?;
    assert_eq!(log.of("take"), ["1"]);
    assert_order(&log, &["Succeeded tx", "settle 1 Succeeded", "closing db"]);
    assert_order(&log, &["settle 1 Succeeded", "closing queue"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g41_a_stream_that_is_always_ready_gives_no_job_after_the_stop_signal() -> Result<(), Error>
{
    let log = Log::new();
    let source = async |log: Arc<Log>, shutdown: ShutdownHandle| {
        Ok::<_, BoxError>(stream::repeat_with(move || {
            log.push("take");
            shutdown.request();
            Ok::<_, BoxError>(0_u8)
        }))
    };
    let consumer = Component::consumer(source, Jobs::at_most(50), async |log: Arc<Log>| {
        log.push("run")
    });
    let registry = Registry::builder()
        .value(log.clone())
        .register(consumer)
        .build()?;
    drop(registry.start().await);
    registry.stopped().await?;
    assert_eq!(log.all(), ["take", "run"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g42_a_job_that_outlasts_the_shutdown_is_dropped_and_then_settled() {
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(2)).await;
    broker.send(1, FOREVER, End::Well);
    sleep(10).await;
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert_eq!(log.at("drop 1"), 10_010);
    assert_order(
        &log,
        &["drop 1", "Dropped tx", "settle 1 Dropped", "closing queue"],
    );
    assert_eq!(stats(&registry, "worker").dropped, 1);
}

#[tokio::test(start_paused = true)]
async fn g40_a_rotation_of_what_the_handler_uses_leaves_the_consumer_running() -> Result<(), Error>
{
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(2)).await;
    broker.send(1, 60_000, End::Well);
    sleep(10).await;
    let report = registry.restart("db").await?;
    broker.send(2, 5, End::Well);
    report.finished().await?;
    sleep(10).await;
    assert_eq!(log.at("finish 2 on db 2"), 15);
    assert_order(&log, &["open", "finish 1 on db 1", "closing db"]);
    assert_eq!(log.of("settle"), ["2 Succeeded", "1 Succeeded"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g41_a_rotation_of_the_source_lets_jobs_finish_and_keeps_the_limit() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(1)).await;
    broker.send(1, 60_000, End::Well);
    broker.send(2, 5, End::Well);
    sleep(10).await;
    registry.restart("queue").await?.finished().await?;
    sleep(10).await;
    assert_eq!(log.times("open"), [0, 60_001]);
    assert_order(
        &log,
        &["settle 1 Succeeded", "closing queue", "settle 2 Succeeded"],
    );
    assert_eq!(stats(&registry, "worker").succeeded, 2);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g42_at_the_retire_timeout_a_job_is_dropped_before_what_it_uses_goes() -> Result<(), Error>
{
    for (rotated, last) in [("db", "Dropped tx"), ("queue", "settle 1 Dropped")] {
        let log = Log::new();
        let broker = Broker::new(&log);
        let builder = broker.builder(broker.consumer(broker.jobs(1)));
        let registry = started(builder.retire_timeout(ms(30_000))).await;
        broker.send(1, FOREVER, End::Well);
        broker.send(2, 0, End::Well);
        sleep(10).await;
        registry.restart(rotated).await?;
        sleep(31_000).await;
        assert!((30_010..=30_110).contains(&log.at("drop 1")));
        assert_order(&log, &["drop 1", last, &format!("closing {rotated}")]);
        assert_eq!(log.of("settle"), ["1 Dropped", "2 Succeeded"]);
        assert!(registry.health().await.is_ready());
        drop(registry.shutdown().await);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_stopped_consumer_finishes_its_jobs_and_a_restart_resumes_it() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(2)).await;
    broker.send(1, 100, End::Well);
    sleep(10).await;
    registry.stop("worker").await?;
    assert_eq!(log.of("settle"), ["1 Succeeded"]);
    broker.send(2, 0, End::Well);
    sleep(899).await;
    registry.restart("worker").await?;
    sleep(10).await;
    assert_eq!(log.at("take 2"), 1000);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn jobs_wait_for_an_exclusive_component_and_none_fails() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let db = log.part("db").builds(50, End::Well).singleton().exclusive();
    let builder = broker.builder(broker.consumer(broker.jobs(3)));
    let registry = started(builder.replace("db", db)).await;
    (1..=20).for_each(|id| broker.send(id, 20 + u64::from(id), End::Well));
    sleep(100).await;
    registry.restart("db").await?;
    sleep(1000).await;
    assert_eq!(
        stats(&registry, "worker").to_string(),
        "0 in progress, 20 succeeded, 0 failed"
    );
    assert_eq!(log.times("finish 20 on db 2").len(), 1);
    registry.shutdown().await
}
