//! Providers that are tried again, tasks that restart their component, and periodic work.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_provider_is_tried_again_with_the_same_arguments_and_each_failure_is_logged()
-> Result<(), Error> {
    let (log, (logged, _guard)) = (Log::new(), capture_tracing());
    let db = log
        .part("db")
        .needs("url")
        .fails_in_runs(1..=3)
        .eager()
        .retry(Restart::at_most(3));
    let registry = registry([log.part("url").service(), db]);
    registry.start().await?;
    assert_eq!(
        (log.times("begin db"), log.times("up url").len()),
        (vec![0, 100, 300, 700], 1)
    );
    assert_eq!(
        (
            logged().matches("db broke").count(),
            registry.health().await.troubles.len()
        ),
        (3, 0)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn the_timeout_is_for_each_try_and_the_last_failure_is_returned() {
    let log = Log::new();
    let db = log
        .part("db")
        .builds(FOREVER, End::Well)
        .eager()
        .activation_timeout(ms(500))
        .retry(Restart::at_most(1));
    let error = registry([db]).start().await.unwrap_err();
    assert_eq!(
        (error.kind(), log.times("begin db"), log.now()),
        (ErrorKind::Timeout, vec![0, 600], 1100)
    );
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_the_pause_at_once() {
    let (log, patient) = (
        Log::new(),
        Restart::at_most(9).backoff(ms(FOREVER), ms(FOREVER)),
    );
    let registry = registry([log.part("db").builds(0, End::Panic).eager().retry(patient)]);
    let stop = async {
        sleep(5).await;
        assert_eq!(
            registry.health().await.to_string(),
            "starting\ndb: failed to activate\n"
        );
        registry.shutdown().await
    };
    let (started, stopped) = tokio::join!(registry.start(), stop);
    assert_eq!(
        (started.unwrap_err().kind(), stopped.is_ok(), log.now()),
        (ErrorKind::ShuttingDown, true, 5)
    );
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_the_pauses_over_their_second_half() -> Result<(), Error> {
    let (log, restart) = (
        Log::new(),
        Restart::at_most(50).backoff(ms(1000), ms(1000)).jitter(),
    );
    let registry = registry([log.part("db").fails_in_runs(1..=50).eager().retry(restart)]);
    registry.start().await?;
    let pauses: std::collections::BTreeSet<_> = log
        .times("begin db")
        .windows(2)
        .map(|two| two[1] - two[0])
        .collect();
    assert!(
        pauses.len() > 10 && pauses.iter().all(|pause| (500..=1000).contains(pause)),
        "{pauses:?}"
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_task_restarts_its_component_and_holders_until_its_budget_runs_out() {
    let log = Log::new();
    let connection = async |socket: Arc<Unit>| {
        Instance::from_arc(socket).with_rebuilding_task(Restart::at_most(2), async |_, _| {
            sleep(10).await;
            Err("connection lost")
        })
    };
    let connection = Component::singleton(connection)
        .name("connection")
        .arg(0, "socket");
    let registry = registry([
        log.part("socket").service(),
        connection,
        log.part("api").needs("connection").eager(),
    ]);
    registry.start().await.unwrap();
    let error = registry.stopped().await.unwrap_err();
    assert!(
        format!("{error:?}").contains("connection lost"),
        "{error:?}"
    );
    assert_eq!(
        (error.kind(), log.times("up api"), log.now()),
        (ErrorKind::Task, vec![0, 110, 320], 330)
    );
    assert_eq!(log.of("down").len(), 6);
}

/// Its runs take these times, and then none. The second fails and the third panics.
fn ticker(log: &Log, lengths: &'static [u64]) -> Component<()> {
    let log = log.clone();
    Component::eager(move || {
        let (log, mut runs) = (log.clone(), 0..);
        let run = move |_| {
            let (log, run) = (log.clone(), runs.next().unwrap());
            async move {
                log.push("run");
                sleep(lengths.get(run).copied().unwrap_or(0)).await;
                assert_ne!(run, 2, "planted");
                if run == 1 { Err("planted") } else { Ok(()) }
            }
        };
        async { Instance::new(()).every(ms(100), run) }
    })
}

#[tokio::test(start_paused = true)]
async fn periodic_runs_never_overlap_or_catch_up_and_a_failed_one_is_logged_and_counted()
-> Result<(), Error> {
    let (log, (logged, _guard)) = (Log::new(), capture_tracing());
    let counted = log.clone();
    let count = move |event: &Event<'_>| {
        if matches!(event, Event::RunFailed { .. }) {
            counted.push("failed");
        }
    };
    let registry = Registry::builder()
        .register(ticker(&log, &[250]))
        .observe(count)
        .build()?;
    registry.start().await?;
    sleep(650).await;
    assert_eq!(
        (log.times("run"), log.times("failed")),
        (vec![100, 400, 500, 600], vec![400, 500])
    );
    assert_eq!(
        logged().matches("a periodic run of").count(),
        2,
        "{}",
        logged()
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_stop_waits_for_the_run_in_progress_and_begins_no_other() -> Result<(), Error> {
    let log = Log::new();
    let registry = Registry::builder().register(ticker(&log, &[500])).build()?;
    registry.start().await?;
    sleep(150).await;
    registry.shutdown().await?;
    assert_eq!((log.times("run"), log.now()), (vec![100], 600));
    Ok(())
}
