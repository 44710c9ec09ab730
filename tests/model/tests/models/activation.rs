//! Activations that race each other, or a change.

use std::sync::Arc;

use init_async::*;

use crate::{explore::*, parts::*};

#[test]
fn racing_gets_build_one_singleton() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("app").needs("db").scoped(Component::singleton),
            log.part("db").scoped(Component::singleton),
        ]);
        let gets = ["app", "app", "db"].map(|name| get(registry.select(name)));
        let [first, second, _] = gets.map(|it| it.join().unwrap().unwrap());
        assert!(Arc::ptr_eq(&first, &second));
        assert_eq!(
            (
                log.count(Moment::Built, "app"),
                log.count(Moment::Built, "db")
            ),
            (1, 1)
        );
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["app", "db"]);
    });
}

#[test]
fn a_failure_reaches_every_racing_get() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("app")
                .needs("conn")
                .fails()
                .scoped(Component::singleton),
            log.part("conn").scoped(Component::service),
        ]);
        for get in [get(registry.select("app")), get(registry.select("app"))] {
            assert_eq!(get.join().unwrap().unwrap_err(), ErrorKind::Provider);
        }
        log.assert_disposed_in_order(&["conn"]);
        registry.shutdown().await.unwrap();
    });
}

#[test]
fn a_cycle_entered_from_both_ends_is_an_error_at_both() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("a").needs("b").scoped(Component::singleton),
            log.part("b").awaits("c").scoped(Component::singleton),
            log.part("c").awaits("a").scoped(Component::singleton),
        ]);
        for get in [get(registry.select("a")), get(registry.select("c"))] {
            assert_eq!(get.join().unwrap().unwrap_err(), ErrorKind::Cycle);
        }
        // What a failed lookup set going may meet the cycle again while the shutdown waits for it.
        assert!(
            registry
                .shutdown()
                .await
                .err()
                .is_none_or(|error| error.kind() == ErrorKind::Cycle)
        );
    });
}

#[test]
fn contention_is_not_taken_for_a_cycle() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("a")
                .needs("b")
                .awaits("c")
                .scoped(Component::singleton),
            log.part("b").awaits("c").scoped(Component::service),
            log.part("c").scoped(Component::singleton),
        ]);
        for get in ["a", "b", "c"].map(|name| get(registry.select(name))) {
            get.join().unwrap().unwrap();
        }
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["b", "c"]);
    });
}

#[test]
fn a_replacement_wins_whole_or_is_refused() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([log.part("old").scoped(Component::singleton)]);
        let racing = get(Lookup::from(&registry));
        let replaced = registry
            .replace("old", Component::singleton(log.part("new")))
            .map_err(|error| error.kind());
        let (expected, other) = if replaced.is_ok() {
            ("new", "old")
        } else {
            ("old", "new")
        };
        assert_ok_or(replaced, &[ErrorKind::AlreadyActive]);
        assert_eq!(registry.get::<Unit>().await.unwrap().name, expected);
        assert_eq!(racing.join().unwrap().unwrap().name, expected);
        assert_eq!(
            (
                log.count(Moment::Built, expected),
                log.count(Moment::Built, other)
            ),
            (1, 0)
        );
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&[expected]);
    });
}
