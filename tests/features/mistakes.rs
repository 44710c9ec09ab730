//! What a new user is told by `build()` and at run time. The compiler's messages are in `tests/compile/fail/mistakes`,
//! and those of `run()` in `tests/processes/unheard.rs`.

#![allow(dead_code, reason = "the fields are there to be dependencies")]

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;

use crate::support::capture_tracing;

#[track_caller]
fn refusal(builder: Builder) -> String {
    format!("{:?}", builder.build().unwrap_err())
}

#[track_caller]
fn warnings(builder: Builder) -> String {
    let (logged, _guard) = capture_tracing();
    builder.build().unwrap();
    logged()
}

trait Store: Send + Sync {}

mod storage {
    #[init_async::component(tags = ["db/primary"])]
    pub(super) struct Db;

    impl super::Store for Db {}
}

mod web {
    #[init_async::component(eager)]
    pub(super) struct Api(std::sync::Arc<super::storage::Db>);
}

mod caching {
    use super::*;

    #[component(decorator)]
    fn cached(inner: Arc<dyn Store>) -> Arc<dyn Store> {
        inner
    }
}

use storage::Db;

#[test]
fn discovering_too_narrow_a_path() {
    assert_snapshot!(refusal(
        Registry::builder().discover("features::mistakes::web")
    ));
}

#[test]
fn a_discovered_decorator_with_nothing_to_wrap() {
    assert_snapshot!(
        Registry::builder()
            .discover("features::mistakes::caching")
            .build()
            .unwrap()
            .components()
    );
}

#[test]
fn a_mistyped_tag_on_a_parameter_that_may_go_without() {
    #[component]
    struct Reports {
        #[inject(tag = "db/primry")]
        one: Option<Arc<Db>>,
        #[inject(tag = "db/primari")]
        all: Vec<Arc<Db>>,
        #[inject(tag = "archive")]
        rightly_absent: Option<Arc<Db>>,
    }
    assert_snapshot!(warnings(Registry::builder().module(checked![Db, Reports])));
}

#[test]
fn a_mistyped_tag() {
    #[component]
    struct Repo(#[inject(tag = "db/primry")] Arc<Db>);

    let error = Registry::builder()
        .module(checked![Db, Repo])
        .build()
        .unwrap_err();
    assert_eq!(
        error.problems()[0].missing(),
        Some(&Selector::of::<Db>().and("db/primry"))
    );
    assert_snapshot!(format!("{error:?}"));
}

#[test]
fn a_mistyped_config_path() {
    #[derive(serde::Deserialize)]
    struct Database {
        url: String,
    }

    let sources =
        config::Sources::new().text("app.toml", config::Syntax::Toml, "database.url = 'a'");
    assert_snapshot!(refusal(
        Registry::builder()
            .config(sources)
            .config_bean::<Database>("databse")
    ));
}

#[test]
fn a_forgotten_provides() {
    #[component]
    struct Repo(Arc<dyn Store>);

    assert_snapshot!(refusal(
        Registry::builder()
            .register(Db::component())
            .register(Repo::component())
    ));
}

#[test]
fn a_cycle() {
    #[component]
    struct Orders(Arc<Billing>);
    #[component]
    struct Billing(Arc<Orders>);

    let error = Registry::builder()
        .register(Orders::component())
        .register(Billing::component())
        .build()
        .unwrap_err();
    assert_eq!(error.problems()[0].missing(), None);
    assert_snapshot!(format!("{error:?}"));
}

#[test]
fn a_captive() {
    #[component(request)]
    struct Tx;
    #[component]
    struct Worker(Arc<Tx>);

    assert_snapshot!(refusal(
        Registry::builder()
            .register(Tx::component())
            .register(Worker::component())
    ));
}

#[test]
fn two_types_of_one_name() {
    struct Db;

    assert_snapshot!(refusal(
        Registry::builder()
            .value(Db)
            .register(web::Api::component())
    ));
}

#[cfg(unix)]
#[tokio::test]
async fn running_a_process_in_a_missing_folder() -> Result<(), Error> {
    let registry = Registry::builder().module(builtins::all).build()?;
    let mut command = std::process::Command::new("true");
    command.current_dir("no/such/folder");
    assert_snapshot!(
        registry
            .get::<dyn builtins::ProcessRunner>()
            .await?
            .run(command)
            .await
            .unwrap_err()
    );
    registry.shutdown().await
}

#[test]
fn a_setting_with_no_sources() {
    #[component]
    struct Server(#[inject(setting = "port")] u16);

    assert_snapshot!(refusal(Registry::builder().module(checked![Server])));
}
