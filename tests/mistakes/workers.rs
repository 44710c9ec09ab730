//! Mistakes with consumers, schedules and leases.

use std::sync::Arc;

use futures_util::{Stream, stream};
use init_async::*;
use insta::assert_snapshot;

use crate::{refusal, support::ms, warnings};

fn report() -> Component {
    Component::scheduled(Schedule::every(ms(1000)), async || {}).name("report")
}

async fn numbers() -> Result<impl Stream<Item = Result<u32, BoxError>>, BoxError> {
    Ok(stream::pending())
}

fn import() -> Component {
    Component::consumer(numbers, Jobs::at_most(1), async |_: Arc<u32>| {}).name("import")
}

fn alone<T>(component: Component<T>) -> Builder {
    Registry::builder().register(component)
}

#[test]
fn on_one_replica_with_no_store() {
    assert_snapshot!(refusal(alone(report().on_one_replica())));
}

#[test]
fn an_activation_timeout_that_is_meant_for_each_job() {
    let app =
        alone(report().activation_timeout(ms(50))).register(import().activation_timeout(ms(50)));
    assert_snapshot!(warnings(app));
}

#[test]
fn a_retry_that_is_meant_for_each_run() {
    let retry = Restart::at_most(3);
    assert_snapshot!(warnings(alone(report().retry(retry))));
    assert_eq!(warnings(alone(import().retry(retry))), "");
}

#[test]
fn a_handler_that_takes_another_type_than_the_source_yields() {
    let consumer = Component::consumer(numbers, Jobs::at_most(1), async |_: Arc<u64>| {});
    assert_snapshot!(refusal(alone(consumer.name("import"))));
}

#[test]
fn a_source_that_takes_a_request_scoped_component() {
    let tx = Component::request(async || Instance::new(0_u8)).name("tx");
    let source = async |_: Arc<u8>| numbers().await;
    let consumer = Component::consumer(source, Jobs::at_most(1), async |_: Arc<u32>| {});
    assert_snapshot!(refusal(alone(tx).register(consumer.name("import"))));
}
