//! Use keeps an instance alive, and nothing else does.

use super::*;

#[tokio::test(start_paused = true)]
async fn g24_a_request_of_minutes_commits_on_the_pool_that_it_began_with() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("db").eager(),
        log.part("tx").needs("db").request(),
    ]))
    .await;
    let scope = user_of(&registry, "tx").await;
    let report = registry.restart("db").await?;
    assert!(scope.replaced().is_cancelled());
    sleep(9 * MINUTE).await;
    scope.close().await?;
    report.finished().await?;
    assert_eq!(
        (log.at("Succeeded tx"), log.at("closing db")),
        (9 * MINUTE, 9 * MINUTE)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_request_that_used_nothing_replaced_moves_on_and_is_not_waited_for()
-> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("db").drains(0).eager(),
        log.part("other").eager(),
    ]))
    .await;
    let stream = user_of(&registry, "other").await;
    registry.restart("db").await?.finished().await?;
    assert_eq!((run_in(&stream, "db").await?, log.now()), (2, 0));
    assert!(!stream.replaced().is_cancelled());
    stream.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_user_keeps_its_whole_generation_through_related_changes() -> Result<(), Error> {
    let log = Log::new();
    let held = |name| log.part(name).needs("base").eager();
    let registry = start(builder([
        log.part("base").singleton(),
        held("a"),
        held("b").tag("second"),
        log.part("c").eager().tag("second"),
    ]))
    .await;
    let stream = user_of(&registry, "a").await;
    registry.restart("base").await?;
    let second = registry.restart("second").await?;
    assert_eq!(
        (run_in(&stream, "b").await?, run_in(&stream, "c").await?),
        (1, 1)
    );
    sleep(1).await;
    // The second `b` was never in its generation.
    assert_eq!(log.of("down"), ["b"]);
    stream.close().await?;
    second.finished().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_unrelated_changes_retire_side_by_side() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("a").eager(),
        log.part("b").eager(),
        log.part("lock").eager().exclusive(),
    ]))
    .await;
    let stream = user_of(&registry, "a").await;
    let first = registry.restart("a").await?;
    registry.restart("b").await?.finished().await?;
    registry.restart("lock").await?.finished().await?;
    let seen = [
        run_in(&stream, "a").await?,
        run_in(&stream, "b").await?,
        run_in(&stream, "lock").await?,
    ];
    assert_eq!((seen, log.now()), ([1, 2, 2], 0));

    // It is a user of the second `b` now.
    let third = registry.restart("b").await?;
    sleep(SECOND).await;
    assert_eq!(
        (run_in(&stream, "b").await?, log.times("down b").len()),
        (2, 1)
    );
    stream.close().await?;
    first.finished().await.and(third.finished().await)?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_an_old_holder_keeps_alive_what_a_later_change_replaces() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("db").singleton(),
        log.part("api").needs("db").disposes(50, End::Well).eager(),
    ]))
    .await;
    registry.restart("api").await?;
    registry
        .restart_with("api", log.part("plain").eager())
        .await?;
    registry.restart("db").await?.finished().await?;
    assert_eq!(log.at("closing db"), 50);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_at_the_retire_timeout_the_work_ends_before_the_instance_and_a_warning_names_both()
-> Result<(), Error> {
    let log = Log::new();
    let (logged, _guard) = capture_tracing();
    let registry = start(builder([
        log.part("db").eager(),
        log.part("tx").needs("db").request(),
    ]))
    .await;
    let scope = user_of(&registry, "tx").await;
    let report = registry.restart("db").await?;
    scope.cut().await;
    log.push("cut");
    report.finished().await?;
    assert_eq!(
        (log.at("cut"), log.of("Dropped"), log.of("down")),
        (
            10 * MINUTE,
            vec!["tx".into()],
            vec!["tx".into(), "db".into()]
        )
    );
    assert!(
        logged().contains("the replaced `db` after 600s; `retire_timeout`"),
        "{}",
        logged()
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_retire_timeout_that_is_set_wins_over_a_dispose_timeout() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(
        builder([log.part("db").eager()])
            .retire_timeout(ms(5000))
            .dispose_timeout(ms(10)),
    )
    .await;
    let _scope = user_of(&registry, "db").await;
    registry.restart("db").await?.finished().await?;
    assert_eq!(log.now(), 5000);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_guard_keeps_the_singletons_of_a_scope_that_has_closed() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("db").eager(),
        log.part("tx").needs("db").request(),
    ]))
    .await;
    let scope = user_of(&registry, "tx").await;
    let connection = scope.keep_in_use();
    scope.close().await?;
    let report = registry.restart("db").await?;
    sleep(MINUTE).await;
    assert!(scope.replaced().is_cancelled());
    drop(connection);
    report.finished().await?;
    assert_eq!((log.at("down tx"), log.at("down db")), (0, MINUTE));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_health_check_keeps_its_instance_through_a_change_and_the_shutdown()
