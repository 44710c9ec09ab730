//! Mistakes with `warm_up`, `outermost`, `before`, switches, roots and timeouts.

use init_async::*;
use insta::assert_snapshot;

use crate::{
    refusal,
    support::{Log, Part, builder, ms},
    toml, warnings,
};

fn part(name: &str) -> Part {
    Log::new().part(name)
}

fn worker(switch: &'static str) -> Builder {
    builder([part("worker").eager().enabled_by(switch)])
}

#[test]
fn a_switch_with_no_configuration() {
    assert_snapshot!(refusal(worker("worker.enabled")));
}

#[test]
fn a_mistyped_switch() {
    assert_snapshot!(refusal(
        worker("worker.enable").config(toml("worker.enabled = true"))
    ));
}

#[test]
fn a_switch_that_is_no_boolean() {
    assert_snapshot!(refusal(
        worker("worker.enabled").config(toml("worker.enabled = 'sometimes'"))
    ));
}

#[test]
fn a_switch_that_names_the_whole_table() {
    assert_snapshot!(refusal(
        worker("worker").config(toml("worker.enabled = true"))
    ));
}

#[test]
fn needing_what_is_switched_off() {
    let api = part("api").needs("worker").eager();
    assert_snapshot!(refusal(
        worker("on").register(api).config(toml("on = false"))
    ));
}

#[test]
fn a_mistyped_before() {
    assert_snapshot!(refusal(builder([
        part("migrate").eager().before("sever"),
        part("server").eager()
    ])));
}

#[test]
fn before_what_it_needs() {
    assert_snapshot!(refusal(builder([
        part("migrate").needs("pool").eager().before("pool"),
        part("pool").singleton()
    ])));
}

#[test]
fn a_request_component_before_a_singleton() {
    assert_snapshot!(refusal(builder([
        part("auth").request().before("server"),
        part("server").eager()
    ])));
}

#[test]
fn an_outermost_service() {
    assert_snapshot!(refusal(builder([part("telemetry").service().outermost()])));
}

#[test]
fn a_critical_pool_that_is_not_warmed_up() {
    assert_snapshot!(warnings(builder([part("pool").singleton().critical()])));
}

#[test]
fn a_worker_by_hand_beside_a_root() {
    assert_snapshot!(warnings(
        builder([part("migrate").eager(), part("worker").eager()]).root("migrate")
    ));
}

#[test]
fn a_timeout_of_zero_for_no_limit() {
    let app = builder([part("migrate").eager().activation_timeout(ms(0))]);
    assert_snapshot!(warnings(app.dispose_timeout(ms(0))));
}

#[test]
fn a_dispose_timeout_that_the_shutdown_cuts_short() {
    let app = || builder([part("outbox").eager().dispose_timeout(ms(60_000))]);
    assert_snapshot!(warnings(app()));
    assert_eq!(warnings(app().shutdown_timeout(ms(90_000))), "");
}

#[test]
fn warm_up_with_handlers_that_the_registry_does_not_know() {
    let app = |pool| builder([pool, part("server").with_lookup().eager()]);
    let pool = || part("pool").singleton();
    assert_snapshot!(warnings(app(pool()).warm_up()));
    assert_eq!(warnings(app(pool().warm_up()).warm_up()), "");
    assert_eq!(warnings(app(pool())), "");
}
