//! Request scopes: guarantees 17 and 18.

use std::sync::Arc;

use futures_util::{FutureExt, future::join_all};
use init_async::*;

use crate::support::*;

async fn get(scope: &RequestScope, name: &'static str) -> Result<Arc<Unit>, Error> {
    scope.select(name).get().await
}

#[tokio::test(start_paused = true)]
async fn a_scope_has_one_instance_each_and_disposes_dependents_first() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("handler")
            .lazy("tx")
            .needs("helper")
            .disposes(10, End::Well)
            .request(),
        log.part("tx").builds(5, End::Well).request().primary(),
        log.part("helper").needs("tx").service(),
    ]);
    let scope = registry.open_request()?;
    let supplier = scope.supply::<Unit>()?;
    let (a, b) = tokio::try_join!(scope.get::<Unit>(), supplier.get())?;
    assert!(
        Arc::ptr_eq(&a, &b)
            && Arc::ptr_eq(&a, &get(&scope, "handler").await?.suppliers[0].get().await?)
    );
    assert!(
        scope
            .invoke(|tx: Arc<Unit>| async move { Arc::ptr_eq(&tx, &a) })
            .await?
    );
    get(&scope, "helper").await?;
    drop(b);
    scope.close().await?;
    assert_eq!(log.of("down"), ["handler", "helper", "helper", "tx"]);
    assert_eq!(log.of("drop"), log.of("down"));
    assert_eq!(
        scope.get::<Unit>().await.unwrap_err().kind(),
        ErrorKind::ScopeClosed
    );
    assert_eq!(
        scope.supply::<Unit>().unwrap_err().kind(),
        ErrorKind::ScopeClosed
    );
    scope.close().await
}

