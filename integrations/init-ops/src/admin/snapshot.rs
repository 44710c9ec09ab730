//! The registry as JSON. Each field is described in `docs/operations.md`.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use init_async::{
    Changes, ComponentInfo, Format, Health, JobStats, LeaseInfo, LeaseState, Lookup, PastChange,
    StartReport, State, Status, config::Keys,
};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::errors::Errors;

/// The page must answer even if a health check without a time limit hangs.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn of(lookup: &Lookup, has_actions: bool) -> Value {
    // A shutdown waits for health checks, so none is begun during one.
    let health = match lookup.state() {
        State::Stopping | State::Stopped => None,
        _ => timeout(PATIENCE, lookup.health()).await.ok(),
    };
    let keys = timeout(PATIENCE, lookup.construct::<Keys>())
        .await
        .ok()
        .and_then(Result::ok);
    let state = lookup.state();
    let listing = lookup.components();
    let errors = Errors::of(lookup, &listing);
    let graph: Value = serde_json::from_str(&lookup.export(Format::Json)).unwrap_or_default();
    let drawn = graph["components"].as_array().into_iter().flatten();
    let layers: HashMap<_, _> = drawn
        .map(|it| (it["name"].as_str(), it["layer"].as_u64()))
        .collect();
    let layer = |it: &ComponentInfo| *layers.get(&Some(it.name.as_str()))?;
    json!({
        "time": time(SystemTime::now()),
        "state": state.to_string(),
        "is_ready": state == State::Running && health.as_ref().is_some_and(Health::is_ready),
        "generation": listing.generation,
        "has_actions": has_actions,
        "health": health.as_ref().map(|it| self::health(it, &errors)),
        "components": list(&listing.components, |it| component(it, layer(it))),
        "edges": graph["edges"],
        "start": lookup.start_report().as_ref().map(start),
        "changes": changes(&lookup.changes(), &errors),
        "configuration": keys.map(|keys| list(keys.iter(), |(key, source)| json!({ "key": key, "source": source }))),
    })
}

fn health(health: &Health, errors: &Errors) -> Value {
    json!({
        "checks": list(&health.checks, |it| json!({
            "name": it.name.as_str(),
            "duration_ms": millis(it.duration),
            "error": it.result.as_ref().err().map(|error| errors.report(error)),
        })),
        "troubles": list(&health.troubles, |it| json!({
            "name": it.name.as_str(),
            "kind": format!("{:?}", it.kind),
            "is_critical": it.is_critical,
            "keys": it.keys,
            "error": errors.report(&it.error),
        })),
    })
}

fn component(it: &ComponentInfo, layer: Option<u64>) -> Value {
    let (status, reason) = match &it.status {
        Status::LeftOut(reason) => ("left out".into(), Some(reason)),
        other => (other.to_string(), None),
    };
    json!({
        "name": it.name.as_str(),
        "scope": it.scope.to_string(),
        "status": status,
        "reason": reason,
        "provides": list(&it.provides, |ty| ty.name().into()),
        "tags": texts(&it.tags),
        "source": format!("{}:{}", it.location.file(), it.location.line()),
        "layer": layer,
        "activation_ms": it.activation_time.map(millis),
        "generation": it.generation,
        "keys": it.keys,
        "jobs": it.jobs.as_ref().map(jobs),
        "leases": list(&it.leases, lease),
    })
}

fn jobs(jobs: &JobStats) -> Value {
    json!({
        "in_progress_ms": list(&jobs.in_progress, |it| millis(*it).into()),
        "succeeded": jobs.succeeded,
        "failed": jobs.failed,
        "dropped": jobs.dropped,
        "longest_ms": millis(jobs.longest_time),
        "last": jobs.last.map(|it| json!({
            "began": time(it.began),
            "duration_ms": millis(it.duration),
            "outcome": format!("{:?}", it.outcome).to_lowercase(),
        })),
        "next_run": jobs.next_run.map(time),
    })
}

fn lease(lease: &LeaseInfo) -> Value {
    json!({
        "name": lease.name,
        "is_held": matches!(lease.state, LeaseState::Held { .. }),
        "state": lease.state.to_string(),
    })
}

fn start(start: &StartReport) -> Value {
    json!({
        "duration_ms": millis(start.duration),
        "critical_path": list(&start.critical_path, |it| it.name.as_str().into()),
        "steps": list(&start.steps, |it| json!({
            "name": it.name.as_str(),
            "offset_ms": millis(it.offset),
            "duration_ms": millis(it.duration),
        })),
    })
}

fn changes(changes: &Changes, errors: &Errors) -> Value {
    let past = |it: &PastChange| {
        json!({
            "kind": it.kind.as_str(),
            "ended": time(it.ended),
            "generation": it.generation,
            "restarted": texts(&it.restarted),
            "started": texts(&it.started),
            "stopped": texts(&it.stopped),
            "error": it.error.as_ref().map(|report| errors.shown(report)),
        })
    };
    json!({
        "is_under_way": changes.is_under_way,
        "kind": changes.kind.map(|it| it.as_str()),
        "began": changes.began.map(time),
        "is_settled": changes.is_settled,
        "building": texts(&changes.building),
        "stopping": texts(&changes.stopping),
        "held": list(&changes.held, |it| json!({
            "name": it.name.as_str(),
            "generation": it.generation,
            "users": it.users,
            "scheduled_runs": it.scheduled_runs,
            "health_checks": it.health_checks,
            "looked_up": texts(&it.looked_up),
            "is_needed": it.is_needed,
            "since": time(it.since),
            "deadline": it.deadline.map(time),
        })),
        "recent": list(&changes.recent, past),
    })
}

pub(super) fn texts(tags: &[init_async::Tag]) -> Value {
    list(tags, |tag| tag.as_str().into())
}

fn list<T>(items: impl IntoIterator<Item = T>, each: impl FnMut(T) -> Value) -> Value {
    items.into_iter().map(each).collect()
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

/// Whole milliseconds since 1970.
fn time(time: SystemTime) -> u64 {
    millis(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default(),
    ) as u64
}
