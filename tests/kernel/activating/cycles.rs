//! Guarantee 7.

use std::sync::Arc;

use futures_util::future::join_all;
use init_async::*;

use crate::support::*;

#[derive(Debug)]
struct A;
#[derive(Debug)]
struct B;

/// Provides `value` after a pause and a `get()` of `T`.
fn awaiting<T: Send + Sync + 'static, V: Send + Sync + 'static>(
    pause: u64,
    value: fn() -> V,
) -> Component<V> {
    Component::singleton(move |other: Supplier<T>| async move {
        sleep(pause).await;
        other.get().await.map(|_| Instance::new(value()))
    })
}

#[track_caller]
fn assert_cycle(error: &Error, loops: &[&str]) {
    assert_eq!(error.kind(), ErrorKind::Cycle, "{error:?}");
    assert!(
        loops.iter().any(|it| error.to_string().contains(it)),
        "{error}"
    );
}

const EITHER: &[&str] = &["`a` → `b` → `a`", "`b` → `a` → `b`"];

#[tokio::test]
async fn g7_a_supplier_may_close_a_cycle() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("a").lazy("b").eager(),
        log.part("b").needs("a").singleton(),
    ]);
    registry.start().await?;
    assert_eq!(
        unit(&registry, "a").await?.suppliers[0].get().await?.held[0].name,
        "a"
    );
    registry.shutdown().await?;
    assert_eq!(log.of("drop"), ["b", "a"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g7_awaiting_a_cycle_fails_promptly_from_either_end_or_both() {
    for pause in [0, 10] {
        for (ask_a, ask_b) in [(true, false), (false, true), (true, true)] {
            let (log, a) = (Log::new(), awaiting::<B, _>(pause, || A).name("a"));
            let registry = Registry::builder()
                .register(a)
                .register(awaiting::<A, _>(pause, || B).name("b"))
                .build()
                .unwrap();
            let a = async {
                if ask_a {
                    registry.get::<A>().await.err()
                } else {
                    None
                }
            };
            let b = async {
                if ask_b {
                    registry.get::<B>().await.err()
                } else {
                    None
                }
            };
            let errors: Vec<_> = <[_; 2]>::from(tokio::join!(a, b))
                .into_iter()
                .flatten()
                .collect();
            assert_eq!(errors.len(), usize::from(ask_a) + usize::from(ask_b));
            errors.iter().for_each(|error| assert_cycle(error, EITHER));
            assert!(log.now() <= 2 * pause);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g7_a_cycle_through_a_lookup_and_a_service_is_found() {
    let a = Component::eager(|lookup: Lookup| async move {
        lookup.get::<B>().await.map(|_| Instance::new(A))
    });
    let registry = Registry::builder()
        .register(a.name("a"))
        .register(Component::mapped(|_: Arc<A>| B).name("b"))
        .build()
        .unwrap();
    assert_cycle(&registry.start().await.unwrap_err(), EITHER);
}

#[tokio::test(start_paused = true)]
async fn g7_services_that_would_make_each_other_forever_are_a_cycle() {
    for pause in [0, 10] {
        let a = awaiting::<B, _>(pause, || A)
            .name("a")
            .map_descriptor(|it| it.with_scope(Scope::Service));
        let registry = Registry::builder()
            .register(a)
            .register(Component::mapped(|_: Arc<A>| B).name("b"))
            .build()
            .unwrap();
        assert_cycle(&registry.get::<A>().await.unwrap_err(), EITHER);
    }
}

#[tokio::test(start_paused = true)]
async fn g7_a_loop_of_services_leaves_out_those_that_led_to_it() {
    let service = |it: init_core::Descriptor| it.with_scope(Scope::Service);
    let registry = Registry::builder()
        .register(
            awaiting::<u16, _>(0, || 0_u8)
                .name("top")
                .map_descriptor(service),
        )
        .register(
            awaiting::<A, _>(0, || 0_u16)
                .name("above")
                .map_descriptor(service),
        )
        .register(awaiting::<B, _>(0, || A).name("a").map_descriptor(service))
        .register(awaiting::<A, _>(0, || B).name("b").map_descriptor(service));
    let report = format!(
        "{:?}",
        registry.build().unwrap().get::<u8>().await.unwrap_err()
    );
    assert!(report.contains("in a cycle: `a` → `b` → `a`;"), "{report}");
}

#[tokio::test(start_paused = true)]
async fn g7_a_provider_that_awaits_itself_is_a_cycle() {
    let registry = Registry::builder()
        .register(awaiting::<A, _>(0, || A).name("a"))
        .build()
        .unwrap();
    assert_cycle(&registry.get::<A>().await.unwrap_err(), &["`a` → `a`"]);
}

#[tokio::test(start_paused = true)]
async fn g7_the_error_goes_to_the_supplier_so_its_provider_can_do_without() {
    let b = Component::singleton(|a: Supplier<A>| async move {
        Instance::new(a.get().await.err().map(|it| it.kind()))
    });
    let a = Component::singleton(|_: Arc<Option<ErrorKind>>| async { Instance::new(A) });
    let registry = Registry::builder().register(a).register(b).build().unwrap();
    registry.get::<A>().await.unwrap();
    assert_eq!(
        *registry.get::<Option<ErrorKind>>().await.unwrap(),
        Some(ErrorKind::Cycle)
    );
}

#[tokio::test(start_paused = true)]
async fn g7_contention_is_not_a_cycle() -> Result<(), Error> {
    // `a` warms `b` up in the background, and gives up on it once, but never waits for it to the end.
    let a = Component::singleton(|b: Supplier<B>| async move {
        assert!(tokio::time::timeout(ms(5), b.get()).await.is_err());
        let warm = tokio::spawn(async move { b.get().await.is_ok() });
        sleep(50).await;
        Instance::new(A).on_dispose(|_| async { assert!(warm.await.unwrap()) })
    });
    let fan = awaiting::<B, _>(0, || 1_u8).map_descriptor(|it| it.with_scope(Scope::Service));
    let registry = Registry::builder()
        .register(a)
        .register(awaiting::<A, _>(10, || B))
        .register(fan)
        .build()?;
    let (a, many) = tokio::join!(
        registry.get::<A>(),
        join_all((0..20).map(|_| registry.get::<u8>()))
    );
    a?;
    assert!(many.iter().all(Result::is_ok));
    registry.shutdown().await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn g7_threads_entering_from_opposite_ends_never_hang() {
    for _ in 0..500 {
        let builder = Registry::builder().register(awaiting::<B, _>(0, || A).name("a"));
        let registry = builder
            .register(awaiting::<A, _>(0, || B).name("b"))
            .build()
            .unwrap();
        let (one, other) = (registry.clone(), registry.clone());
        let a = tokio::spawn(async move { one.get::<A>().await.unwrap_err() });
        let b = tokio::spawn(async move { other.get::<B>().await.unwrap_err() });
        assert_cycle(&a.await.unwrap(), EITHER);
        assert_cycle(&b.await.unwrap(), EITHER);
    }
}
