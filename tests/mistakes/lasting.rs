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