-> Result<(), Error> {
    let log = Log::new();
    let checked =
        async |db: Arc<Unit>| Instance::new(db.run).with_health_check(async |_| sleep(500).await);
    let registry =
        start(builder([log.part("db").singleton()]).register(Component::eager(checked))).await;
    let (health, report) = tokio::join!(registry.health(), registry.restart("db"));
    report?.finished().await?;
    assert!(health.is_ready());
    tokio::join!(registry.health(), registry.shutdown()).1?;
    assert_eq!(log.times("closing db"), [500, 1000]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g26_an_exclusive_restart_cuts_only_the_users_of_what_stops_and_hurries_its_old_holders()
-> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([
        log.part("lock").singleton().exclusive(),
        log.part("db").singleton(),
        log.part("api").needs("db").needs("lock").eager(),
    ]))
    .await;
    let of_db = user_of(&registry, "db").await;
    let of_api = user_of(&registry, "api").await;
    registry.restart("db").await?;
    registry.restart("lock").await?;
    assert_eq!(
        (log.now(), log.of("down")),
        (10 * SECOND, ["api", "api", "lock"].map(String::from).into())
    );
    assert_eq!(
        of_api.close().await.unwrap_err().kind(),
        ErrorKind::ScopeClosed
    );
    assert_eq!(
        (run_in(&of_db, "db").await?, run_in(&of_db, "api").await?),
        (1, 3)
    );
    of_db.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g26_a_request_that_asks_to_stop_what_it_uses_is_answered_at_once() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([log.part("lock").eager().exclusive()])).await;
    let scope = user_of(&registry, "lock").await;
    let asked = scope.select("lock").restart(Selector::new()).await;
    assert_eq!(asked.unwrap_err().kind(), ErrorKind::Changing);
    scope.close().await?;
    sleep(1).await;
    assert_eq!(unit(&registry, "lock").await?.run, 2);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g29_a_shutdown_waits_for_the_users_of_old_instances_only_up_to_the_dispose_timeout()
-> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([log.part("db").eager()])).await;
    let _stream = user_of(&registry, "db").await;
    registry.restart("db").await?;
    registry.shutdown().await?;
    assert_eq!(log.times("down db"), [10 * SECOND; 2]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g29_a_stop_signal_amid_an_exclusive_restart_leaves_a_generation_for_the_drain_delay()
-> Result<(), Error> {
    let log = Log::new();
    let lock = log.part("lock").builds(100, End::Well).eager().exclusive();
    let registry = start(builder([lock]).drain_delay(ms(5000))).await;
    let signal = sleep(50).map(|()| registry.shutdown_handle().request());
    tokio::join!(registry.restart("lock"), signal).0?;
    sleep(SECOND).await;
    assert_eq!(run_in(&registry.open_request()?, "lock").await?, 2);
    registry.stopped().await
}

#[test]
fn g29_lookups_end_though_the_runtime_ended_amid_an_exclusive_restart() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    let registry = runtime().block_on(async {
        let registry = start(builder([Log::new()
            .part("lock")
            .builds(100, End::Well)
            .eager()
            .exclusive()]))
        .await;
        tokio::time::timeout(ms(50), registry.restart("lock"))
            .await
            .unwrap_err();
        registry
    });
    let found = runtime()
        .block_on(async { tokio::time::timeout(ms(FOREVER), unit(&registry, "lock")).await });
    assert_eq!(found.unwrap().unwrap_err().kind(), ErrorKind::ShuttingDown);
}
