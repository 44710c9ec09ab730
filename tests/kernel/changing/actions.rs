//! Actions that run again.

use super::*;

#[component(action, rerun, name = "migrate")]
fn migrate(#[inject(tag = "db")] db: Arc<Unit>, log: Arc<Log>) -> Result<(), &'static str> {
    log.push(format!("migrate {}", db.run));
    if db.run == 3 {
        Err("no such table")
    } else {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn g21_an_action_marked_rerun_runs_before_the_switch_and_its_failure_fails_the_change()
-> Result<(), Error> {
    let log = Log::new();
    let api = log.part("api").needs("db").eager().after("migrate");
    let parts = builder([log.part("db").singleton(), log.part("other").eager(), api]);
    let registry = start(
        parts
            .value(log.clone())
            .module(checked![migrate, extern Unit, extern Log]),
    )
    .await;
    registry.restart("other").await?.finished().await?;
    let before = log.all().len();
    registry.restart("db").await?;
    assert_eq!(
        log.all()[before..][..4],
        ["begin db", "up db", "migrate 2", "begin api"]
    );
    assert_eq!(
        registry.restart("db").await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    assert_eq!(
        (unit(&registry, "db").await?.run, log.of("migrate").len()),
        (2, 3)
    );
    registry.shutdown().await
}

#[test]
fn g21_only_an_action_can_be_marked_rerun() {
    let error = builder([Log::new().part("db").eager().rerun()])
        .build()
        .unwrap_err();
    assert!(error.to_string().contains("remove `rerun`"), "{error}");
}
