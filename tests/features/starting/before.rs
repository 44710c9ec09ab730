use init_async::*;

use crate::support::{End, Log, builder, registry, sleep};

#[tokio::test(start_paused = true)]
async fn g51_before_orders_the_start_a_change_and_the_shutdown() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("server").disposes(5, End::Well).eager().tag("all"),
        log.part("cache")
            .builds(10, End::Well)
            .singleton()
            .tag("all")
            .before("all"),
    ]);
    registry.start().await?;
    registry.restart("all").await?;
    sleep(100).await;
    assert_eq!(log.times("begin server"), [10, 20]);
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["server", "cache", "server", "cache"]);
    Ok(())
}

#[test]
fn g51_a_root_keeps_what_comes_before_it_and_not_what_comes_later() -> Result<(), Error> {
    #[component(action, name = "migrate", before = ["server"])]
    fn migrate() {}
    #[component(eager, name = "server")]
    struct Server;

    let left_out = |root| -> Result<Vec<String>, Error> {
        let registry = builder([])
            .module(checked![migrate, Server])
            .root(root)
            .build()?;
        let all = registry.components().components.into_iter();
        let left_out = all.filter(|it| matches!(it.status, Status::LeftOut(_)));
        Ok(left_out.map(|it| it.name.to_string()).collect())
    };
    assert_eq!(left_out("server")?, [""; 0]);
    assert_eq!(left_out("migrate")?, ["server"]);
    Ok(())
}
