use std::sync::Arc;

use init_async::{
    config::{Sources, Syntax},
    *,
};

use super::logged_by;
use crate::support::{Log, Unit, builder, capture_tracing, sleep, unit};

fn toml(text: &str) -> Sources {
    Sources::new().text("app.toml", Syntax::Toml, text.to_owned())
}

struct File(tempfile::TempDir);

impl File {
    fn new(is_on: bool) -> Self {
        let file = Self(tempfile::tempdir().unwrap());
        file.set(is_on);
        file
    }

    fn set(&self, is_on: bool) {
        std::fs::write(self.0.path().join("app.toml"), format!("on = {is_on}")).unwrap();
    }

    fn sources(&self) -> Sources {
        Sources::new().file(self.0.path().join("app.toml"))
    }
}

#[tokio::test(start_paused = true)]
async fn g52_a_switch_follows_reloads_and_what_is_only_ordered_stays() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let log = Log::new();
    let file = File::new(false);
    let worker = log.part("worker").drains(30).eager().critical();
    let registry = builder([
        worker.enabled_by("on").before("third"),
        log.part("first").eager().before("worker"),
        log.part("second").eager().after("worker"),
        log.part("third").eager(),
        log.part("helper").needs("worker").eager().when_available(),
        log.part("fourth").eager().after("helper"),
    ])
    .config(file.sources())
    .build()?;
    registry.start().await?;
    assert_eq!(log.of("up").len(), 4);
    assert!(
        registry
            .components()
            .to_string()
            .contains("disabled, since `on` is false")
    );

    for round in 1..=3 {
        file.set(true);
        registry.reload().await?;
        sleep(100).await;
        assert_eq!(log.times("running worker").len(), round);
        assert_eq!(log.times("up helper").len(), round);

        file.set(false);
        registry.reload().await?;
        sleep(100).await;
        assert_eq!(log.times("drained worker").len(), round);
        assert_eq!(log.of("down"), ["helper", "worker"].repeat(round));
        assert!(registry.health().await.is_ready());
        assert_eq!(
            logged()
                .matches("`worker` is left out: it is disabled")
                .count(),
            round + 1
        );
    }
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g52_a_shutdown_waits_for_a_worker_that_was_just_turned_off() -> Result<(), Error> {
    let log = Log::new();
    let file = File::new(true);
    let registry = builder([
        log.part("pool").singleton(),
        log.part("worker")
            .needs("pool")
            .drains(30)
            .eager()
            .enabled_by("on"),
    ])
    .config(file.sources())
    .build()?;
    registry.start().await?;
    sleep(1).await;
    file.set(false);
    registry.reload().await?;
    registry.shutdown().await?;
    assert_eq!(log.of("drained"), ["worker"]);
    assert_eq!(log.of("down"), ["worker", "pool"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g52_what_needs_a_disabled_component_fails_with_the_switch_named() -> Result<(), Error> {
    let log = Log::new();
    let file = File::new(true);
    let app = || {
        builder([
            log.part("cache").singleton().enabled_by("on"),
            log.part("api").needs("cache").eager(),
        ])
        .config(file.sources())
    };
    let registry = app().build()?;
    registry.start().await?;
    file.set(false);
    for error in [
        app().build().unwrap_err(),
        registry.reload().await.unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Missing);
        assert!(
            format!("{error:?}").contains("since `on` is false"),
            "{error:?}"
        );
    }
    assert_eq!(unit(&registry, "cache").await?.run, 1);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g52_a_fallback_stands_in_and_an_override_counts() -> Result<(), Error> {
    #[component(enabled_by = "on")]
    const REAL: u8 = 1;

    let registry = Registry::builder()
        .config(toml("on = true"))
        .config_override("on", false)
        .register(REAL::component())
        .register(Component::value(2_u8).fallback())
        .build()?;
    assert_eq!(*registry.get::<u8>().await?, 2);
    registry.shutdown().await
}

#[test]
fn g52_a_decorator_and_a_root_go_without_what_is_disabled() {
    let wrap = async |inner: Arc<Unit>| Instance::from_arc(inner);
    let app = builder([Log::new().part("cache").singleton().enabled_by("on")])
        .register(Component::decorator(wrap).name("metered"))
        .root("cache");
    assert!(
        logged_by(app.config(toml("on = false"))).contains("`metered` is left out: it is disabled")
    );
}

#[test]
fn a_switch_in_the_table_of_a_bean_is_no_stray_key() {
    #[derive(serde::Deserialize)]
    struct Worker {}

    let app = builder([Log::new()
        .part("worker")
        .eager()
        .enabled_by("worker.enabled")])
    .config(toml("worker.enabled = true").strict())
    .config_bean::<Worker>("worker");
    assert_eq!(logged_by(app), "");
}
