use std::{rc::Rc, sync::Arc};

use init_async::{Registry, axum::{Inject, handler}, checked};

struct Db;

#[handler]
async fn takes_an_arc(_: Arc<Db>, _: Inject<Db>) {}

#[handler]
async fn body_first(_: String, _: Inject<Db>) {}

#[handler]
async fn last_is_wrong(_: Inject<Db>, _: Db) {}

#[handler]
async fn returns_no_response() -> Db { Db }

#[handler]
async fn not_send() {
    let _held = Rc::new(1);
    std::future::ready(()).await;
}

#[handler]
fn not_async() {}

#[handler(stat = u8)]
async fn mistyped() {}

#[handler]
async fn generic<T>() {}

#[handler]
async fn count(_: Inject<Db>) {}

fn main() {
    let _ = Registry::builder().module(checked![count]);
}
