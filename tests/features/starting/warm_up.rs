use std::sync::Arc;

use init_async::{axum::Inject, *};

use super::logged_by;
use crate::support::{End, Log, Unit, builder, ms};

fn made(log: &Log) -> Vec<String> {
    let mut made = log.of("up");
    made.sort();
    made
}

#[tokio::test(start_paused = true)]
async fn g49_the_start_makes_the_singletons_that_requests_need_and_no_others() -> Result<(), Error>
{
    let log = Log::new();
    let registry = builder([
        log.part("dns").singleton(),
        log.part("pool").needs("dns").singleton(),
        log.part("mailer").singleton(),
        log.part("unused").singleton(),
        log.part("repo").needs("pool").service(),
        log.part("tx").needs("repo").lazy("mailer").request(),
    ])
    .warm_up()
    .build()?;
    registry.start().await?;
    assert_eq!(made(&log), ["dns", "pool"]);
    let listed = registry.components().components;
    let pool = listed.iter().find(|it| it.name.as_str() == "pool").unwrap();
    assert_eq!(
        (pool.scope, &pool.status),
        (Scope::Singleton, &Status::Active)
    );
    registry.restart("dns").await?;
    assert_eq!(log.times("up pool").len(), 2);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g49_a_pool_that_only_a_handler_uses_fails_the_start() -> Result<(), Error> {
    #[init_async::axum::handler]
    async fn read(_pool: Inject<Unit>) {}

    let app = || {
        builder([Log::new().part("pool").builds(0, End::Error).singleton()])
            .module(checked![read, extern Unit])
    };
    let cold = app().build()?;
    cold.start().await?;
    cold.shutdown().await?;
    let error = app().warm_up().build()?.start().await.unwrap_err();
    assert_eq!(error.component().unwrap().as_str(), "pool");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g49_a_job_has_its_singletons_made_but_not_its_suppliers() -> Result<(), Error> {
    let log = Log::new();
    let run = async |_: Arc<Unit>, _: Supplier<Unit>| {};
    let job = Component::scheduled(Schedule::every(ms(1000)).first_after(ms(1000)), run);
    let registry = builder([log.part("pool").singleton(), log.part("mailer").singleton()])
        .register(job.arg(0, "pool").arg(1, "mailer"))
        .warm_up()
        .build()?;
    registry.start().await?;
    assert_eq!(made(&log), ["pool"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g49_one_component_can_be_warmed_up_alone() -> Result<(), Error> {
    #[component(request, warm_up)]
    fn tx(#[inject(tag = "pool")] _pool: Arc<Unit>) -> u8 {
        0
    }

    let log = Log::new();
    let registry = builder([
        log.part("pool").singleton(),
        log.part("cache").singleton().warm_up(),
        log.part("search").singleton(),
        log.part("query").needs("search").request(),
    ])
    .register(tx::component())
    .build()?;
    registry.start().await?;
    assert_eq!(made(&log), ["cache", "pool"]);
    registry.shutdown().await
}

#[test]
fn g49_a_critical_component_that_the_start_does_not_make_is_warned_of() {
    let log = Log::new();
    let app = || {
        builder([
            log.part("pool").singleton().critical(),
            log.part("tx").needs("pool").request(),
        ])
    };
    assert!(logged_by(app()).contains("`pool` is critical, but the start does not make it"));
    assert_eq!(logged_by(app().warm_up()), "");
}

#[tokio::test(start_paused = true)]
async fn g49_a_reload_makes_what_the_requests_need_from_then_on() -> Result<(), Error> {
    let log = Log::new();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("app.toml");
    std::fs::write(&file, "search = false").unwrap();
    let registry = builder([
        log.part("index").singleton(),
        log.part("cache").singleton().enabled_by("search"),
        log.part("query")
            .needs("index")
            .request()
            .enabled_by("search"),
        log.part("page")
            .needs("cache")
            .request()
            .enabled_by("search"),
    ])
    .config(config::Sources::new().file(&file))
    .warm_up()
    .build()?;
    registry.start().await?;
    assert!(made(&log).is_empty());
    std::fs::write(&file, "search = true").unwrap();
    registry.reload().await?;
    assert_eq!(made(&log), ["cache", "index"]);
    registry.shutdown().await
}