#[tokio::test(start_paused = true)]
async fn close_returns_every_error_and_what_follows_a_failure_is_told_so() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("a").needs("tx").disposes(0, End::Error).request(),
        log.part("b")
            .needs("tx")
            .disposes(FOREVER, End::Well)
            .request(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    scope.all::<Unit>().await?;
    let error = scope.close().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.related()[0].kind()),
        (ErrorKind::Dispose, ErrorKind::Timeout)
    );
    assert_eq!(log.of("Failed"), ["tx"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g18_a_disposer_learns_how_its_scope_ended_also_when_it_was_dropped() -> Result<(), Error> {
    let log = Log::new();
    let registry =
        registry(["a", "b", "c", "d"].map(|name| log.part(name).disposes(5, End::Well).request()));
    let scopes = [(); 4].map(|()| registry.open_request().unwrap());
    join_all(
        scopes
            .iter()
            .zip(["a", "b", "c", "d"])
            .map(|(scope, name)| get(scope, name)),
    )
    .await;
    let [a, b, c, d] = scopes;
    a.close().await?;
    b.close_as(Outcome::Failed).await?;
    assert_eq!(b.close().await.unwrap_err().kind(), ErrorKind::ScopeClosed);
    drop(c);
    assert!(d.close().now_or_never().is_none());
    sleep(6).await;
    assert_eq!(
        [log.of("Succeeded"), log.of("Failed"), log.of("Dropped")],
        [vec!["a", "d"], vec!["b"], vec!["c"]]
    );
    assert_eq!(log.of("down").len(), 4);
    Ok(())
}

#[tokio::test]
async fn a_scope_is_given_values_of_declared_types() -> Result<(), Error> {
    let double = Component::mapped(|n: Arc<u8>| u16::from(*n) * 2);
    let registry = Registry::builder()
        .register(Component::given::<u8>())
        .register(double)
        .build()?;
    let scope = registry.open_request()?.with(21_u8)?;
    assert_eq!(*scope.get::<u16>().await?, 42);
    assert_eq!(
        scope.clone().with(1_u8).unwrap_err().kind(),
        ErrorKind::Duplicate
    );
    assert_eq!(scope.with(1_u16).unwrap_err().kind(), ErrorKind::Unmatched);

    let bare = registry.open_request()?;
    assert_eq!(bare.first::<u8>().await?, None);
    let error = bare.get::<u16>().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Missing && error.to_string().contains("call `with(value)`"),
        "{error}"
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g17_a_singleton_first_needed_in_a_request_belongs_to_the_registry() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("handler").needs("shared").request(),
        log.part("shared")
            .needs("owned")
            .lazy("fresh")
            .lazy("session")
            .singleton(),
        log.part("owned").service(),
        log.part("fresh").service(),
        log.part("session").request(),
    ]);
    let scope = registry.open_request()?;
    let shared = get(&scope, "handler").await?.held[0].clone();
    let _fresh = shared.suppliers[0].get().await?;
    assert_eq!(
        shared.suppliers[1].get().await.unwrap_err().kind(),
        ErrorKind::NoScope
    );
    assert_eq!(
        unit(&registry, "session").await.unwrap_err().kind(),
        ErrorKind::NoScope
    );
    assert!(Arc::ptr_eq(
        &shared.suppliers[1].get_in(&scope).await?,
        &get(&scope, "session").await?
    ));
    let foreign = crate::support::registry([]);
    assert_eq!(
        shared.suppliers[1]
            .get_in(&foreign.open_request()?)
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NoScope
    );
    scope.close().await?;
    assert_eq!(log.of("down"), ["handler", "session"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g17_scopes_never_wait_on_each_other() {
    let log = Log::new();
    let registry = registry([log
        .part("tx")
        .builds(50, End::Well)
        .disposes(50, End::Well)
        .request()]);
    let request = || async {
        let scope = registry.open_request().unwrap();
        scope.get::<Unit>().await.unwrap();
        scope.close().await.unwrap();
    };
    join_all((0..20).map(|_| request())).await;
    assert_eq!((log.of("down").len(), log.now()), (20, 100));
}

#[tokio::test(start_paused = true)]
async fn closing_awaits_activations_and_lets_disposers_use_their_suppliers() -> Result<(), Error> {
    let log = Log::new();
    let flusher = Component::request(|tx: Supplier<Unit>| async move {
        sleep(10).await;
        Instance::new(()).on_dispose(|_| async move { tx.get().await.map(drop) })
    });
    let registry = builder([log.part("tx").builds(5, End::Well).request()])
        .register(flusher)
        .build()?;
    let scope = registry.open_request()?;
    assert!(scope.get::<()>().now_or_never().is_none());
    scope.close().await?;
    assert_eq!(log.at("down tx"), 15);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn closing_gives_up_on_a_hung_activation() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("hung")
            .needs("tx")
            .builds(FOREVER, End::Well)
            .request(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    let (got, closed) = tokio::join!(get(&scope, "hung"), scope.close());
    assert_eq!(got.unwrap_err().kind(), ErrorKind::ScopeClosed);
    assert!(closed.unwrap_err().to_string().contains("`hung`"));
    assert_eq!(log.at("Failed tx"), 10_000);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn spawned_work_keeps_a_scope_open() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("tx").request()]);
    let scope = registry.open_request()?;
    let guard = scope.keep_open();
    let work =
        tokio::spawn(async move { sleep(50).then(|()| guard.get::<Unit>()).await.map(drop) });
    scope.close().await?;
    assert_eq!(log.at("Succeeded tx"), 50);
    work.await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn closing_through_a_guard_waits_for_the_other_guards_and_not_for_itself() -> Result<(), Error>
{
    for outcome in [Outcome::Succeeded, Outcome::Failed] {
        let log = Log::new();
        let registry = registry([log.part("tx").request()]);
        let guard = registry.open_request()?.keep_open();
        guard.get::<Unit>().await?;
        let other = guard.keep_open();
        tokio::spawn(sleep(50).map(|()| drop(other)));
        let closed = async {
            if outcome == Outcome::Failed {
                guard.close_as(outcome).await
            } else {
                guard.close().await
            }
        };
        tokio::time::timeout(std::time::Duration::from_secs(1), closed)
            .await
            .expect("it waits for itself")?;
        assert_eq!(log.at(&format!("{outcome:?} tx")), 50);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn finishing_one_component_disposes_its_dependents_and_leaves_the_rest() -> Result<(), Error>
{
    for end in [End::Well, End::Error] {
        let log = Log::new();
        let tx = log
            .part("tx")
            .needs("conn")
            .disposes(5, end)
            .request()
            .primary();
        let registry = registry([
            log.part("repo").needs("tx").request(),
            tx,
            log.part("conn").request(),
        ]);
        let scope = registry.open_request()?;
        get(&scope, "repo").await?;
        assert_eq!(scope.finish::<Unit>().await.is_ok(), end == End::Well);
        assert_eq!(log.of("Succeeded"), ["repo", "tx"]);
        assert_eq!(
            get(&scope, "tx").await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
        get(&scope, "conn").await?;
        assert_eq!(scope.close().await.is_ok(), end == End::Well);
        assert_eq!(log.of("closing"), ["repo", "tx", "conn"]);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g18_shutdown_waits_for_open_scopes_before_it_stops_anything() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("tx").request(), log.part("unrelated").singleton()]);
    let scope = registry.open_request()?;
    let request = async {
        sleep(500).await;
        assert_eq!(
            registry.open_request().unwrap_err().kind(),
            ErrorKind::ShuttingDown
        );
        scope.all::<Unit>().await?;
        scope.close().await
    };
    tokio::try_join!(registry.shutdown(), request)?;
    assert_eq!(
        (log.of("down"), log.now()),
        (vec!["tx".into(), "unrelated".into()], 500)
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g18_a_scope_that_stays_open_is_closed_at_the_timeout_and_cannot_then_succeed()
-> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("tx").needs("db").disposes(5, End::Well).request(),
        log.part("db").singleton(),
    ]);
    let scope = registry.open_request()?;
    get(&scope, "tx").await?;
    let _guard = scope.keep_open();
    let (closed, stopped) = tokio::join!(scope.close(), registry.shutdown());
    assert_eq!(closed.unwrap_err().kind(), ErrorKind::ScopeClosed);
    assert_eq!(
        (log.at("Dropped tx"), log.at("closing db")),
        (10_000, 10_005)
    );
    stopped
}

#[tokio::test(start_paused = true)]
async fn g18_openers_are_told_first_and_open_scopes_until_they_have_drained() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("server").with_lookup().drains(100).eager(),
        log.part("announcer")
            .needs("server")
            .disposes(10, End::Well)
            .eager(),
        log.part("handler").needs("urls").request(),
        // Needs the server, but scopes need it, so it cannot stop first.
        log.part("urls").needs("server").singleton(),
        log.part("dynamic").with_lookup().singleton(),
    ]);
    registry.start().await?;
    let lookup = unit(&registry, "server").await?.lookup.clone().unwrap();
    let request = async {
        sleep(60).await;
        let scope = lookup.open_request()?;
        sleep(100).await;
        tokio::try_join!(get(&scope, "handler"), get(&scope, "dynamic"))?;
        scope.close().await
    };
    tokio::try_join!(registry.shutdown(), request)?;
    assert_eq!(
        [
            "down announcer",
            "told server",
            "closing urls",
            "closing server"
        ]
        .map(|it| log.at(it)),
        [10, 10, 160, 160]
    );
    assert_eq!(
        lookup.open_request().unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    Ok(())
}
