//! What the JSON says, through a start, a change and a shutdown.

use std::{future::pending, sync::Arc, time::Duration};

use init_async::{Component, Instance, Supplier};
use init_ops::admin::Admin;
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream, sync::Notify};

use crate::{
    client::{named, send, snapshot_with},
    service::{Database, MARKUP, Pool, Service, Session, Tenant},
};

#[tokio::test]
async fn it_answers_during_a_slow_start_and_a_slow_shutdown() {
    let service = Service::with(Admin::new(), |builder| builder).await;
    let address = service.address;
    let until_pool_is = async |status| {
        let seen = snapshot_with(address, |it| {
            named(&it["components"], "pool")["status"] == status
        })
        .await;
        assert_eq!(send(address, "GET /livez", &[]).await.status, 200);
        assert_eq!(send(address, "GET /readyz", &[]).await.status, 503);
        service.database.send_replace(Database::Well);
        seen
    };
    service.database.send_replace(Database::Slow);
    let (started, seen) = tokio::join!(service.registry.start(), until_pool_is("activating"));
    started.unwrap();
    assert_eq!(seen["state"], "starting");
    let seen = snapshot_with(address, |it| it["is_ready"] == true).await;
    let path = seen["start"]["critical_path"].as_array().unwrap();
    assert!(
        path.ends_with(&[json!("pool"), json!("orders")]),
        "{path:?}"
    );
    assert!(named(&seen["start"]["steps"], "mailer")["duration_ms"].is_number());

    service.database.send_replace(Database::Slow);
    let (stopped, seen) = tokio::join!(service.registry.shutdown(), until_pool_is("stopping"));
    stopped.unwrap();
    assert_eq!(seen["state"], "stopping");
}

#[tokio::test]
async fn an_open_connection_does_not_hold_up_the_shutdown() {
    let service = Service::started(Admin::new()).await;
    let mut stalled = TcpStream::connect(service.address).await.unwrap();
    stalled.write_all(b"GET /api/snap").await.unwrap();
    assert_eq!(send(service.address, "GET /", &[]).await.status, 200);
    tokio::time::pause();
    let began = tokio::time::Instant::now();
    service.registry.shutdown().await.unwrap();
    assert_eq!(began.elapsed().as_secs(), 0);
}

#[tokio::test]
async fn it_says_why_the_service_is_unready() {
    let service = Service::started(Admin::new()).await;
    service.database.send_replace(Database::Down);
    let seen = snapshot_with(service.address, |it| it["is_ready"] == false).await;
    let error = named(&seen["health"]["checks"], "pool")["error"]
        .as_str()
        .unwrap();
    assert!(error.contains(MARKUP), "{error}");
}

#[tokio::test]
async fn it_counts_keys_and_lists_sources_without_any_value() {
    let service = Service::started(Admin::new()).await;
    let request = service
        .registry
        .open_request()
        .unwrap()
        .with(Tenant("northwind"))
        .unwrap();
    request.get::<Session>().await.unwrap();
    let seen = snapshot_with(service.address, |it| {
        named(&it["components"], "nightly")["jobs"]["next_run"].is_u64()
    })
    .await;
    assert_eq!(named(&seen["components"], "session")["keys"], 1);
    assert_eq!(seen["configuration"][0]["key"], "db.password");
    assert!(
        seen["edges"]
            .as_array()
            .unwrap()
            .contains(&json!({"from": "mailer", "to": "pool", "kind": "lazy"}))
    );
    let text = seen.to_string();
    assert!(!text.contains("hunter2") && !text.contains("northwind"));
}

#[tokio::test]
async fn it_says_what_a_reload_waits_for_and_who_holds_the_old_instance() {
    let service = Service::started(Admin::new()).await;
    let registry = &service.registry;
    let request = registry.open_request().unwrap();
    request.get::<Pool>().await.unwrap();
    service.set_password("new");
    service.database.send_replace(Database::Slow);
    let (report, ()) = tokio::join!(registry.reload(), async {
        let waits = |it: &serde_json::Value| it["changes"]["building"] == json!(["pool", "orders"]);
        assert_eq!(
            snapshot_with(service.address, waits).await["changes"]["is_under_way"],
            true
        );
        service.database.send_replace(Database::Well);
    });

    let seen = snapshot_with(service.address, |it| it["generation"] == 2).await;
    assert_eq!(named(&seen["changes"]["held"], "pool")["users"], 1);
    assert_eq!(
        seen["changes"]["recent"][0]["restarted"],
        json!(["init/config", "pool", "orders"])
    );
    assert!(
        named(&seen["start"]["steps"], "pool").is_object(),
        "the start's times outlast a change"
    );

    request.close().await.unwrap();
    report.unwrap().finished().await.unwrap();
    snapshot_with(service.address, |it| it["changes"]["held"] == json!([])).await;
}

#[tokio::test]
async fn it_says_what_a_stop_waits_for() {
    let service = Service::started(Admin::new()).await;
    let request = service.registry.open_request().unwrap();
    request.get::<u8>().await.unwrap();
    let (stopped, ()) = tokio::join!(service.registry.stop("orders"), async {
        snapshot_with(service.address, |it| {
            it["changes"]["stopping"] == json!(["orders"])
        })
        .await;
        request.close().await.unwrap();
    });
    stopped.unwrap();
}

