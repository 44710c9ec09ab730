//! What the actions do.

use std::{io, sync::Mutex, time::Duration};

use init_async::{Component, Registry, Schedule};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::{
    client::{BEARER, named, send, snapshot_with},
    service::{Service, acting},
};

#[tokio::test]
async fn a_restart_does_what_its_preview_said_and_is_logged() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(Mutex::new(log.reopen().unwrap()));
    // It is global, since a scoped one can miss the events that other tests' threads reach first.
    subscriber.init();
    let service = Service::started(acting()).await;
    let preview = send(service.address, "GET /api/restart?name=pool", &[BEARER]).await;
    assert_eq!(preview.json(), json!({"restarts": ["pool", "orders"]}));
    assert_eq!(service.registry.components().generation, 1);
    let done = send(service.address, "POST /api/restart?name=pool", &[BEARER]).await;
    assert_eq!(done.json()["restarted"], preview.json()["restarts"]);

    let unknown = send(service.address, "POST /api/restart?name=a%0Ab", &[BEARER]).await;
    assert_eq!(unknown.status, 409);
    let log = io::read_to_string(log).unwrap();
    assert!(
        log.contains(r#"the admin page asks for a restart of "pool""#),
        "{log}"
    );
    assert!(!log.contains("a\nb"), "{log}");
}

#[tokio::test]
async fn a_failed_reload_says_why_and_shows_at_once() {
    let service = Service::started(acting()).await;
    let snapshot = async || {
        send(service.address, "GET /api/snapshot", &[BEARER])
            .await
            .json()
    };
    assert_eq!(snapshot().await["changes"]["recent"], json!([]));
    service.set_password("");
    let failed = send(service.address, "POST /api/reload", &[BEARER]).await;
    assert!(failed.status == 409 && failed.body.contains("the password was refused"));
    let seen = snapshot().await;
    assert_eq!(
        seen["changes"]["recent"][0]["error"],
        failed.json()["error"]
    );
    assert_eq!(seen["health"]["troubles"][0]["kind"], "Reload");
    assert_eq!(
        send(service.address, "GET /api/reload", &[BEARER])
            .await
            .status,
        405
    );
}

#[tokio::test]
async fn the_page_does_not_restart_its_own_server() {
    let service = Service::started(acting()).await;
    for line in [
        "GET /api/restart?name=init/admin",
        "POST /api/restart?name=init/admin",
    ] {
        let refused = send(service.address, line, &[BEARER]).await;
        assert!(
            refused.status == 409 && refused.body.contains("own server"),
            "{}",
            refused.body
        );
    }
}

#[tokio::test]
async fn only_a_schedule_can_be_run() {
    let service = Service::started(acting()).await;
    let runs_are = |count: u8| {
        move |it: &serde_json::Value| {
            named(&it["components"], "nightly")["jobs"]["succeeded"] == count
        }
    };
    snapshot_with(service.address, runs_are(0)).await;
    assert_eq!(
        send(service.address, "POST /api/run?name=nightly", &[BEARER])
            .await
            .status,
        200
    );
    snapshot_with(service.address, runs_are(1)).await;
    let refused = send(service.address, "POST /api/run?name=pool", &[BEARER]).await;
    assert!(refused.status == 409 && refused.body.contains("no schedule"));
}

#[tokio::test(start_paused = true)]
async fn extra_runs_never_overlap_and_leave_the_times_alone() {
    let seconds = Duration::from_secs;
    let began = Instant::now();
    let (note, runs) = std::sync::mpsc::channel();
    let run = move || {
        note.send(began.elapsed().as_secs()).unwrap();
        sleep(seconds(10))
    };
    let schedule = Component::scheduled(Schedule::every(seconds(100)), run).name("sweep");
    let registry = Registry::builder().register(schedule).build().unwrap();
    registry.start().await.unwrap();
    for at in [20, 22, 24, 95] {
        tokio::time::sleep_until(began + seconds(at)).await;
        registry.run_now("sweep").unwrap();
    }
    sleep(seconds(150)).await;
    registry.shutdown().await.unwrap();
    assert_eq!(runs.try_iter().collect::<Vec<_>>(), [20, 30, 95, 105, 200]);
}
