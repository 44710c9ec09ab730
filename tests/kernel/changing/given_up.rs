//! A change that a shutdown ends.

use super::*;

#[tokio::test(start_paused = true)]
async fn g13_a_provider_of_a_change_that_was_given_up_does_not_fail_the_shutdown()
-> Result<(), Error> {
    let log = Log::new();
    let pool = log.part("pool").builds(100, End::Well).fails_in_runs(2..=2);
    let registry = start(builder([pool.eager()])).await;
    let shutdown = async {
        sleep(10).await;
        registry.shutdown().await
    };
    let (restarted, stopped) = tokio::join!(registry.restart("pool"), shutdown);
    assert!(restarted.is_err());
    stopped
}
