//! Readiness says what is so, amid a change too.

use super::*;

#[tokio::test(start_paused = true)]
async fn g38_the_registry_is_unready_while_a_critical_component_is_stopped() -> Result<(), Error> {
    let log = Log::new();
    let api = log.part("api").needs("db").eager().critical();
    let registry = start(builder([
        log.part("db").singleton(),
        api,
        log.part("mail").eager(),
    ]))
    .await;
    registry.stop("mail").await?;
    assert!(registry.health().await.is_ready());
    registry.stop("db").await?;
    let health = registry.health().await;
    assert_eq!(
        (health.is_ready(), &*health.to_string()),
        (false, "running\napi: stopped\n")
    );
    registry.restart("db").await?;
    assert!(registry.health().await.is_ready());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g38_a_probe_waits_for_no_change_and_is_unready_only_amid_an_exclusive_one()
-> Result<(), Error> {
    for is_exclusive in [false, true] {
        let lock = Log::new()
            .part("lock")
            .builds(100, End::Well)
            .disposes(100, End::Well)
            .eager()
            .critical();
        let registry = start(builder([if is_exclusive {
            lock.exclusive()
        } else {
            lock
        }]))
        .await;
        let probe = |at| sleep(at).map(|()| registry.health().now_or_never().unwrap().is_ready());
        let (report, early, late, after) =
            tokio::join!(registry.restart("lock"), probe(50), probe(150), probe(250));
        report?;
        assert_eq!([early, late, after], [!is_exclusive, !is_exclusive, true]);
        registry.shutdown().await?;
    }
    Ok(())
}

#[test]
fn g26_build_warns_of_a_server_that_holds_an_exclusive_component() {
    let warning = |server: fn(Part) -> Part| {
        let (log, (logged, _guard)) = (Log::new(), capture_tracing());
        let repo = log.part("repo").needs("lock").service();
        registry([
            log.part("lock").singleton().exclusive(),
            repo,
            server(log.part("server").with_lookup()).eager(),
        ]);
        logged()
    };
    let warned = warning(|server| server.needs("repo"));
    assert!(
        warned.contains("`server` must stop serving whenever the exclusive `lock` changes")
            && warned.contains("`Supplier`"),
        "{warned}"
    );
    assert_eq!(warning(|server| server.lazy("repo")), "");
}
