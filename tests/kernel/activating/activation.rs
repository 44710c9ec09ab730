//! Guarantees 3 to 6 and 8.

use std::{
    error::Error as _,
    sync::{
        Arc, Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use futures_util::{FutureExt, future::join_all};
use init_async::*;

use crate::support::*;

#[tokio::test]
async fn g3_a_supplier_activates_nothing_until_asked() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("a").lazy("b").eager(), log.part("b").singleton()]);
    registry.start().await?;
    let supplier = registry.select("b").supply::<Unit>()?;
    assert_eq!(log.of("begin"), ["a"]);
    supplier.get().await?;
    assert_eq!(log.of("begin"), ["a", "b"]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn g3_racing_tasks_share_one_instance_under_all_contracts() {
    for round in 0..200 {
        let built = Arc::new(AtomicUsize::new(0));
        let count = built.clone();
        let provider = Component::singleton(move || {
            let serial = count.fetch_add(1, SeqCst);
            async move {
                if round % 2 == 0 {
                    tokio::task::yield_now().await;
                }
                Instance::new(serial)
            }
        });
        let registry = Registry::builder()
            .register(provider.provides::<dyn ToString + Send + Sync>(|it| it))
            .build()
            .unwrap();
        let racers = (0..8).map(|n| {
            let registry = registry.clone();
            tokio::spawn(async move {
                match n % 2 {
                    0 => Arc::as_ptr(&registry.get::<usize>().await.unwrap()).addr(),
                    _ => Arc::as_ptr(&registry.get::<dyn ToString + Send + Sync>().await.unwrap())
                        .addr(),
                }
            })
        });
        let addresses: Vec<_> = join_all(racers)
            .await
            .into_iter()
            .map(Result::unwrap)
            .collect();
        assert!(addresses.iter().all(|it| *it == addresses[0]));
        assert_eq!(built.load(SeqCst), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g4_each_provider_begins_when_its_own_dependencies_are_ready() -> Result<(), Error> {
    for at_start in [true, false] {
        let log = Log::new();
        let registry = registry([
            log.part("top")
                .needs("slow")
                .needs("mid")
                .needs("fresh")
                .eager(),
            log.part("slow").builds(100, End::Well).singleton(),
            log.part("mid")
                .needs("quick")
                .builds(50, End::Well)
                .singleton(),
            log.part("quick").builds(10, End::Well).singleton(),
            log.part("fresh").builds(70, End::Well).service(),
        ]);
        if at_start {
            registry.start().await?
        } else {
            drop(unit(&registry, "top").await?)
        }
        assert_eq!(
            ["slow", "quick", "fresh", "mid", "top"].map(|it| log.at(&format!("begin {it}"))),
            [0, 0, 0, 10, 100]
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g4_a_list_is_activated_concurrently() -> Result<(), Error> {
    let log = Log::new();
    let registry =
        registry(["a", "b", "c"].map(|name| log.part(name).builds(50, End::Well).service()));
    assert_eq!(registry.all::<Unit>().await?.len(), 3);
    assert_eq!(log.now(), 50);
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn g4_providers_and_disposers_that_block_hold_no_lock() -> Result<(), Error> {
    let barrier = Arc::new(Barrier::new(2));
    let meets = || {
        let barrier = barrier.clone();
        Component::eager(move || {
            let barrier = barrier.clone();
            async move {
                tokio::task::block_in_place(|| barrier.wait());
                Instance::new(barrier)
                    .on_dispose(|it| async move { tokio::task::block_in_place(|| _ = it.wait()) })
            }
        })
    };
    let registry = Registry::builder()
        .register(meets())
        .register(meets())
        .build()?;
    registry.start().await?;
    assert_eq!(registry.all::<Arc<Barrier>>().await?.len(), 2);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g4_two_starts_and_an_earlier_lookup_are_one_activation() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("a").builds(10, End::Well).eager(),
        log.part("b").eager(),
    ]);
    unit(&registry, "b").await?;
    tokio::try_join!(registry.start(), registry.start())?;
    registry.start().await?;
    assert_eq!(log.of("begin"), ["b", "a"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g5_a_caller_that_is_dropped_or_not_polled_cancels_and_blocks_nothing() -> Result<(), Error>
{
    for scope in [Part::singleton, Part::service] {
        let log = Log::new();
        let registry = registry([
            scope(log.part("a").builds(50, End::Well)),
            scope(log.part("b").builds(50, End::Well)),
        ]);
        assert!(unit(&registry, "a").now_or_never().is_none());
        let mut stuck = Box::pin(unit(&registry, "b"));
        assert!((&mut stuck).now_or_never().is_none());
        sleep(51).await;
        assert_eq!((log.at("up a"), log.at("up b")), (50, 50));
        registry.shutdown().await?;
        assert_eq!(log.of("down").len(), 2);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g5_a_start_goes_on_without_its_caller() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("a").builds(50, End::Well).eager()]);
    assert!(registry.start().now_or_never().is_none());
    registry.started().await?;
    assert_eq!(log.at("up a"), 50);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g6_a_failure_reaches_every_waiter_with_its_path_and_is_tried_again() {
    let faults = [
        (5, End::Error, ErrorKind::Provider),
        (5, End::Panic, ErrorKind::Panic),
        (FOREVER, End::Well, ErrorKind::Timeout),
    ];
    for (millis, end, kind) in faults {
        let log = Log::new();
        let registry = registry([
            log.part("api").needs("repo").singleton(),
            log.part("repo").needs("db").service(),
            log.part("db").builds(millis, end).singleton(),
        ]);
        let errors = join_all(
            ["api", "api", "db"].map(|name| unit(&registry, name).map(Result::unwrap_err)),
        )
        .await;
        assert_eq!(
            errors.iter().map(path).collect::<Vec<_>>(),
            [&["api", "repo", "db"][..], &["api", "repo", "db"], &["db"]]
        );
        assert!(
            errors
                .iter()
                .all(|error| error.kind() == kind && error.component().unwrap() == "db")
        );
        assert_eq!(log.of("begin"), ["db"]);
        unit(&registry, "api").await.unwrap_err();
        assert_eq!(log.of("begin"), ["db", "db"]);
        assert_eq!(registry.state(), State::Built);
    }
}

#[tokio::test]
async fn g6_an_immediate_failure_keeps_the_users_error_and_the_next_lookup_succeeds() {
    let attempts = AtomicUsize::new(0);
    let flaky = move || {
        let attempt = attempts.fetch_add(1, SeqCst);
        assert!(attempt != 1, "before the future exists");
        async move { ["x", "", "7"][attempt].parse::<u8>().map(Instance::new) }
    };
    let registry = Registry::builder()
        .register(Component::singleton(flaky))
        .build()
        .unwrap();
    assert!(
        registry
            .get::<u8>()
            .await
            .unwrap_err()
            .source()
            .unwrap()
            .is::<std::num::ParseIntError>()
    );
    assert!(
        registry
            .get::<u8>()
            .await
            .unwrap_err()
            .to_string()
            .contains("panicked: before the future exists")
    );
    assert_eq!(*registry.get::<u8>().await.unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn g6_a_failure_does_not_wait_for_a_slow_sibling() {
    let log = Log::new();
    let parts = [
        log.part("a").needs("slow").needs("bad"),
        log.part("slow").builds(900, End::Well),
        log.part("bad").builds(5, End::Error),
    ];
    unit(&registry(parts.map(Part::singleton)), "a")
        .await
        .unwrap_err();
    assert_eq!(log.now(), 5);
}

#[tokio::test(start_paused = true)]
async fn g6_the_timeout_is_per_provider_and_can_be_changed_or_turned_off() {
    let log = Log::new();
    let registry = builder([
        log.part("waits")
            .needs("unlimited")
            .builds(90, End::Well)
            .singleton(),
        log.part("unlimited")
            .builds(500_000, End::Well)
            .singleton()
            .activation_timeout(None),
        log.part("huge")
            .builds(500, End::Well)
            .singleton()
            .activation_timeout(std::time::Duration::MAX),
        log.part("strict")
            .builds(50, End::Well)
            .singleton()
            .activation_timeout(ms(10)),
        log.part("plain").builds(101, End::Well).singleton(),
    ]);
    let registry = registry.activation_timeout(ms(100)).build().unwrap();
    let results =
        join_all(["waits", "huge", "strict", "plain"].map(|name| unit(&registry, name))).await;
    assert_eq!(
        results.iter().map(Result::is_ok).collect::<Vec<_>>(),
        [true, true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn g8_a_failed_start_disposes_all_that_was_built_and_begins_no_more() {
    let log = Log::new();
    let registry = builder([
        log.part("done").disposes(900, End::Error).eager(),
        log.part("bad").builds(5000, End::Error).singleton(),
        log.part("top").needs("bad").eager(),
        log.part("late").builds(5100, End::Well).singleton(),
        log.part("never").needs("late").singleton(),
        log.part("above").needs("never").eager(),
        log.part("worse").builds(5050, End::Panic).eager(),
    ]);
    let registry = registry.shutdown_timeout(ms(1000)).build().unwrap();
    let error = registry.start().await.unwrap_err();
    assert_eq!(
        (error.kind(), path(&error)),
        (ErrorKind::Provider, vec!["top", "bad"])
    );
    let later: Vec<_> = error
        .related()
        .iter()
        .map(|it| (it.component().unwrap().as_str(), it.kind()))
        .collect();
    assert_eq!(
        later,
        [("worse", ErrorKind::Panic), ("done", ErrorKind::Dispose)]
    );
    assert_eq!(log.of("Failed"), ["done", "late"]);
    assert!(!log.of("begin").contains(&"never".into()));
    assert_eq!(registry.state(), State::Stopped);
    assert_eq!(path(&registry.start().await.unwrap_err()), ["top", "bad"]);
}

#[tokio::test]
async fn g8_a_start_runs_a_failing_provider_once() {
    let log = Log::new();
    let [a, b] = ["a", "b"].map(|name| log.part(name).needs("bad").eager());
    registry([a, b, log.part("bad").builds(0, End::Error).singleton()])
        .start()
        .await
        .unwrap_err();
    assert_eq!(log.of("begin"), ["bad"]);
}

#[tokio::test(start_paused = true)]
async fn g8_a_timeout_names_who_was_running() {
    let log = Log::new();
    let waits = Component::eager(|lazy: Supplier<Unit>| async move {
        lazy.get().await.map(|_| Instance::new(()))
    });
    let registry = builder([log
        .part("hangs")
        .builds(FOREVER, End::Well)
        .singleton()
        .activation_timeout(None)]);
    let error = registry
        .register(waits.name("waits"))
        .build()
        .unwrap()
        .start()
        .await
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("the provider of `waits` timed out after 60s, waiting for `hangs`"),
        "{error}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_joined_an_abandoned_start_still_gets_its_value() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("busy").lazy("mid").drains(500).eager(),
        log.part("top").needs("mid").eager(),
        log.part("mid").needs("slow").singleton(),
        log.part("slow").builds(100, End::Well).singleton(),
    ]);
    let joined = async {
        sleep(10).await;
        registry.shutdown_handle().request();
        unit(&registry, "mid").await
    };
    let (started, joined) = tokio::join!(registry.start(), joined);
    assert_eq!(started.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!(joined?.name, "mid");
    Ok(())
}

#[test]
fn with_no_runtime_a_lookup_that_must_wait_is_an_error() {
    let waits = Component::singleton(std::future::pending::<Instance<u8>>);
    let registry = Registry::builder()
        .value(1_u16)
        .register(waits)
        .build()
        .unwrap();
    assert_eq!(*registry.get::<u16>().now_or_never().unwrap().unwrap(), 1);
    assert_eq!(
        registry
            .get::<u8>()
            .now_or_never()
            .unwrap()
            .unwrap_err()
            .kind(),
        ErrorKind::Runtime
    );
}
