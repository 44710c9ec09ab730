use std::{fmt, sync::Arc, time::Duration};

use init_core::Tag;

use crate::{
    error::{Error, ErrorKind},
    instance::Check,
    kernel::{Core, State, after},
    rt::{self, Instant},
    unwind::catch_panics,
    value::Value,
};

/// The state of a registry, and the results of its active components' health checks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// The state when the checks had finished.
    pub state: State,
    /// The checks, in registration order.
    pub checks: Vec<HealthCheck>,
}

/// The result of one health check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HealthCheck {
    /// The component's name.
    pub name: Tag,
    /// How long the check took.
    pub duration: Duration,
    /// How it ended: well, or with an error, a panic or a timeout.
    pub result: Result<(), Error>,
}

const ROLE: &str = "the health check";

impl Health {
    /// Whether every check passed.
    pub fn is_healthy(&self) -> bool {
        self.checks.iter().all(|check| check.result.is_ok())
    }

    /// Whether the registry should be sent work: it is [running](State::Running), and healthy.
    pub fn is_ready(&self) -> bool {
        self.state == State::Running && self.is_healthy()
    }

    pub(crate) async fn of(core: &Arc<Core>) -> Self {
        let (wiring, mut due) = (core.wiring(), Vec::new());
        for node in wiring.plan.ids().map(|id| wiring.node(id)).filter(|node| !node.is_closed()) {
            for record in node.state.lock().records.iter().filter(|record| wiring.knows(record.id)) {
                let checks = record.hooks.checks().iter();
                due.extend(checks.map(|check| (record.name(&wiring), check.clone(), record.value.clone())));
            }
        }
        let timeout = core.clock.limits.health;
        let run = |(name, check, value): (Tag, Check, Value)| async move {
            let began = Instant::now();
            let result =
                match catch_panics(rt::unless(async { check(value).await }, rt::sleep_until(after(timeout)))).await {
                    Ok(Ok(result)) => result.map_err(|source| Error::failed(ErrorKind::Unhealthy, ROLE, &name, source)),
                    Ok(Err(())) => {
                        let message = format!("{ROLE} of `{name}` timed out after {:?}", timeout.unwrap_or_default());
                        Err(Error::about(ErrorKind::Timeout, &name, message, None))
                    }
                    Err(panic) => Err(Error::panicked(ROLE, &name, &panic)),
                };
            HealthCheck { name, duration: began.elapsed(), result }
        };
        Self { checks: rt::join_all(due, run).await, state: core.lifecycle.state() }
    }
}

/// The state, then a line for each check. It names what failed and leaves out why, so it is fit to
/// be served.
impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.state)?;
        self.checks
            .iter()
            .try_for_each(|it| writeln!(f, "{}: {}", it.name, if it.result.is_ok() { "ok" } else { "failing" }))
    }
}
