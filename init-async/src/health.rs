use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{Shared, join},
};
use init_core::{ComponentId, Tag};

use crate::{
    error::{Error, ErrorKind},
    instance::{Check, Value},
    kernel::{Asker, Checked, Host, Place, Record, ScopeManager, State, Store, Subject, after},
    rt::{self, Boxed, Instant, catch_panics},
};

/// The state of a registry, the results of its active components' health checks, and its troubles.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// The state when the checks had finished.
    pub state: State,
    /// The checks, in registration order.
    pub checks: Vec<HealthCheck>,
    /// What is wrong without a check to say so.
    pub troubles: Vec<Trouble>,
}

/// Something that has failed, while the registry goes on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trouble {
    /// The component's name.
    pub name: Tag,
    /// What has failed.
    pub kind: TroubleKind,
    /// Why.
    pub error: Error,
    /// Whether it makes the registry unready, as it does for a [critical](crate::Component::critical) component.
    pub is_critical: bool,
}

/// What a [`Trouble`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TroubleKind {
    /// The last activation of a singleton failed. The next lookup tries again.
    Activation,
    /// A task has failed, and waits to restart.
    Task,
    /// The last reload failed, and the registry goes on as it was. Its name is `configuration`.
    Reload,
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
    /// Whether every check passed, and no trouble is critical.
    pub fn is_healthy(&self) -> bool {
        self.checks.iter().all(|check| check.result.is_ok())
            && !self.troubles.iter().any(|it| it.is_critical)
    }

    /// Whether the registry should be sent work: it is [running](State::Running), and healthy.
    pub fn is_ready(&self) -> bool {
        self.state == State::Running && self.is_healthy()
    }

    pub(crate) async fn of(manager: &Arc<ScopeManager>) -> Self {
        let checks = shared_run(manager).await.into_iter();
        Self {
            checks: checks
                .map(|(name, duration, result)| HealthCheck {
                    name,
                    duration,
                    result,
                })
                .collect(),
            troubles: troubles(&manager.host)
                .map(|(_, trouble)| trouble)
                .collect(),
            state: manager.host.status.state(),
        }
    }
}

/// Joins the run of the checks that is under way, or begins one.
fn shared_run(manager: &Arc<ScopeManager>) -> Shared<Boxed<Vec<Checked>>> {
    let mut checking = manager.host.troubles.checking.lock();
    let earlier = checking.as_ref().and_then(|run| run.upgrade());
    let run = earlier
        .clone()
        .filter(|run| run.peek().is_none())
        .unwrap_or_else(|| {
            let manager = manager.clone();
            let run = async move { join(check_all(&manager), retry_critical(&manager)).await.0 };
            run.boxed().shared()
        });
    *checking = run.downgrade();
    // `earlier` may be the last to hold the user's errors.
    drop(checking);
    run
}

/// Keys stay out of the results, so a keyed component has one: that of its first check to fail, if any does.
async fn check_all(manager: &Arc<ScopeManager>) -> Vec<Checked> {
    let (host, keys) = (&manager.host, manager.lease_live_keys());
    let run = |due| rt::in_order(due, |due| check(host, due));
    let of_keys = keys
        .iter()
        .flat_map(|lease| due_checks(host, &lease.key.store))
        .collect();
    let of_singletons = due_checks(host, &host.generation().singletons);
    let (mut all, mut keyed) = join(run(of_singletons), run(of_keys)).await;
    keyed
        .sort_by_key(|(name, duration, result)| (name.clone(), result.is_ok(), Reverse(*duration)));
    keyed.dedup_by(|later, first| later.0 == first.0);
    all.append(&mut keyed);
    all
}

async fn check(host: &Host, (name, check, value): (Tag, Check, Value)) -> Checked {
    let (began, timeout) = (Instant::now(), host.clock.limits.health);
    let result = match catch_panics(rt::unless(
        async { check(value).await },
        rt::sleep_until(after(timeout)),
    ))
    .await
    {
        Ok(Ok(result)) => {
            result.map_err(|source| Error::failed(ErrorKind::Unhealthy, ROLE, &name, source))
        }
        Ok(Err(())) => {
            let message = format!(
                "{ROLE} of `{name}` timed out after {:?}",
                timeout.unwrap_or_default()
            );
            Err(Error::about(ErrorKind::Timeout, &name, message))
        }
        Err(panic) => Err(Error::panicked(ROLE, &name, &panic)),
    };
    (name, began.elapsed(), result)
}

/// An activation that outlasts the health timeout goes on, for a later call to see.
async fn retry_critical(manager: &Arc<ScopeManager>) {
    let (host, is_due) = (&manager.host, |it: &Trouble| {
        it.is_critical && it.kind == TroubleKind::Activation
    });
    let failed: Vec<_> = troubles(host)
        .filter(|(_, trouble)| is_due(trouble))
        .filter_map(|(id, _)| id)
        .collect();
    let generation = Arc::clone(&host.generation());
    let asker = Asker::new(Place::Registry(manager), &generation);
    rt::within(
        after(host.clock.limits.health),
        rt::in_order(failed, |id| asker.activate(id)).map(drop),
    )
    .await;
}

fn troubles(host: &Host) -> impl Iterator<Item = (Option<ComponentId>, Trouble)> + use<> {
    let (all, generation) = (host.troubles.all(), Arc::clone(&host.generation()));
    all.into_iter().map(move |(subject, error)| {
        let (id, kind) = match subject {
            Subject::Activation(id) => (Some(id), TroubleKind::Activation),
            Subject::Task(id, _) => (Some(id), TroubleKind::Task),
            Subject::Reload => (None, TroubleKind::Reload),
        };
        let name = id.map_or(Tag::new("configuration"), |id| generation.name(id).clone());
        let is_critical = id.is_some_and(|id| generation.definition(id).extras().is_critical);
        (
            id,
            Trouble {
                name,
                kind,
                error,
                is_critical,
            },
        )
    })
}

/// The checks of the current instances in `store`, in registration order.
fn due_checks(host: &Host, store: &Store) -> Vec<(Tag, Check, Value)> {
    let (contents, generation) = (store.lock(), host.generation());
    let is_current = |record: &Record| {
        record.owner.is_none_or(|owner| generation.has_slot(owner))
            && !generation.node(record.component()).is_closed()
    };
    let mut checked: Vec<_> = contents
        .records()
        .filter(|it| !it.hooks.checks().is_empty() && is_current(it))
        .collect();
    checked.sort_by_key(|record| record.component());
    let checks = checked.into_iter().flat_map(|record| {
        record
            .hooks
            .checks()
            .iter()
            .map(move |check| (record, check))
    });
    checks
        .map(|(record, check)| {
            (
                record.label.name(&generation.plan),
                check.clone(),
                record.value.clone(),
            )
        })
        .collect()
}

/// The state, then a line for each check and trouble. It names what failed and leaves out why, so it is fit to
/// be served.
impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.state)?;
        self.checks.iter().try_for_each(|it| {
            writeln!(
                f,
                "{}: {}",
                it.name,
                if it.result.is_ok() { "ok" } else { "failing" }
            )
        })?;
        self.troubles.iter().try_for_each(|it| match it.kind {
            TroubleKind::Activation => writeln!(f, "{}: failed to activate", it.name),
            TroubleKind::Task => writeln!(f, "{}: a task is waiting to restart", it.name),
            TroubleKind::Reload => writeln!(f, "{}: failed to reload", it.name),
        })
    }
}
