//! Mistakes with consumers, schedules and leases.

use init_async::*;
use insta::assert_snapshot;

use crate::{refusal, support::ms};

fn report() -> Component {
    Component::scheduled(Schedule::every(ms(1000)), async || {}).name("report")
}

fn alone<T>(component: Component<T>) -> Builder {
    Registry::builder().register(component)
}

#[test]
fn on_one_replica_with_no_store() {
    assert_snapshot!(refusal(alone(report().on_one_replica())));
}
