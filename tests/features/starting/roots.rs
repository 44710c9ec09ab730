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
