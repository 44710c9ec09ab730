//! Guarantees 9 and 18, for request scopes and their openers that are still at work during a shutdown.

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g18_a_scope_of_a_running_server_ends_before_what_its_services_depend_on()
-> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("handler").needs("admin").service(),
        log.part("admin").needs("server").singleton(),
        log.part("server").with_lookup().drains(0).singleton(),
    ]);
    let scope = unit(&registry, "server")
        .await?
        .lookup
        .as_ref()
        .unwrap()
        .open_request()?;
    scope.select("handler").get::<Unit>().await?;
    let request = async {
        sleep(100).await;
        scope.close().await
    };
    tokio::try_join!(registry.shutdown(), request)?;
    assert_eq!(log.of("down"), ["handler", "admin", "server"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g9_an_opener_that_comes_up_during_the_drain_stops_after_its_dependents()
-> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("first")
            .needs("second")
            .with_lookup()
            .drains(50)
            .eager(),
        log.part("second").with_lookup().drains(0).eager(),
        log.part("user")
            .needs("late")
            .disposes(10, End::Well)
            .singleton(),
        log.part("late").with_lookup().drains(0).singleton(),
        log.part("tx").request(),
    ]);
    registry.start().await?;
    let arrival = async {
        sleep(10).await;
        unit(&registry, "user").await
    };
    tokio::try_join!(registry.shutdown(), arrival)?;
    assert!(
        log.at("down user") <= log.at("told late"),
        "{:?}",
        log.all()
    );
    Ok(())
}
