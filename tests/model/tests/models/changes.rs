//! The switch to another generation, and evictions, as they race requests and the shutdown.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use init_async::{ErrorKind::*, *};
use shuttle::thread::JoinHandle;

use crate::{explore::*, parts::*};

/// Gets `db` directly and through `tx`. It must be the same one, and intact until the scope is closed.
fn request(registry: &Registry, key: u8) -> JoinHandle<Result<(), ErrorKind>> {
    let registry = registry.clone();
    spawn(async move {
        let scope = registry
            .open_request()
            .and_then(|scope| scope.with(key))
            .map_err(|error| error.kind())?;
        let db = scope
            .select("db")
            .get::<Unit>()
            .await
            .map_err(|error| error.kind())?;
        let tx = scope
            .select("tx")
            .get::<Unit>()
            .await
            .map_err(|error| error.kind())?;
        assert!(Arc::ptr_eq(&db, &tx.held[0]) && !db.is_closing.load(SeqCst));
        scope.close().await.map_err(|error| error.kind())
    })
}

fn over(log: &Log, db: fn(Component<Unit>) -> Component<Unit>) -> Builder {
    let (db, tx) = (
        db(log.part("db").scoped(Component::singleton)),
        log.part("tx").needs("db"),
    );
    builder([db, tx.scoped(Component::request)]).register(Component::given::<u8>())
}

async fn assert_all_end(registry: Registry, log: &Log) {
    registry.shutdown().await.unwrap();
    log.assert_disposed_in_order(&["db"]);
    log.assert_disposed_in_order(&["tx"]);
}

async fn requests_race_a_restart(db: fn(Component<Unit>) -> Component<Unit>) {
    let log = Log::default();
    let registry = over(&log, db).build().unwrap();
    let requests = [request(&registry, 0), request(&registry, 0)];
    registry
        .restart("db")
        .await
        .unwrap()
        .finished()
        .await
        .unwrap();
    requests
        .into_iter()
        .for_each(|request| request.join().unwrap().unwrap());
    assert_all_end(registry, &log).await;
}

#[test]
fn requests_race_the_switch() {
    explore(|| requests_race_a_restart(|db| db));
}

#[test]
fn requests_race_the_restart_of_an_exclusive_component() {
    explore(|| requests_race_a_restart(Component::exclusive));
}

#[test]
fn requests_race_the_restart_of_a_keyed_component() {
    explore(|| requests_race_a_restart(Component::per::<u8>));
}

#[test]
fn a_lookup_finds_no_gap_between_two_switches() {
    explore(|| async {
        let log = Log::default();
        let registry = over(&log, |db| db).build().unwrap();
        let gets = [get(registry.select("db")), get(registry.select("db"))];
        registry.restart("db").await.unwrap();
        registry.restart("db").await.unwrap();
        gets.into_iter()
            .for_each(|get| drop(get.join().unwrap().unwrap()));
        assert_all_end(registry, &log).await;
    });
}

#[test]
fn a_shutdown_races_the_switch() {
    explore(|| async {
        let log = Log::default();
        let registry = over(&log, |db| db).build().unwrap();
        registry.select("db").get::<Unit>().await.unwrap();
        let (request, lookup) = (request(&registry, 0), Lookup::from(&registry));
        let restart =
            spawn(async move { lookup.restart("db").await.map_err(|error| error.kind()) });
        assert_all_end(registry, &log).await;
        assert_ok_or(restart.join().unwrap(), &[ShuttingDown]);
        assert_ok_or(request.join().unwrap(), &[ShuttingDown]);
        log.assert_all_dropped();
    });
}

#[test]
fn requests_race_evictions() {
    explore(|| async {
        let log = Log::default();
        let registry = over(&log, Component::per::<u8>)
            .retain::<u8>(Retention::at_most(1))
            .build()
            .unwrap();
        let requests = [0, 0, 1].map(|key| request(&registry, key));
        registry.evict(&0_u8).await.unwrap();
        requests
            .into_iter()
            .for_each(|request| request.join().unwrap().unwrap());
        assert_all_end(registry, &log).await;
    });
}
