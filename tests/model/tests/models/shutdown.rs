//! Lookups and starts that race a shutdown.

use init_async::{ErrorKind::*, *};

use crate::{explore::*, parts::*};

#[test]
fn a_singleton_get_races_shutdown() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("app").needs("conn").scoped(Component::singleton),
            log.part("conn").needs("db").scoped(Component::service),
            log.part("db").scoped(Component::singleton),
        ]);
        let gets = [get(registry.select("app")), get(registry.select("app"))];
        registry.shutdown().await.unwrap();
        // The `conn` of an attempt that was cancelled may go before the `app` of another.
        log.assert_disposed_in_order(&["app", "db"]);
        log.assert_disposed_in_order(&["conn", "db"]);
        gets.into_iter()
            .for_each(|get| assert_ok_or(get.join().unwrap(), &[ShuttingDown]));
        log.assert_disposed_in_order(&["app", "db"]);
        log.assert_disposed_in_order(&["conn", "db"]);
        assert_eq!(
            registry
                .select("app")
                .get::<Unit>()
                .await
                .unwrap_err()
                .kind(),
            ShuttingDown
        );
    });
}

#[test]
fn a_cache_filled_during_shutdown_serves_nothing_after_it() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([log.part("db").scoped(Component::singleton)]);
        let racing = get(Lookup::from(&registry));
        registry.shutdown().await.unwrap();
        let held = racing.join().unwrap();
        assert_eq!(
            registry.get::<Unit>().await.unwrap_err().kind(),
            ShuttingDown
        );
        assert_ok_or(held, &[ShuttingDown]);
        log.assert_disposed_in_order(&["db"]);
    });
}

#[test]
fn a_service_lookup_and_its_sweep_race_shutdown() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("conn").needs("db").scoped(Component::service),
            log.part("db").scoped(Component::singleton),
        ]);
        registry.select("db").get::<Unit>().await.unwrap();
        let lookup = registry.select("conn");
        let racing = spawn(async move {
            lookup
                .get::<Unit>()
                .await
                .map(drop)
                .map_err(|error| error.kind())
        });
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["conn", "db"]);
        assert_ok_or(racing.join().unwrap(), &[ShuttingDown]);
        log.assert_disposed_in_order(&["conn", "db"]);
    });
}

#[test]
fn the_sweep_of_a_dropped_service_races_shutdown() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("conn").needs("db").scoped(Component::service),
            log.part("db").scoped(Component::singleton),
        ]);
        registry.select("conn").get::<Unit>().await.unwrap();
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["conn", "db"]);
    });
}

#[test]
fn a_start_races_shutdown() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("app").needs("db").scoped(Component::eager),
            log.part("db").scoped(Component::eager),
        ]);
        let starter = registry.clone();
        let start = spawn(async move { starter.start().await.map_err(|error| error.kind()) });
        let racing = get(registry.select("db"));
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["app", "db"]);
        let started = start.join().unwrap();
        assert!(started.is_err() || log.count(Moment::Built, "app") == 1);
        assert_ok_or(started, &[ShuttingDown]);
        assert_ok_or(racing.join().unwrap(), &[ShuttingDown]);
        assert_eq!(registry.state(), State::Stopped);
        log.assert_disposed_in_order(&["app", "db"]);
    });
}

#[test]
fn two_shutdowns_are_one() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([log.part("db").scoped(Component::singleton)]);
        registry.get::<Unit>().await.unwrap();
        let callers = [(); 2].map(|()| {
            let (registry, log) = (registry.clone(), log.clone());
            spawn(async move {
                registry.shutdown().await.unwrap();
                log.assert_disposed_in_order(&["db"]);
            })
        });
        callers
            .into_iter()
            .for_each(|caller| caller.join().unwrap());
        log.assert_all_dropped();
    });
}
