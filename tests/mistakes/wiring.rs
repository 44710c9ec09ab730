//! Mistakes in the graph.

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;

use crate::refusal;

trait Store: Send + Sync {}

#[component(provides = [dyn Store])]
struct Db;

impl Store for Db {}

#[component(provides = [dyn Store])]
struct Cached(Arc<dyn Store>);

impl Store for Cached {}

#[test]
fn a_wrapper_that_is_no_decorator() {
    let app = || Registry::builder().register(Db::component());
    assert_snapshot!(refusal(app().register(Cached::component())));
}

#[test]
fn a_primary_wrapper_that_is_no_decorator() {
    let app = || Registry::builder().register(Db::component());
    assert_snapshot!(refusal(app().register(Cached::component().primary())));
}
