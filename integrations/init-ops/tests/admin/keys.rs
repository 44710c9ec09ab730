//! The page never shows a key, whatever an error says of it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use init_async::{Builder, Component, Instance};
use serde_json::Value;

use crate::{
    client::{BEARER, named, send, snapshot_with},
    service::{Pool, Service, Tenant, acting},
};

const KEY: &str = "northwind";

struct Ledger;
struct Connection;

/// What a database's driver would say.
fn refusal(tenant: &Tenant) -> String {
    format!("the database {} does not exist", tenant.0)
}

/// Starts the service with more components, and has one request ask for the key's `Ledger`.
async fn visited(more: impl FnOnce(Builder) -> Builder) -> Service {
    let service = Service::with(acting(), more).await;
    service.registry.start().await.unwrap();
    let request = service.registry.open_request().unwrap();
    let request = request.with(Tenant(KEY)).unwrap();
    drop(request.get::<Ledger>().await);
    request.close().await.unwrap();
    service
}

fn keyed(ledger: Component<Ledger>) -> Component<Ledger> {
    ledger.per::<Tenant>().name("ledger")
}

#[track_caller]
fn assert_told_without_key(error: &Value, all: &Value, beginning: &str) {
    assert!(!all.to_string().contains(KEY), "{error}");
    assert!(error.as_str().unwrap().starts_with(beginning), "{error}");
}

async fn assert_trouble(ledger: Component<Ledger>, beginning: &str) {
    let service = visited(|builder| builder.register(keyed(ledger))).await;
    let seen = snapshot_with(service.address, |it| {
        it["health"]["troubles"][0].is_object()
    })
    .await;
    let trouble = named(&seen["health"]["troubles"], "ledger");
    assert_told_without_key(&trouble["error"], &seen, beginning);
}

#[tokio::test]
async fn not_from_a_provider() {
    let fails = async |tenant: Arc<Tenant>| Err::<Instance<Ledger>, _>(refusal(&tenant));
    assert_trouble(
        Component::singleton(fails),
        "the provider of `ledger` failed",
    )
    .await;
}

#[tokio::test]
async fn not_from_a_panic() {
    async fn panics(tenant: Arc<Tenant>) -> Instance<Ledger> {
        panic!("{}", refusal(&tenant))
    }
    assert_trouble(
        Component::singleton(panics),
        "the provider of `ledger` panicked",
    )
    .await;
}

#[tokio::test]
async fn not_from_a_task() {
    let with_task = async |tenant: Arc<Tenant>| {
        Instance::new(Ledger).with_task(|_, _| async move { Err::<(), _>(refusal(&tenant)) })
    };
    assert_trouble(Component::singleton(with_task), "a task of `ledger` failed").await;
}

#[tokio::test]
async fn not_from_the_check_of_a_service_that_a_critical_component_owns() {
    let connection = async |tenant: Arc<Tenant>| {
        let check = move |_| std::future::ready(Err::<(), _>(refusal(&tenant)));
        Instance::new(Connection).with_health_check(check)
    };
    let ledger = Component::singleton(async |_: Arc<Connection>| Instance::new(Ledger));
    let service = visited(|builder| {
        builder
            .register(Component::service(connection).name("connection").critical())
            .register(keyed(ledger).critical())
    })
    .await;
    let seen = snapshot_with(service.address, |it| it["is_ready"] == false).await;
    let check = named(&seen["health"]["checks"], "connection");
    assert_told_without_key(&check["error"], &seen, "the health check of `connection`");
}

#[tokio::test]
async fn not_from_a_failed_change() {
    let was_made = Arc::new(AtomicBool::new(false));
    let only_once = move |tenant: Arc<Tenant>, _: Arc<Pool>| {
        std::future::ready(match was_made.swap(true, Relaxed) {
            false => Ok(Instance::new(Ledger)),
            true => Err(refusal(&tenant)),
        })
    };
    let service = visited(|builder| builder.register(keyed(Component::singleton(only_once)))).await;
    service.set_password("new");
    let beginning = "the provider of `ledger` failed";
    let answer = send(service.address, "POST /api/reload", &[BEARER])
        .await
        .json();
    assert_told_without_key(&answer["error"], &answer, beginning);
    let seen = snapshot_with(service.address, |_| true).await;
    assert_told_without_key(&seen["changes"]["recent"][0]["error"], &seen, beginning);
    assert_told_without_key(&seen["health"]["troubles"][0]["error"], &seen, beginning);
}
