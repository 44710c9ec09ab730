//! Guarantees 9 to 12.

use std::sync::Arc;

use futures_util::FutureExt;
use init_async::*;

use crate::support::*;

fn culprits(error: &Error) -> Vec<(&str, ErrorKind)> {
    std::iter::once(error)
        .chain(error.related())
        .map(|it| (it.component().unwrap().as_str(), it.kind()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn g9_layers_stop_one_after_another_and_each_concurrently() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("db").disposes(10, End::Well).singleton(),
        log.part("api")
            .needs("db")
            .needs("conn")
            .disposes(20, End::Well)
            .eager(),
        log.part("loner").disposes(50, End::Well).eager(),
        log.part("conn").disposes(10, End::Well).service(),
    ]);
    registry.start().await?;
    registry.shutdown().await?;
    assert_eq!(
        ["api", "loner", "db", "conn"].map(|it| log.at(&format!("closing {it}"))),
        [0, 0, 50, 50]
    );
    assert_eq!(log.now(), 60);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g9_supplier_after_and_lookup_edges_count_whatever_the_order_of_creation()
-> Result<(), Error> {
    let log = Log::new();
    let slow = |name| log.part(name).disposes(10, End::Well);
    let registry = registry([
        slow("last").singleton(),
        slow("ordered").singleton().after("last"),
        slow("holder").lazy("ordered").singleton(),
        slow("dynamic").with_lookup().singleton(),
    ]);
    for name in ["dynamic", "holder", "ordered"] {
        unit(&registry, name).await?;
    }
    registry.shutdown().await?;
    assert_eq!(
        ["dynamic", "holder", "ordered", "last"].map(|it| log.at(&format!("closing {it}"))),
        [0, 10, 20, 30]
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g10_tasks_stop_then_disposers_run_then_the_value_is_dropped() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("a").needs("b").drains(10).eager(),
        log.part("b").lazy("a").drains(10).singleton(),
    ]);
    registry.start().await?;
    registry.shutdown().await?;
    let steps = |it| {
        ["told", "drained", "closing", "Succeeded", "down", "drop"]
            .map(|step| format!("{step} {it}"))
    };
    assert_eq!(log.all()[6..], [steps("a"), steps("b")].concat());
    Ok(())
}

