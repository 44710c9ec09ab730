//! Work that runs on one replica, as the pages of two replicas show it.

use serde_json::{Value, json};

use crate::{
    client::{BEARER, named, send, snapshot_with},
    service::Service,
};

fn restock(snapshot: &Value) -> &Value {
    named(&snapshot["components"], "restock")
}

#[tokio::test]
async fn each_page_says_who_holds_the_lease() {
    let [holder, other] = Service::two_replicas().await;
    let seen = snapshot_with(holder.address, |_| true).await;
    let held = |number| {
        let state = format!("held as number {number}");
        json!([{"name": "restock", "is_held": true, "state": state}])
    };
    assert_eq!(restock(&seen)["leases"], held(1));

    let is_told = |it: &Value| restock(it)["leases"][0]["state"] != "not held";
    let seen = snapshot_with(other.address, is_told).await;
    let lease = &restock(&seen)["leases"][0];
    assert_eq!(lease["is_held"], false);
    let process = format!("{}/", std::process::id());
    assert!(
        lease["state"].as_str().unwrap().contains(&process),
        "{lease}"
    );

    holder.registry.shutdown().await.unwrap();
    snapshot_with(other.address, |it| restock(it)["leases"] == held(2)).await;
}

#[tokio::test]
async fn only_the_holder_runs_a_schedule_now() {
    let [holder, other] = Service::two_replicas().await;
    let run = "POST /api/run?name=restock";
    let refused = send(other.address, run, &[BEARER]).await;
    assert_eq!(refused.status, 409);
    assert!(refused.body.contains("lease"), "{}", refused.body);

    let before = snapshot_with(holder.address, |_| true).await;
    assert_eq!(send(holder.address, run, &[BEARER]).await.status, 200);
    let after = snapshot_with(holder.address, |it| restock(it)["jobs"]["succeeded"] == 1).await;
    // The wall clock is read anew for each snapshot, so the same time can come out a little apart.
    let [before, after] =
        [before, after].map(|it| restock(&it)["jobs"]["next_run"].as_i64().unwrap());
    assert!((after - before).abs() < 60_000, "{before} {after}");

    let seen = snapshot_with(other.address, |_| true).await;
    assert!(restock(&seen)["jobs"]["next_run"].is_null());
    assert!(restock(&seen)["jobs"]["last"].is_null());
}
