use init_async::*;

use crate::support::{End, Log, builder, registry, sleep, unit};

#[tokio::test(start_paused = true)]
async fn g50_it_and_its_needs_start_first_and_stop_last() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("pool").singleton(),
        log.part("worker").needs("pool").drains(30).eager(),
        log.part("server").with_lookup().drains(20).eager(),
        log.part("vault").builds(10, End::Well).singleton(),
        log.part("telemetry")
            .needs("vault")
            .builds(10, End::Well)
            .singleton()
            .outermost(),
    ]);
    registry.start().await?;
    assert_eq!([log.at("begin pool"), log.at("begin server")], [20, 20]);
    registry.shutdown().await?;
    assert_eq!(
        log.of("down"),
        ["server", "worker", "pool", "telemetry", "vault"]
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g50_an_outermost_server_serves_until_all_else_has_stopped() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("telemetry").eager().outermost(),
        log.part("admin")
            .with_lookup()
            .drains(0)
            .eager()
            .outermost(),
        log.part("server").with_lookup().drains(20).eager(),
        log.part("worker").drains(30).eager(),
        log.part("tx").request(),
    ]);
    registry.start().await?;
    let lookup = unit(&registry, "admin").await?.lookup.clone().unwrap();
    let meanwhile = async {
        sleep(40).await;
        lookup.open_request()?.close().await
    };
    tokio::try_join!(registry.shutdown(), meanwhile)?;
    assert_eq!(log.at("told admin"), 50);
    assert_eq!(log.of("down"), ["server", "worker", "admin", "telemetry"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g50_the_order_holds_through_a_change() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("settings").singleton(),
        log.part("worker").needs("settings").drains(30).eager(),
        log.part("other").eager(),
        log.part("telemetry")
            .needs("settings")
            .builds(10, End::Well)
            .eager()
            .outermost(),
    ]);
    registry.start().await?;
    registry.restart("settings").await?;
    sleep(100).await;
    assert_eq!(log.times("begin worker"), [10, 20]);
    assert_eq!(log.of("down"), ["worker", "telemetry", "settings"]);

    registry.restart("telemetry").await?;
    assert_eq!(log.times("up other").len(), 1);
    registry.shutdown().await?;
    assert!(
        log.of("down")
            .ends_with(&["worker", "telemetry", "settings"].map(String::from))
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g50_it_sees_a_failed_start_out_and_its_own_failure_begins_nothing() {
    let log = Log::new();
    let failing = registry([
        log.part("cache").disposes(10, End::Well).eager(),
        log.part("pool").builds(5, End::Error).eager(),
        log.part("telemetry").eager().outermost(),
    ]);
    failing.start().await.unwrap_err();
    assert_eq!(log.of("down"), ["cache", "telemetry"]);

    let log = Log::new();
    let failing = registry([
        log.part("pool").eager(),
        log.part("telemetry")
            .builds(5, End::Error)
            .eager()
            .outermost(),
    ]);
    failing.start().await.unwrap_err();
    assert_eq!(log.of("begin"), ["telemetry"]);
}

#[test]
fn only_a_singleton_can_be_outermost() {
    #[component(request, outermost)]
    struct Span;

    let error = builder([]).register(Span::component()).build().unwrap_err();
    assert!(format!("{error:?}").contains("cannot be outermost, since its scope is `request`"));
}
