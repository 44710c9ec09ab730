use init_async::{Error, init_core::Descriptor};

use super::logged_by;
use crate::support::{Log, builder};

#[test]
fn an_eager_component_that_a_root_keeps_without_needing_it_is_warned_of() {
    let log = Log::new();
    let app = || {
        builder([
            log.part("pool").eager(),
            log.part("migrate").needs("pool").eager(),
            log.part("worker").needs("pool").eager(),
            log.part("mailer").singleton(),
            log.part("telemetry").eager().outermost(),
        ])
    };
    let logged = logged_by(app().root("migrate"));
    assert!(logged.contains("`worker` will be started though no root needs it"));
    assert_eq!(logged.matches("WARN").count(), 1, "{logged}");
    assert_eq!(logged_by(app().root("migrate").root("worker")), "");
    assert_eq!(logged_by(app()), "");
}

#[tokio::test(start_paused = true)]
async fn g50_a_root_keeps_what_is_outermost_unless_that_brings_a_lookup() -> Result<(), Error> {
    let log = Log::new();
    let parts = [
        log.part("migrate").eager(),
        log.part("vault").singleton(),
        log.part("telemetry").needs("vault").eager().outermost(),
        log.part("admin").with_lookup().eager().outermost(),
        log.part("announce").needs("admin").eager().outermost(),
        log.part("worker").eager(),
    ];
    let discovered = parts.map(|it| it.map_descriptor(Descriptor::discovered));
    let registry = builder(discovered).root("migrate").build()?;
    registry.start().await?;
    assert_eq!(log.of("begin"), ["vault", "telemetry", "migrate"]);
    registry.shutdown().await
}
