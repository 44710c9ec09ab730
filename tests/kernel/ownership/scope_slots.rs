//! A scope has one instance of each of its components, whenever and however it is asked.

use std::{
    pin::pin,
    sync::{Arc, Barrier},
    thread::JoinHandle,
};

use futures_util::FutureExt;
use init_async::*;

use crate::support::*;

/// Holds a provider on its first poll.
struct Gate(Barrier);

#[derive(Debug)]
struct Held;

fn gated(log: &Log) -> Registry {
    let log = log.clone();
    let provider = move |gate: Arc<Gate>| {
        log.push("begin held");
        gate.0.wait();
        gate.0.wait();
        let log = log.clone();
        std::future::ready(Instance::new(Held).on_dispose(|_| async move { log.push("down held") }))
    };
    Registry::builder()
        .value(Gate(Barrier::new(2)))
        .register(Component::request(provider))
        .build()
        .unwrap()
}

/// Returns once another thread is inside the provider, with the way to let it finish.
async fn hold(scope: &RequestScope) -> impl FnOnce() -> Result<Arc<Held>, Error> + use<> {
    let (gate, scope) = (scope.get::<Gate>().await.unwrap(), scope.clone());
    let runtime = tokio::runtime::Handle::current();
    let thread: JoinHandle<_> = std::thread::spawn(move || runtime.block_on(scope.get::<Held>()));
    gate.0.wait();
    move || {
        gate.0.wait();
        thread.join().unwrap()
    }
}

#[tokio::test]
async fn g3_one_who_comes_during_the_first_poll_gets_the_same_instance() -> Result<(), Error> {
    let log = Log::new();
    let scope = gated(&log).open_request()?;
    let release = hold(&scope).await;
    let mut second = pin!(scope.get::<Held>());
    assert!((&mut second).now_or_never().is_none());
    assert!(Arc::ptr_eq(&release()?, &second.await?));
    scope.close().await?;
    assert_eq!(log.all(), ["begin held", "down held"]);
    Ok(())
}