#[tokio::test]
async fn g10_disposers_run_last_first_and_plain_values_drop_in_order() -> Result<(), Error> {
    struct Noisy(Log, &'static str);
    impl Drop for Noisy {
        fn drop(&mut self) {
            self.0.push(self.1);
        }
    }
    let log = Log::new();
    let top = Component::eager(|value: Arc<Noisy>| async move {
        let say = |what| move |it: Arc<(Noisy,)>| async move { it.0.0.push(what) };
        Instance::new((Noisy(value.0.clone(), "top"),))
            .on_dispose(say("first"))
            .on_dispose(say("second"))
    });
    let registry = Registry::builder()
        .register(Component::value(Noisy(log.clone(), "unused")).name("unused"))
        .register(Component::value(Noisy(log.clone(), "value")).primary())
        .register(top)
        .build()?;
    registry.start().await?;
    let _kept = registry.supply::<Noisy>()?;
    registry.shutdown().await?;
    assert_eq!(log.all(), ["unused", "second", "first", "top", "value"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g11_a_draining_task_and_a_disposer_can_activate_what_they_supply() -> Result<(), Error> {
    let log = Log::new();
    let user = Component::eager(|a: Supplier<Unit>, b: Supplier<Unit>| async move {
        Instance::new(())
            .with_task(|_, stop| async move { stop.cancelled().then(|()| a.get()).await.map(drop) })
            .on_dispose(|_| async move { b.get().await.map(drop) })
    });
    let registry = builder([
        log.part("a").builds(5, End::Well).singleton(),
        log.part("b").builds(5, End::Well).service(),
    ]);
    let registry = registry.register(user.arg(0, "a").arg(1, "b")).build()?;
    registry.start().await?;
    registry.shutdown().await?;
    assert_eq!(
        (log.at("up a"), log.at("up b"), log.of("down").len()),
        (5, 10, 2)
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g11_lookups_fail_from_a_components_own_layer_on() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("a")
            .needs("b")
            .disposes(100, End::Well)
            .eager()
            .primary(),
        log.part("b").singleton(),
    ]);
    let supplier = registry.supply::<Unit>()?;
    registry.start().await?;
    let _held = (supplier.get().await?, registry.get::<Unit>().await?);
    registry.shutdown_handle().request();
    sleep(1).await;
    assert_eq!(
        supplier.get().await.unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    assert_eq!(
        registry.get::<Unit>().await.unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    unit(&registry, "b").await?;
    assert_eq!(log.now(), 1);
    registry.stopped().await?;
    assert_eq!(
        unit(&registry, "b").await.unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g11_an_activation_in_flight_is_awaited_and_disposed_or_given_up() {
    for scope in [Part::singleton, Part::service] {
        let log = Log::new();
        let registry = registry([
            scope(log.part("slow").needs("db").builds(100, End::Well)),
            scope(log.part("hung").needs("db").builds(FOREVER, End::Well)),
            log.part("db").singleton(),
        ]);
        let (slow, hung, stopped) = tokio::join!(
            unit(&registry, "slow"),
            unit(&registry, "hung"),
            registry.shutdown()
        );
        assert_eq!(
            [slow, hung].map(|it| it.unwrap_err().kind()),
            [ErrorKind::ShuttingDown; 2]
        );
        assert_eq!(
            culprits(&stopped.unwrap_err()),
            [("hung", ErrorKind::Timeout)]
        );
        assert_eq!(log.of("down"), ["slow", "db"]);
        assert_eq!(log.at("down db"), 10_000);
    }
}

#[tokio::test(start_paused = true)]
async fn g12_nothing_is_built_in_order_to_be_disposed() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("unstarted").eager(),
        log.part("waiting").needs("slow").singleton(),
        log.part("slow").builds(50, End::Well).singleton(),
    ]);
    assert!(unit(&registry, "waiting").now_or_never().is_none());
    registry.shutdown().await?;
    registry.shutdown().await?;
    assert_eq!(
        (log.of("begin"), log.of("down")),
        (vec!["slow".to_owned()], vec!["slow".to_owned()])
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g12_no_failing_disposer_stops_another_and_all_are_named() {
    let log = Log::new();
    let registry = registry([
        log.part("errs").needs("db").disposes(1, End::Error).eager(),
        log.part("panics")
            .needs("db")
            .disposes(2, End::Panic)
            .eager(),
        log.part("hangs")
            .needs("db")
            .disposes(FOREVER, End::Well)
            .eager()
            .dispose_timeout(ms(30)),
        log.part("deaf").needs("db").drains(FOREVER).eager(),
        log.part("db").singleton(),
    ]);
    registry.start().await.unwrap();
    let error = registry.shutdown().await.unwrap_err();
    use ErrorKind::*;
    assert_eq!(
        culprits(&error),
        [
            ("errs", Dispose),
            ("panics", Panic),
            ("hangs", Timeout),
            ("deaf", Timeout)
        ]
    );
    assert_eq!(log.of("down"), ["deaf", "db"]);
    assert_eq!(log.of("drop"), ["errs", "panics", "hangs", "deaf", "db"]);
    assert_eq!(log.now(), 10_000);
}

#[tokio::test]
async fn g12_a_panicking_drop_is_reported_and_stops_nothing() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("boom");
        }
    }
    let log = Log::new();
    let bomb = Component::eager(|_: Arc<Unit>| async { Instance::new(Bomb) }).name("bomb");
    let registry = builder([log.part("db").singleton()])
        .register(bomb)
        .build()
        .unwrap();
    registry.start().await.unwrap();
    assert_eq!(
        culprits(&registry.shutdown().await.unwrap_err()),
        [("bomb", ErrorKind::Panic)]
    );
    assert_eq!(log.of("down"), ["db"]);
}

#[tokio::test(start_paused = true)]
async fn g12_past_the_deadline_the_rest_run_in_order_within_two_seconds() {
    let log = Log::new();
    let hung = |name, next| {
        log.part(name)
            .needs(next)
            .disposes(FOREVER, End::Well)
            .eager()
    };
    let registry = registry([
        hung("a", "b"),
        hung("b", "c"),
        hung("c", "d"),
        hung("d", "e"),
        hung("e", "f"),
        log.part("f").disposes(300, End::Well).eager(),
    ]);
    registry.start().await.unwrap();
    assert_eq!(registry.shutdown().await.unwrap_err().related().len(), 4);
    assert_eq!(log.of("closing"), ["a", "b", "c", "d", "e", "f"]);
    assert_eq!(log.at("closing d"), 25_000);
    assert!(log.at("down f") <= 27_000);
}

#[tokio::test(start_paused = true)]
async fn limits_on_stopping_can_be_turned_off() -> Result<(), Error> {
    let log = Log::new();
    let builder = builder([log
        .part("a")
        .drains(100_000)
        .disposes(100_000, End::Well)
        .eager()]);
    let registry = builder
        .dispose_timeout(None)
        .shutdown_timeout(None)
        .build()?;
    registry.start().await?;
    registry.shutdown().await?;
    assert_eq!(log.at("down a"), 200_000);
    Ok(())
}
