//! Mistakes with work that should last.

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;

use crate::{
    support::{capture_tracing, ms, sleep},
    toml, warnings,
};

#[test]
fn every_on_a_component_that_nothing_starts() {
    #[component(every = (ms(1000), sweep))]
    struct Sweeper;
    #[component(eager)]
    struct Api(Supplier<Sweeper>);

    fn sweep(_: &Sweeper) {}

    assert_snapshot!(warnings(Registry::builder().module(checked![Sweeper])));
    assert_eq!(
        warnings(Registry::builder().module(checked![Sweeper, Api])),
        ""
    );
}

#[test]
fn a_worker_that_is_left_out_for_a_forgotten_provider() {
    #[derive(serde::Deserialize)]
    struct Smtp {}
    #[component(when_available)]
    struct Mailer(Arc<Smtp>);
    #[component(eager, when_available)]
    struct Outbox(Arc<Mailer>);

    let app = || Registry::builder().module(checked![Mailer, Outbox]);
    assert_snapshot!(warnings(app()));
    assert_eq!(
        warnings(app().config(toml("")).optional_config_bean::<Smtp>("smtp")),
        ""
    );
}
