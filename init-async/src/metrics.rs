//! A registry's events, as metrics.

use std::{
    sync::{Mutex, PoisonError},
    time::SystemTime,
};

use ::metrics::{
    Counter, Label, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};

use crate::{Builder, ChangeKind, Event, Outcome, State, Tag};

const STATES: [State; 5] = [
    State::Built,
    State::Starting,
    State::Running,
    State::Stopping,
    State::Stopped,
];

/// The counters that each component has.
const FAILURES: [&str; 4] = [
    "init_activation_failures_total",
    "init_disposal_failures_total",
    "init_task_restarts_total",
    "init_run_failures_total",
];

impl Builder {
    /// Reports to the recorder of the [`metrics`](::metrics) crate, which must be installed before `build()`.
    ///
    /// | Metric | Labels | Says |
    /// |---|---|---|
    /// | `init_state` | `state` | 1 for the registry's state, and 0 for the others |
    /// | `init_component_active` | `component` | 1 if the singleton has its instance |
    /// | `init_activation_seconds` | `component` | How long providers ran |
    /// | `init_activation_failures_total` | `component` | Providers that failed, panicked or timed out |
    /// | `init_disposal_seconds` | `component` | How long instances took to stop |
    /// | `init_disposal_failures_total` | `component` | Instances whose stop failed |
    /// | `init_task_restarts_total` | `component` | Tasks that were started again |
    /// | `init_run_failures_total` | `component` | Runs of periodic work that failed |
    /// | `init_jobs_in_progress` | `component` | A consumer's jobs, or a schedule's runs, that have not finished |
    /// | `init_jobs_total` | `component`, `outcome` | Those that have |
    /// | `init_job_seconds` | `component` | How long they took |
    /// | `init_settle_failures_total` | `component` | Jobs whose `settle` failed |
    /// | `init_last_run_timestamp_seconds` | `component` | When a schedule's last finished run began, in Unix time |
    /// | `init_next_run_timestamp_seconds` | `component` | When it is next due, or 0 if it is not running |
    /// | `init_generation` | | The number of the current generation |
    /// | `init_changes_total` | `kind` | Restarts, stops and reloads that changed anything, or failed |
    /// | `init_change_failures_total` | `kind` | Those that failed |
    /// | `init_last_reload_successful` | | 0 from a reload that fails until one succeeds, and otherwise 1 |
    /// | `init_scopes_open` | | Request scopes that have not finished closing |
    /// | `init_scopes_total` | `outcome` | Request scopes that have |
    ///
    /// Each counter is there from the beginning, at 0, so that its first increase shows.
    /// A `component` is a name in the wiring, never one that comes from a request or a factory.
    pub fn metrics(self) -> Self {
        let reached = Mutex::new(State::Built);
        self.observe(move |event| record(event, &reached))
    }
}

fn record(event: &Event<'_>, reached: &Mutex<State>) {
    let of = |component: &Tag| vec![Label::new("component", component.as_str().to_owned())];
    match *event {
        Event::State(state) => record_state(
            state,
            &mut reached.lock().unwrap_or_else(PoisonError::into_inner),
        ),
        Event::Registered { component } => {
            for name in FAILURES {
                counter!(name, of(component)).increment(0);
            }
        }
        Event::Reloaded { is_ok } => gauge!("init_last_reload_successful").set(u8::from(is_ok)),
        Event::Singleton {
            component,
            is_active,
        } => {
            gauge!("init_component_active", of(component)).set(u8::from(is_active));
        }
        Event::Activated {
            component,
            duration,
        } => histogram!("init_activation_seconds", of(component)).record(duration),
        Event::ActivationFailed { component } => {
            counter!("init_activation_failures_total", of(component)).increment(1)
        }
        Event::Disposed {
            component,
            duration,
            is_ok,
        } => {
            histogram!("init_disposal_seconds", of(component)).record(duration);
            counter!("init_disposal_failures_total", of(component)).increment(u64::from(!is_ok));
        }
        Event::TaskRestarted { component } => {
            counter!("init_task_restarts_total", of(component)).increment(1)
        }
        Event::RunFailed { component } => {
            counter!("init_run_failures_total", of(component)).increment(1)
        }
        Event::Working { component } => {
            gauge!("init_jobs_in_progress", of(component)).increment(0);
            counter!("init_settle_failures_total", of(component)).increment(0);
            for outcome in [Outcome::Succeeded, Outcome::Failed, Outcome::Dropped] {
                jobs(component, outcome).increment(0);
            }
        }
        Event::JobBegan { component } => {
            gauge!("init_jobs_in_progress", of(component)).increment(1)
        }
        Event::JobEnded {
            component,
            job,
            is_scheduled,
        } => {
            gauge!("init_jobs_in_progress", of(component)).decrement(1);
            jobs(component, job.outcome).increment(1);
            histogram!("init_job_seconds", of(component)).record(job.duration);
            if is_scheduled {
                gauge!("init_last_run_timestamp_seconds", of(component)).set(unix(job.began));
            }
        }
        Event::SettleFailed { component } => {
            counter!("init_settle_failures_total", of(component)).increment(1)
        }
        Event::NextRun { component, time } => {
            gauge!("init_next_run_timestamp_seconds", of(component)).set(time.map_or(0.0, unix))
        }
        Event::Changed {
            kind,
            generation,
            is_ok,
        } => {
            gauge!("init_generation").set(generation);
            counter!("init_changes_total", "kind" => kind.as_str()).increment(1);
            counter!("init_change_failures_total", "kind" => kind.as_str())
                .increment(u64::from(!is_ok));
        }
        Event::Reloading => {}
        Event::ScopeOpened => gauge!("init_scopes_open").increment(1),
        Event::ScopeClosed(outcome) => {
            gauge!("init_scopes_open").decrement(1);
            scopes(outcome).increment(1);
        }
    }
}

