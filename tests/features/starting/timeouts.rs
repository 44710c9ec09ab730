use init_async::*;

use crate::support::{FOREVER, Log, ms, sleep};

#[tokio::test(start_paused = true)]
async fn an_attribute_sets_the_activation_timeout() -> Result<(), Error> {
    #[component(action, activation_timeout = None)]
    async fn migrate() {
        sleep(600_000).await;
    }
    #[component(action, after = "migrate", activation_timeout = ms(20))]
    async fn seed() {
        sleep(FOREVER).await;
    }

    let log = Log::new();
    let registry = Registry::builder()
        .register(migrate::component().name("migrate"))
        .register(seed::component())
        .build()?;
    assert_eq!(
        registry.start().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert_eq!(log.now(), 600_020);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_attribute_sets_the_dispose_timeout_of_a_change_and_of_the_shutdown() -> Result<(), Error>
{
    #[component(eager, name = "stuck", dispose_timeout = ms(200))]
    fn stuck() -> Instance<u8> {
        Instance::new(0).on_dispose(|_| sleep(FOREVER))
    }

    let log = Log::new();
    let registry = Registry::builder().register(stuck::component()).build()?;
    registry.start().await?;
    let report = registry.restart("stuck").await?;
    assert_eq!(
        report.finished().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert_eq!(log.now(), 200);
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert_eq!(log.now(), 400);
    Ok(())
}