#[tokio::test]
async fn only_the_last_twenty_changes_are_kept() {
    let plain = Component::eager(async || Instance::new(1_i8)).name("plain");
    let service = Service::with(Admin::new(), |builder| builder.register(plain)).await;
    service.registry.start().await.unwrap();
    for _ in 0..25 {
        service.registry.restart("plain").await.unwrap();
    }
    let kept = service.registry.changes().recent;
    assert!(kept.iter().map(|it| it.generation).eq((7..=26).rev()));
}

#[tokio::test]
async fn a_reload_is_settled_only_once_all_that_it_replaced_is_gone() {
    let service = Service::started(Admin::new()).await;
    let registry = &service.registry;
    let request = registry.open_request().unwrap();
    request.get::<Pool>().await.unwrap();
    service.set_password("new");
    service.database.send_replace(Database::Slow);
    let (report, ()) = tokio::join!(registry.reload(), async {
        let seen = snapshot_with(service.address, |it| it["changes"]["is_under_way"] == true).await;
        assert_eq!(seen["changes"]["held"], json!([]));
        assert_eq!(seen["changes"]["is_settled"], false);
        service.database.send_replace(Database::Well);
    });
    report.unwrap();
    let seen = snapshot_with(service.address, |it| it["generation"] == 2).await;
    assert_eq!(seen["changes"]["is_settled"], false);
    request.close().await.unwrap();
    snapshot_with(service.address, |it| it["changes"]["is_settled"] == true).await;
}

#[tokio::test]
async fn it_says_what_the_users_of_an_old_instance_looked_up_and_when_they_are_cut() {
    let service = Service::with(Admin::new(), |builder| {
        builder.retire_timeout(Duration::from_secs(300))
    })
    .await;
    let registry = &service.registry;
    registry.start().await.unwrap();
    let of_tenant = registry
        .open_request()
        .unwrap()
        .with(Tenant("northwind"))
        .unwrap();
    of_tenant.get::<Session>().await.unwrap();
    let of_orders = registry.open_request().unwrap();
    of_orders.get::<u8>().await.unwrap();
    let bystander = registry.open_request().unwrap();
    bystander.get::<u16>().await.unwrap();
    registry.restart("pool").await.unwrap();

    let seen = snapshot_with(service.address, |it| it["generation"] == 2).await;
    let pool = named(&seen["changes"]["held"], "pool");
    assert_eq!(pool["users"], 2);
    assert_eq!(pool["scheduled_runs"], 0);
    assert_eq!(pool["health_checks"], 0);
    assert_eq!(pool["looked_up"], json!(["orders", "session", "tenant"]));
    assert_eq!(pool["deadline"], pool["since"].as_u64().unwrap() + 300_000);
    assert!(!seen.to_string().contains("northwind"));
}

#[tokio::test]
async fn it_tells_scheduled_runs_and_health_checks_from_requests() {
    let is_running = Arc::new(Notify::new());
    let is_checking = Arc::new(Notify::new());
    let upkeep = async |pool: Supplier<Pool>, is_running: Arc<Notify>| {
        let pool = Arc::new(pool);
        Instance::new(1_i8).every(Duration::from_millis(1), move |_| {
            let pool = pool.clone();
            let is_running = is_running.clone();
            async move {
                let _pool = pool.get().await.unwrap();
                is_running.notify_one();
                pending::<()>().await
            }
        })
    };
    let told = is_checking.clone();
    let probe = move |_: Arc<Pool>| {
        let told = told.clone();
        std::future::ready(Instance::new(1_i16).with_health_check(move |_| {
            told.notify_one();
            pending::<Result<(), &str>>()
        }))
    };
    let service = Service::with(Admin::new(), |builder| {
        builder
            .register(Component::from_arc(is_running.clone()))
            .register(Component::eager(upkeep).name("upkeep"))
            .register(Component::eager(probe).name("probe"))
            .health_timeout(None)
    })
    .await;
    let registry = &service.registry;
    registry.start().await.unwrap();
    is_running.notified().await;
    let seen = tokio::select! {
        _ = registry.health() => panic!("the check never ends"),
        seen = async {
            is_checking.notified().await;
            registry.restart("pool").await.unwrap();
            snapshot_with(service.address, |it| it["generation"] == 2).await
        } => seen,
    };
    let pool = named(&seen["changes"]["held"], "pool");
    assert_eq!(pool["users"], 2);
    assert_eq!(pool["scheduled_runs"], 1);
    assert_eq!(pool["health_checks"], 1);
    assert_eq!(pool["looked_up"], json!(["pool", "probe"]));
    assert_eq!(pool["deadline"], json!(null));
}

#[tokio::test]
async fn it_gives_the_kind_and_the_beginning_of_a_change_while_that_is_under_way() {
    let service = Service::started(Admin::new()).await;
    let before = snapshot_with(service.address, |_| true).await["time"].as_u64();
    service.database.send_replace(Database::Slow);
    let (report, ()) = tokio::join!(service.registry.restart("pool"), async {
        let seen = snapshot_with(service.address, |it| it["changes"]["is_under_way"] == true).await;
        assert_eq!(seen["changes"]["kind"], "restart");
        assert!((before..=seen["time"].as_u64()).contains(&seen["changes"]["began"].as_u64()));
        service.database.send_replace(Database::Well);
    });
    report.unwrap();
    let seen = snapshot_with(service.address, |it| it["generation"] == 2).await;
    assert_eq!(seen["changes"]["kind"], json!(null));
    assert_eq!(seen["changes"]["began"], json!(null));
}