fn unix(time: SystemTime) -> f64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_secs_f64()
}

fn jobs(component: &Tag, outcome: Outcome) -> Counter {
    let component = component.as_str().to_owned();
    counter!("init_jobs_total", "component" => component, "outcome" => label(outcome))
}

fn scopes(outcome: Outcome) -> Counter {
    counter!("init_scopes_total", "outcome" => label(outcome))
}

fn label(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Succeeded => "succeeded",
        Outcome::Failed => "failed",
        Outcome::Dropped => "dropped",
    }
}

/// Gives the registry's own series their first values. A series that begins at 1 shows Prometheus no increase.
fn begin() {
    gauge!("init_generation").set(1);
    gauge!("init_last_reload_successful").set(1);
    gauge!("init_scopes_open").increment(0);
    for kind in [ChangeKind::Restart, ChangeKind::Stop, ChangeKind::Reload] {
        counter!("init_changes_total", "kind" => kind.as_str()).increment(0);
        counter!("init_change_failures_total", "kind" => kind.as_str()).increment(0);
    }
    for outcome in [Outcome::Succeeded, Outcome::Failed, Outcome::Dropped] {
        scopes(outcome).increment(0);
    }
}

/// The state only moves forward, in whatever order it is reported.
fn record_state(state: State, reached: &mut State) {
    if state == State::Built {
        describe();
        begin();
    }
    *reached = STATES
        .into_iter()
        .rfind(|it| [state, *reached].contains(it))
        .unwrap_or(state);
    for state in STATES {
        gauge!("init_state", "state" => state.to_string()).set(u8::from(state == *reached));
    }
}

fn describe() {
    describe_gauge!("init_state", "1 for the state that the registry is in.");
    describe_gauge!(
        "init_component_active",
        "1 if the singleton has its instance."
    );
    describe_histogram!(
        "init_activation_seconds",
        Unit::Seconds,
        "How long providers ran."
    );
    describe_counter!(
        "init_activation_failures_total",
        "Providers that failed, panicked or timed out."
    );
    describe_histogram!(
        "init_disposal_seconds",
        Unit::Seconds,
        "How long instances took to stop."
    );
    describe_counter!(
        "init_disposal_failures_total",
        "Instances whose stop failed."
    );
    describe_counter!(
        "init_task_restarts_total",
        "Tasks that were started again after a failure."
    );
    describe_counter!(
        "init_run_failures_total",
        "Runs of periodic work that failed."
    );
    describe_gauge!(
        "init_jobs_in_progress",
        "Jobs and scheduled runs that have not finished."
    );
    describe_counter!(
        "init_jobs_total",
        "Jobs and scheduled runs that have finished."
    );
    describe_histogram!(
        "init_job_seconds",
        Unit::Seconds,
        "How long jobs and scheduled runs took."
    );
    describe_counter!("init_settle_failures_total", "Jobs whose settling failed.");
    describe_gauge!(
        "init_last_run_timestamp_seconds",
        Unit::Seconds,
        "When a schedule's last finished run began."
    );
    describe_gauge!(
        "init_next_run_timestamp_seconds",
        Unit::Seconds,
        "When a schedule is next due, or 0 if it is not running."
    );
    describe_gauge!("init_generation", "The number of the current generation.");
    describe_counter!(
        "init_changes_total",
        "Restarts, stops and reloads that changed anything, or failed."
    );
    describe_counter!(
        "init_change_failures_total",
        "Restarts, stops and reloads that failed."
    );
    describe_gauge!(
        "init_last_reload_successful",
        "0 from a reload that fails until one succeeds."
    );
    describe_gauge!(
        "init_scopes_open",
        "Request scopes that have not finished closing."
    );
    describe_counter!("init_scopes_total", "Request scopes that have closed.");
}
