use std::{fmt, time::Duration};

use init_core::Tag;

use crate::{
    error::{Error, ErrorKind},
    instance::{Check, Value},
    kernel::{Host, State, after},
    rt::{self, Instant, catch_panics},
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

    pub(crate) async fn of(host: &Host) -> Self {
        let timeout = host.clock.limits.health;
        let run = |(name, check, value): (Tag, Check, Value)| async move {
            let began = Instant::now();
            let result =
                match catch_panics(rt::unless(async { check(value).await }, rt::sleep_until(after(timeout)))).await {
                    Ok(Ok(result)) => result.map_err(|source| Error::failed(ErrorKind::Unhealthy, ROLE, &name, source)),
                    Ok(Err(())) => {
                        let message = format!("{ROLE} of `{name}` timed out after {:?}", timeout.unwrap_or_default());
                        Err(Error::about(ErrorKind::Timeout, &name, message))
                    }
                    Err(panic) => Err(Error::panicked(ROLE, &name, &panic)),
                };
            HealthCheck { name, duration: began.elapsed(), result }
        };
        Self { checks: rt::in_order(due_checks(host), run).await, state: host.status.state() }
    }
}

/// The checks of the registry's own instances, in registration order.
fn due_checks(host: &Host) -> Vec<(Tag, Check, Value)> {
    let store = host.generation().singletons.clone();
    let (contents, generation) = (store.lock(), host.generation());
    let mut checked: Vec<_> = contents.records().filter(|record| !record.hooks.checks().is_empty()).collect();
    checked.retain(|record| !generation.node(record.component()).is_closed());
    checked.sort_by_key(|record| record.component());
    let checks = checked.into_iter().flat_map(|record| record.hooks.checks().iter().map(move |check| (record, check)));
    checks.map(|(record, check)| (record.label.name(&generation.plan), check.clone(), record.value.clone())).collect()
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
