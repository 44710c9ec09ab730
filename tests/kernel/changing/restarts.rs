//! Restarting and stopping components while the registry runs.

use std::sync::Arc;

use futures_util::FutureExt;
use init_async::*;

use crate::support::*;

fn names(tags: &[Tag]) -> Vec<&str> {
    tags.iter().map(Tag::as_str).collect()
}

async fn run_in(scope: &RequestScope, name: &'static str) -> Result<usize, Error> {
    Ok(scope.select(name).get::<Unit>().await?.run)
}

async fn started<const N: usize>(components: [Component<Unit>; N]) -> Registry {
    let registry = builder(components)
        .dispose_timeout(ms(1000))
        .build()
        .unwrap();
    registry.start().await.unwrap();
    registry
}

#[tokio::test(start_paused = true)]
async fn g21_a_restart_rebuilds_the_matches_and_their_active_holders_and_nothing_else()
-> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("settings").singleton(),
        log.part("db").needs("settings").singleton(),
        log.part("repo").needs("db").service(),
        log.part("api").needs("repo").eager(),
        log.part("idle").needs("db").singleton(),
        log.part("lazy").lazy("db").with_lookup().eager(),
    ])
    .await;
    let report = registry.restart("db").await?;
    report.finished().await?;
    assert_eq!(report.to_string(), "generation 2; restarted `db`, `api`");
    assert_eq!(log.of("down"), ["api", "repo", "db"]);
    assert_eq!(
        (log.times("up settings").len(), log.times("up idle").len()),
        (1, 0)
    );

    let lazy = unit(&registry, "lazy").await?;
    let by_lookup = lazy
        .lookup
        .as_ref()
        .unwrap()
        .select("db")
        .get::<Unit>()
        .await?;
    assert_eq!(
        (lazy.run, lazy.suppliers[0].get().await?.run, by_lookup.run),
        (1, 2, 2)
    );
    assert_eq!(unit(&registry, "idle").await?.held[0].run, 2);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g21_a_finished_action_stays_unless_it_is_named() -> Result<(), Error> {
    let log = Log::new();
    let migrate = {
        let log = log.clone();
        move |db: Arc<Unit>| {
            log.push(format!("migrate {}", db.run));
            async {}
        }
    };
    let migrate = Component::action(migrate).name("migrate").arg(0, "db");
    let api = log.part("api").eager().after("migrate");
    let registry = builder([log.part("db").singleton(), api])
        .register(migrate)
        .build()?;
    registry.start().await?;
    registry.restart("db").await?.finished().await?;
    assert_eq!(
        (log.of("migrate"), log.of("down")),
        (vec!["1".into()], vec!["db".into()])
    );
    registry.restart("migrate").await?;
    assert_eq!(log.of("migrate"), ["1", "2"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g21_an_active_singleton_is_replaced_by_the_same_road() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("db").singleton(),
        log.part("api").needs("db").eager(),
    ])
    .await;
    let refused = registry
        .replace("db", log.part("other").singleton())
        .unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::AlreadyActive);
    let invalid = registry
        .restart_with("db", log.part("other").needs("nothing").singleton())
        .await
        .unwrap_err();
    assert_eq!(
        (invalid.kind(), log.of("down").len()),
        (ErrorKind::Missing, 0)
    );

    let new = log.part("other").singleton();
    registry.restart_with("db", new).await?.finished().await?;
    assert_eq!(unit(&registry, "api").await?.held[0].name, "other");
    assert_eq!(log.of("down"), ["api", "db"]);
    assert_eq!(
        registry.restart("bd").await.unwrap_err().kind(),
        ErrorKind::Missing
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g22_the_new_instances_are_built_concurrently_while_the_old_serve() -> Result<(), Error> {
    let log = Log::new();
    let slow = |name| log.part(name).builds(50, End::Well).eager().tag("slow");
    let registry = started([slow("a"), slow("b")]).await;
    let meanwhile = async {
        sleep(25).await;
        unit(&registry, "a").now_or_never().map(|a| a.unwrap().run)
    };
    let (report, served) = tokio::join!(registry.restart("slow"), meanwhile);
    assert_eq!(
        (names(&report?.restarted), served, log.now()),
        (vec!["a", "b"], Some(1), 100)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g22_a_failure_disposes_the_new_instances_and_changes_nothing() -> Result<(), Error> {
    let log = Log::new();
    let api = log.part("api").needs("db").fails_in_runs([2]).eager();
    let registry = started([log.part("db").drains(0).singleton(), api]).await;
    let error = registry.restart("db").await.unwrap_err();
    assert_eq!(
        (error.kind(), path(&error)),
        (ErrorKind::Provider, vec!["api"])
    );
    assert_eq!(
        (log.of("Failed"), log.of("drop"), log.of("told").len()),
        (vec!["db".into()], vec!["db".into()], 0)
    );
    assert_eq!(
        (
            unit(&registry, "db").await?.run,
            registry.components().generation
        ),
        (1, 1)
    );
    assert!(registry.health().await.is_ready());

    assert_eq!(registry.restart("db").await?.generation, 2);
    assert_eq!(unit(&registry, "db").await?.run, 3);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g23_a_request_or_a_task_may_restart_what_it_uses() -> Result<(), Error> {
    let log = Log::new();
    let (reports, mut reported) = tokio::sync::mpsc::unbounded_channel();
    let worker = move |db: Arc<Unit>, lookup: Lookup| {
        let reports = reports.clone();
        async move {
            Instance::new(()).with_task(async move |_, _| {
                if db.run == 1 {
                    reports.send(lookup.restart("db").await?).unwrap();
                }
                Ok::<_, Error>(())
            })
        }
    };
    let registry = builder([log.part("db").singleton()])
        .register(Component::eager(worker))
        .build()?;
    registry.start().await?;
    reported.recv().await.unwrap().finished().await?;

    let scope = registry.open_request()?;
    assert_eq!(run_in(&scope, "db").await?, 2);
    let report = scope.select(Selector::new()).restart("db").await?;
    assert_eq!((unit(&registry, "db").await?.run, log.now()), (3, 0));
    assert!(report.finished().now_or_never().is_none());
    scope.close().await?;
    report.finished().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g23_no_lookup_finds_a_mixture() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("db").eager(),
        log.part("api").needs("db").builds(50, End::Well).eager(),
    ])
    .await;
    let watch = async {
        for _ in 0..20 {
            let both = registry.all::<Unit>().now_or_never().unwrap().unwrap();
            assert!(Arc::ptr_eq(&both[0], &both[1].held[0]));
            log.push(format!("saw {}", both[0].run));
            sleep(7).await;
        }
    };
    tokio::join!(registry.restart("db"), watch).0?;
    assert_eq!(
        (log.times("saw 1").len(), log.times("saw 2").len()),
        (8, 12)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_a_request_keeps_its_generation_and_the_old_instances_wait_for_it() -> Result<(), Error>
{
    let log = Log::new();
    let registry = started([
        log.part("other").eager(),
        log.part("db").eager(),
        log.part("tx").needs("db").disposes(5, End::Well).request(),
    ])
    .await;
    let (old, unused) = (registry.open_request()?, registry.open_request()?);
    run_in(&old, "db").await?;
    let first = registry.restart("db").await?;
    let second = registry.restart("db").await?;
    assert_eq!(old.select("tx").get::<Unit>().await?.held[0].run, 1);
    assert_eq!(
        (run_in(&old, "db").await?, run_in(&unused, "db").await?),
        (1, 3)
    );

    sleep(100).await;
    old.close().await?;
    first.finished().await?;
    second.finished().await?;
    assert_eq!(
        (log.at("down tx"), log.times("closing db")),
        (105, vec![0, 105])
    );
    unused.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_at_a_dispose_timeout_that_the_program_has_set_a_request_is_closed_only_if_it_has_used_what_goes()
-> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("other").eager(),
        log.part("db").eager(),
        log.part("tx").needs("db").request(),
    ])
    .await;
    let (user, bystander) = (registry.open_request()?, registry.open_request()?);
    run_in(&user, "tx").await?;
    run_in(&bystander, "other").await?;
    registry.restart("db").await?.finished().await?;
    assert_eq!(
        (log.at("Dropped tx"), log.of("down")),
        (1000, vec!["tx".into(), "db".into()])
    );
    assert_eq!(
        user.close().await.unwrap_err().kind(),
        ErrorKind::ScopeClosed
    );
    assert_eq!(run_in(&bystander, "db").await?, 2);
    bystander.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g25_the_old_tasks_end_before_the_new_begin_without_being_asked_for() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([log.part("worker").drains(30).singleton()]).await;
    unit(&registry, "worker").await?;
    sleep(1).await;
    registry.restart("worker").await?;
    assert_eq!(log.now(), 1);
    registry.restart("worker").await?.finished().await?;
    sleep(100).await;
    let (running, drained) = (log.times("running worker"), log.times("drained worker"));
    assert_eq!(
        (running.len(), &running[1..]),
        (drained.len() + 1, &drained[..])
    );
    assert_eq!(drained[0], 31);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g26_an_exclusive_component_stops_first_and_its_lookups_wait() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("settings").singleton(),
        log.part("lock")
            .needs("settings")
            .builds(10, End::Well)
            .disposes(20, End::Well)
            .singleton()
            .exclusive(),
        log.part("api").needs("lock").eager(),
    ])
    .await;
    let scope = registry.open_request()?;
    let lookups = async {
        sleep(5).await;
        let (outside, inside) = tokio::join!(unit(&registry, "lock"), run_in(&scope, "api"));
        (outside.unwrap().run, inside.unwrap(), log.now())
    };
    let (report, found) = tokio::join!(registry.restart("settings"), lookups);
    assert_eq!(found, (2, 2, 40));
    assert_eq!(
        (
            log.at("down api"),
            log.at("down lock"),
            log.times("begin lock")
        ),
        (10, 30, vec![0, 30])
    );
    scope.close().await?;
    report?.finished().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g26_an_exclusive_component_that_fails_is_built_again_as_it_was() -> Result<(), Error> {
    let log = Log::new();
    let lock = log
        .part("lock")
        .needs("settings")
        .fails_in_runs([2, 4, 5])
        .drains(0)
        .eager()
        .exclusive();
    let registry = started([log.part("settings").singleton(), lock]).await;
    assert_eq!(
        registry.restart("settings").await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    sleep(1).await;
    let lock = unit(&registry, "lock").await?;
    assert_eq!(
        (lock.run, lock.held[0].run, registry.state()),
        (3, 1, State::Running)
    );
    assert_eq!(log.times("running lock").len(), 2);

    let error = registry.restart("settings").await.unwrap_err();
    assert_eq!(error.related().len(), 1);
    assert_eq!(
        registry.stopped().await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    assert_eq!(log.of("up").len(), log.of("down").len());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g27_a_stop_disposes_by_layer_and_lookups_fail_until_a_restart() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("db").disposes(10, End::Well).singleton(),
        log.part("api").needs("db").drains(5).eager(),
        log.part("tx").needs("db").request(),
        log.part("lazy").lazy("db").eager(),
    ])
    .await;
    let scope = registry.open_request()?;
    run_in(&scope, "tx").await?;
    let (report, closed) = tokio::join!(registry.stop("db"), sleep(20).then(|()| scope.close()));
    closed?;
    assert_eq!(
        (names(&report?.stopped), log.now()),
        (vec!["db", "api"], 35)
    );
    assert_eq!(log.of("down"), ["tx", "api", "db"]);

    let (lazy, scope) = (unit(&registry, "lazy").await?, registry.open_request()?);
    let errors = [
        unit(&registry, "api").await.err(),
        lazy.suppliers[0].get().await.err(),
        run_in(&scope, "tx").await.err(),
    ];
    assert_eq!(
        errors.map(|error| error.map(|it| it.kind())),
        [Some(ErrorKind::Stopped); 3]
    );
    scope.close().await?;
    let error = registry.restart("api").await.unwrap_err();
    assert!(
        error
            .to_string()
            .contains("it holds `db`, which is stopped; restart that instead"),
        "{error}"
    );

    let report = registry.restart("db").await?;
    report.finished().await?;
    sleep(1).await;
    assert_eq!(
        (names(&report.started), log.times("running api").len()),
        (vec!["db", "api"], 2)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g27_a_failing_disposer_is_reported_and_the_component_is_stopped_all_the_same()
-> Result<(), Error> {
    let log = Log::new();
    let registry = started([log.part("db").disposes(0, End::Error).eager()]).await;
    assert_eq!(
        registry.stop("db").await.unwrap_err().kind(),
        ErrorKind::Dispose
    );
    assert_eq!(
        unit(&registry, "db").await.unwrap_err().kind(),
        ErrorKind::Stopped
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g29_changes_take_turns_and_outlive_their_callers() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("db").builds(10, End::Well).eager(),
        log.part("idle").singleton(),
    ])
    .await;
    assert!(registry.restart("db").now_or_never().is_none());
    sleep(1).await;
    assert_eq!(
        registry
            .replace("idle", log.part("stub").singleton())
            .unwrap_err()
            .kind(),
        ErrorKind::Changing
    );
    assert_eq!(registry.restart("db").await?.generation, 3);
    assert_eq!(log.times("begin db"), [0, 10, 20]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g29_a_shutdown_at_any_moment_disposes_both_generations_once() {
    for (moment, is_exclusive) in (0..70)
        .step_by(3)
        .flat_map(|moment| [(moment, false), (moment, true)])
    {
        let log = Log::new();
        let part = |name| {
            log.part(name)
                .builds(10, End::Well)
                .disposes(10, End::Well)
                .drains(5)
        };
        let db = if is_exclusive {
            part("db").singleton().exclusive()
        } else {
            part("db").singleton()
        };
        let registry = started([
            part("base").singleton(),
            db.after("base"),
            part("api").needs("db").eager(),
        ])
        .await;
        let (changed, stopped) = tokio::join!(
            registry.restart("db"),
            sleep(moment).then(|()| registry.shutdown())
        );
        stopped.unwrap();
        assert!(
            changed.is_ok_and(|it| it.generation == 2) || moment <= 50,
            "at {moment}"
        );
        let sorted = |verb| {
            log.of(verb)
                .into_iter()
                .collect::<std::collections::BinaryHeap<_>>()
                .into_sorted_vec()
        };
        assert_eq!(
            (sorted("down"), sorted("drop")),
            (sorted("up"), sorted("up")),
            "at {moment}"
        );
        assert_eq!(log.of("down").last().unwrap(), "base", "at {moment}");
        assert_eq!(
            registry.restart("db").await.unwrap_err().kind(),
            ErrorKind::ShuttingDown
        );
    }
}

/// Opens a scope each 4 ms, and looks `lock` up in it.
fn opener(log: &Log) -> Component<()> {
    let log = log.clone();
    let serve = move |_: Arc<Unit>, lookup: Lookup| {
        let log = log.clone();
        async {
            Instance::new(()).with_task(async move |_, stop| {
                loop {
                    log.push(format!(
                        "served {}",
                        run_in(&lookup.open_request()?, "lock").await?
                    ));
                    if stop.run_until_cancelled(sleep(4)).await.is_none() {
                        return Ok::<_, Error>(());
                    }
                }
            })
        }
    };
    Component::eager(serve).name("server").arg(0, "lock")
}

#[tokio::test(start_paused = true)]
async fn g26_a_server_over_an_exclusive_component_serves_again_from_the_switch() -> Result<(), Error>
{
    let log = Log::new();
    let slow = log.part("slow").needs("lock").builds(50, End::Well).eager();
    let registry = builder([log.part("lock").singleton().exclusive(), slow])
        .register(opener(&log))
        .build()?;
    registry.start().await?;
    registry.restart("lock").await?;
    sleep(1).await;
    assert_eq!(log.times("served 2"), [100]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g25_a_task_with_no_predecessor_waits_for_no_request() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("other").eager(),
        log.part("worker").drains(0).eager(),
    ])
    .await;
    let stream = registry.open_request()?;
    run_in(&stream, "other").await?;
    sleep(1).await;
    registry.stop("worker").await?;
    registry.restart("worker").await?;
    sleep(1).await;
    assert_eq!(log.times("running worker"), [0, 1]);
    stream.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g25_the_task_of_an_owned_service_does_not_run_twice_either() -> Result<(), Error> {
    let log = Log::new();
    let registry = started([
        log.part("feed").drains(30).service(),
        log.part("owner").needs("feed").eager(),
    ])
    .await;
    sleep(1).await;
    registry.restart("owner").await?.finished().await?;
    sleep(1).await;
    assert_eq!(
        (log.times("running feed"), log.at("drained feed")),
        (vec![0, 31], 31)
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g29_a_task_that_waits_for_its_turn_holds_up_no_change_that_stops_it() -> Result<(), Error>
{
    let log = Log::new();
    let asks = async |lookup: Lookup| {
        Instance::new(()).with_task(async move |_, _| {
            sleep(10).await;
            assert_eq!(
                lookup.restart("slow").await.unwrap_err().kind(),
                ErrorKind::Changing
            );
        })
    };
    let registry = builder([log.part("slow").builds(20, End::Well).singleton()]);
    let registry = registry
        .register(Component::eager(asks).name("worker"))
        .build()?;
    unit(&registry, "slow").await?;
    registry.start().await?;
    let (restarted, stopped) = tokio::join!(registry.restart("slow"), registry.stop("worker"));
    assert_eq!(
        (restarted?.generation, stopped?.generation, log.now()),
        (2, 3, 40)
    );
    registry.shutdown().await
}
