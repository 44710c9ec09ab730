//! Request scopes that race a shutdown, or their own users.

use init_async::{ErrorKind::*, *};

use crate::{explore::*, parts::*};

fn request_over_db(log: &Log) -> Registry {
    registry([
        log.part("handler").needs("tx").scoped(Component::service),
        log.part("tx").needs("db").scoped(Component::request),
        log.part("db").scoped(Component::singleton),
    ])
}

async fn scope_races_shutdown(closes: bool) {
    let log = Log::default();
    let registry = request_over_db(&log);
    let opener = registry.clone();
    let request = spawn(async move {
        let scope = opener.open_request().map_err(|error| error.kind())?;
        // Shutdown waits for an open scope, so nothing in one may fail.
        scope.select("handler").get::<Unit>().await.unwrap();
        if closes {
            scope.close().await.unwrap();
        }
        Ok(())
    });
    registry.shutdown().await.unwrap();
    log.assert_disposed_in_order(&["handler", "tx", "db"]);
    assert_ok_or(request.join().unwrap(), &[ShuttingDown]);
    log.assert_disposed_in_order(&["handler", "tx", "db"]);
}

#[test]
fn a_scope_that_is_closed_races_shutdown() {
    explore(|| scope_races_shutdown(true));
}

#[test]
fn a_scope_that_is_dropped_races_shutdown() {
    explore(|| scope_races_shutdown(false));
}

#[test]
fn gets_race_the_close_of_their_scope() {
    explore(|| async {
        let log = Log::default();
        let registry = request_over_db(&log);
        let scope = registry.open_request().unwrap();
        let gets = [get(scope.select("handler")), get(scope.select("tx"))];
        scope.close().await.unwrap();
        log.assert_disposed_in_order(&["handler", "tx"]);
        gets.into_iter()
            .for_each(|get| assert_ok_or(get.join().unwrap(), &[ScopeClosed]));
        log.assert_disposed_in_order(&["handler", "tx"]);
        assert!(log.count(Moment::Built, "tx") <= 1);
        registry.shutdown().await.unwrap();
    });
}

#[test]
fn a_service_whose_owner_failed_races_the_close_of_its_scope() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("owner")
                .needs("conn")
                .needs("bad")
                .scoped(Component::request),
            log.part("conn").needs("tx").scoped(Component::service),
            log.part("bad").fails().scoped(Component::service),
            log.part("tx").scoped(Component::request),
        ]);
        let scope = registry.open_request().unwrap();
        scope.select("owner").get::<Unit>().await.unwrap_err();
        scope.close().await.unwrap();
        log.assert_disposed_in_order(&["conn", "tx"]);
        registry.shutdown().await.unwrap();
    });
}

#[test]
fn a_guard_and_the_last_handle_go_at_once() {
    explore(|| async {
        let log = Log::default();
        let registry = request_over_db(&log);
        let scope = registry.open_request().unwrap();
        let guard = scope.keep_open();
        let worker = spawn(async move { drop(guard.select("tx").get::<Unit>().await.unwrap()) });
        drop(scope);
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["tx", "db"]);
        worker.join().unwrap();
    });
}

#[test]
fn scopes_that_take_each_others_place_race_shutdown() {
    explore(|| async {
        let log = Log::default();
        let registry = request_over_db(&log);
        let requests = [true, false].map(|closes| {
            let opener = registry.clone();
            spawn(async move {
                let mut seen: Vec<std::sync::Arc<Unit>> = Vec::new();
                while let Some(scope) = opener.open_request().ok().filter(|_| seen.len() < 2) {
                    let tx = scope.select("tx").get().await.unwrap();
                    assert!(
                        seen.iter()
                            .all(|earlier| !std::sync::Arc::ptr_eq(earlier, &tx))
                    );
                    seen.push(tx);
                    if closes {
                        scope.close().await.unwrap();
                    }
                }
            })
        });
        registry.open_request().unwrap().close().await.unwrap();
        registry.shutdown().await.unwrap();
        log.assert_disposed_in_order(&["tx", "db"]);
        requests
            .into_iter()
            .for_each(|request| request.join().unwrap());
        log.assert_all_dropped();
    });
}

#[test]
fn first_claims_race_each_other_and_a_change() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([
            log.part("tx").scoped(Component::request),
            log.part("repo").needs("tx").scoped(Component::request),
            log.part("other").scoped(Component::service),
        ]);
        let scope = registry.open_request().unwrap();
        let gets = ["tx", "repo", "tx"].map(|name| get(scope.select(name)));
        registry
            .replace("other", log.part("other").scoped(Component::service))
            .unwrap();
        let [first, _, second] = gets.map(|get| get.join().unwrap().unwrap());
        assert!(std::sync::Arc::ptr_eq(&first, &second));
        scope.close().await.unwrap();
        assert_eq!(log.count(Moment::Built, "tx"), 1);
        log.assert_disposed_in_order(&["repo", "tx"]);
        registry.shutdown().await.unwrap();
    });
}

#[test]
fn gets_by_type_race_an_early_finish_and_the_close() {
    explore(|| async {
        let log = Log::default();
        let registry = registry([log.part("tx").scoped(Component::request)]);
        let scope = registry.open_request().unwrap();
        let gets = [(); 2].map(|()| get(scope.select(Selector::new())));
        scope.finish::<Unit>().await.unwrap();
        scope.close().await.unwrap();
        log.assert_disposed_in_order(&["tx"]);
        gets.into_iter()
            .for_each(|get| assert_ok_or(get.join().unwrap(), &[ScopeClosed]));
        assert!(log.count(Moment::Built, "tx") <= 1);
        log.assert_all_dropped();
        registry.shutdown().await.unwrap();
    });
}

#[test]
fn of_two_who_give_a_value_at_once_one_does() {
    explore(|| async {
        let registry = Registry::builder()
            .shutdown_timeout(None)
            .register(Component::given::<u8>())
            .build()
            .unwrap();
        let scope = registry.open_request().unwrap();
        let gives = [1_u8, 2].map(|value| {
            let scope = scope.clone();
            spawn(async move {
                scope
                    .with(value)
                    .map(|_| value)
                    .map_err(|error| error.kind())
            })
        });
        let mut given = gives.map(|give| give.join().unwrap());
        given.sort_by_key(Result::is_err);
        assert_eq!(
            given,
            [Ok(*scope.get::<u8>().await.unwrap()), Err(Duplicate)]
        );
        scope.close().await.unwrap();
        registry.shutdown().await.unwrap();
    });
}