#[tokio::test]
async fn g12_closing_and_finishing_wait_for_a_first_poll() -> Result<(), Error> {
    for closes in [true, false] {
        let log = Log::new();
        let registry = gated(&log);
        let scope = registry.open_request()?;
        let release = hold(&scope).await;
        let mut ended = pin!(async {
            if closes {
                scope.close().await
            } else {
                scope.finish::<Held>().await
            }
        });
        assert!((&mut ended).now_or_never().is_none());
        release()?;
        ended.await?;
        assert_eq!(log.all(), ["begin held", "down held"]);
        assert_eq!(
            scope.get::<Held>().await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g7_providers_that_await_each_other_on_their_first_polls_are_a_cycle() -> Result<(), Error>
{
    async fn asks<Other: Send + Sync + 'static, Own: Default + Send + Sync + 'static>(
        other: Supplier<Other>,
    ) -> Result<Instance<Own>, Error> {
        other.get().await.map(|_| Instance::new(Own::default()))
    }
    let registry = Registry::builder()
        .register(Component::request(asks::<u16, u8>))
        .register(Component::request(asks::<u8, u16>))
        .build()?;
    let (scope, log) = (registry.open_request()?, Log::new());
    assert_eq!(
        (scope.get::<u8>().await.unwrap_err().kind(), log.now()),
        (ErrorKind::Cycle, 0)
    );
    scope.close().await
}

#[tokio::test(start_paused = true)]
async fn g7_one_provider_that_awaits_another_is_no_cycle() -> Result<(), Error> {
    let slow = || async {
        sleep(5).await;
        Instance::new(1_u8)
    };
    let asks = |slow: Supplier<u8>| async move {
        slow.get().await.map(|it| Instance::new(u16::from(*it)))
    };
    let registry = Registry::builder()
        .register(Component::request(slow))
        .register(Component::request(asks))
        .build()?;
    let scope = registry.open_request()?;
    assert_eq!(*scope.get::<u16>().await?, 1);
    scope.close().await
}

#[tokio::test(start_paused = true)]
async fn g3_g9_a_scope_has_any_number_of_components_and_each_once() -> Result<(), Error> {
    let names: Vec<_> = (0..140).map(|n| n.to_string()).collect();
    let orders: [fn(usize) -> usize; 3] = [|n| n, |n| 139 - n, |n| n * 37 % 140];
    for order in orders {
        let log = Log::new();
        let part = |n: usize| {
            let part = log.part(&names[n]);
            if n % 2 == 1 {
                part.needs(&names[n - 1])
            } else {
                part
            }
        };
        let registry = (0..140)
            .map(|n| part(n).request())
            .fold(builder([]), Builder::register)
            .build()?;
        let scope = registry.open_request()?;
        for name in (0..280).map(|n| &names[order(n % 140)]) {
            assert_eq!(&scope.select(name.clone()).get::<Unit>().await?.name, name);
        }
        scope.close().await?;
        assert_eq!(
            ["begin", "down", "drop"].map(|verb| log.of(verb).len()),
            [140; 3]
        );
        let is_dependent = |name: &String| name.parse::<usize>().unwrap() % 2 == 1;
        assert!(log.of("down")[..70].iter().all(is_dependent));
    }
    Ok(())
}

#[tokio::test]
async fn g3_an_instance_from_before_a_change_is_not_built_again() -> Result<(), Error> {
    let log = Log::new();
    let registry = builder([log.part("tx").request()]).value(0_u8).build()?;
    let scope = registry.open_request()?;
    let before = scope.get::<Unit>().await?;
    registry.replace(Selector::of::<u8>(), Component::value(1_u8))?;
    assert!(Arc::ptr_eq(&before, &scope.get().await?));
    scope.close().await?;
    assert_eq!([log.of("begin"), log.of("down")], [["tx"]; 2]);
    Ok(())
}

#[tokio::test]
async fn g3_an_activation_from_before_a_change_shares_what_was_built_since() -> Result<(), Error> {
    let log = Log::new();
    // Its first input makes the change, and has the second built under the new wiring.
    let meddler = |change: Arc<std::sync::OnceLock<Registry>>, lookup: Lookup| async move {
        change
            .get()
            .unwrap()
            .replace(Selector::of::<u8>(), Component::value(1_u8))?;
        lookup.get::<Unit>().await.map(|_| Instance::new(0_u16))
    };
    let registry = builder([log.part("tx").request()])
        .value(0_u8)
        .value(std::sync::OnceLock::<Registry>::new())
        .register(Component::service(meddler))
        .register(Component::request(|_: Arc<u16>, _: Arc<Unit>| async {
            Instance::new(0_u32)
        }))
        .build()?;
    registry
        .get::<std::sync::OnceLock<Registry>>()
        .await?
        .set(registry.clone())
        .unwrap();
    let scope = registry.open_request()?;
    scope.get::<u32>().await?;
    scope.close().await?;
    assert_eq!([log.of("begin"), log.of("down")], [["tx"]; 2]);
    registry.shutdown().await
}

#[tokio::test]
async fn g10_instances_with_no_disposer_are_dropped_in_order_too() -> Result<(), Error> {
    struct Noted<const N: u8>(Arc<Log>);

    impl<const N: u8> Drop for Noted<N> {
        fn drop(&mut self) {
            self.0.push(format!("drop {N}"));
            assert_ne!(N, 1, "planted");
        }
    }

    let log = Log::new();
    let registry = Registry::builder()
        .value(log.clone())
        .register(Component::request(|log, _: Supplier<Noted<1>>| async {
            Instance::new(Noted::<0>(log))
        }))
        .register(
            Component::request(|log, _: Supplier<Noted<2>>| async {
                Instance::new(Noted::<1>(log))
            })
            .name("one"),
        )
        .register(Component::request(|log| async {
            Instance::new(Noted::<2>(log))
        }))
        .build()?;
    let scope = registry.open_request()?;
    drop((
        scope.get::<Noted<1>>().await?,
        scope.get::<Noted<0>>().await?,
        scope.get::<Noted<2>>().await?,
    ));
    drop(scope.get::<Noted<0>>().await?);
    let error = scope.close().await.unwrap_err();
    assert_eq!(
        (error.kind(), path(&error)),
        (ErrorKind::Panic, vec!["one"])
    );
    assert_eq!(log.of("drop"), ["0", "1", "2"]);
    Ok(())
}

#[tokio::test]
async fn a_given_value_is_there_however_often_it_is_asked_for_and_is_given_once()
-> Result<(), Error> {
    let registry = Registry::builder()
        .register(Component::given::<u8>())
        .build()?;
    let scope = registry.open_request()?.with(1_u8)?;
    assert_eq!(
        scope.clone().with(2_u8).unwrap_err().kind(),
        ErrorKind::Duplicate
    );
    assert_eq!(
        [*scope.get::<u8>().await?, *scope.get::<u8>().await?],
        [1, 1]
    );
    scope.close().await
}

#[tokio::test]
async fn g18_a_dropped_scope_needs_a_task_only_for_instances_with_hooks() -> Result<(), Error> {
    let log = Log::new();
    let bare = Component::request(|| async { Instance::new(0_u8) });
    let checked =
        Component::request(|| async { Instance::new(0_u16).with_health_check(|_| async {}) });
    let registry = builder([log.part("tx").request()])
        .register(bare)
        .register(checked)
        .build()?;
    let weak = Arc::downgrade(&registry.open_request()?.get::<u8>().await?);
    assert_eq!(weak.strong_count(), 0);
    let weak = Arc::downgrade(&registry.open_request()?.get::<u16>().await?);
    assert!(weak.upgrade().is_some());
    registry.open_request()?.get::<Unit>().await?;
    assert_eq!(log.of("closing"), [""; 0]);
    registry.shutdown().await?;
    assert_eq!(log.of("Dropped"), ["tx"]);
    Ok(())
}

#[test]
fn g18_a_scope_that_is_dropped_outside_its_runtime_is_disposed_on_it() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("tx").request()]);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let scope = registry.open_request()?;
    runtime.block_on(scope.get::<Unit>())?;
    drop(scope);
    runtime.block_on(registry.shutdown())?;
    assert_eq!(log.of("down"), ["tx"]);
    Ok(())
}

#[tokio::test]
async fn a_replacement_keeps_its_own_contracts_when_it_is_asked_for_again() -> Result<(), Error> {
    type Shown = dyn std::fmt::Display + Send + Sync;
    let old = Component::request(|| async { Instance::new(1_u8) }).provides::<Shown>(|it| it);
    let registry = Registry::builder().register(old).build()?;
    let new = Component::request(|| async { Instance::new("two") }).provides::<Shown>(|it| it);
    registry.replace(Selector::of::<Shown>(), new)?;
    let scope = registry.open_request()?;
    for _ in 0..2 {
        assert_eq!(scope.get::<Shown>().await?.to_string(), "two");
    }
    scope.close().await
}
