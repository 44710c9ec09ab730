//! Guarantees 6, 7 and 16, where a provider fails while it owns `service` instances.

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g16_a_scope_outlasts_the_services_of_an_owner_that_failed_in_it() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("owner").needs("late").needs("bad").request(),
        log.part("late").needs("tx").builds(50, End::Well).disposes(50, End::Well).service(),
        log.part("bad").builds(5, End::Error).service(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    scope.select("owner").get::<Unit>().await.unwrap_err();
    scope.close().await?;
    assert_eq!((log.at("down late"), log.at("closing tx")), (100, 100));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g16_a_scope_outlasts_the_services_of_an_owner_that_it_gave_up_on() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("owner").needs("conn").builds(FOREVER, End::Well).request(),
        log.part("conn").needs("tx").disposes(500, End::Well).service(),
        log.part("tx").request(),
    ]);
    let scope = registry.open_request()?;
    tokio::time::timeout(ms(1), scope.select("owner").get::<Unit>()).await.unwrap_err();
    assert_eq!(scope.close().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(log.of("down"), ["conn", "tx"]);
    registry.shutdown().await
}
