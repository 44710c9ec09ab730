use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{Shared, join},
};
use init_core::{ComponentId, Tag};

use crate::{
    error::{Error, ErrorKind},
    instance::{Check, Value},
    kernel::{Asker, Checked, Host, Place, ScopeManager, State, Subject, Use, UserKind, after},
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
    let run = |due| rt::in_order(due, |due| check(&manager.host, due));
    let keys = manager.lease_live_keys().into_iter();
    let of_keys = keys
        .flat_map(|lease| due_checks(Place::Key(&lease.key)))
        .collect();
    let of_singletons = due_checks(Place::Registry(manager));
    let (mut all, mut keyed) = join(run(of_singletons), run(of_keys)).await;
    keyed
        .sort_by_key(|(name, duration, result)| (name.clone(), result.is_ok(), Reverse(*duration)));
    keyed.dedup_by(|later, first| later.0 == first.0);
    all.append(&mut keyed);
    all
}

/// A check that is about to run.
struct DueCheck {
    name: Tag,
    check: Check,
    value: Value,
    /// Keeps the instance from being disposed meanwhile.
    user: Use,
}

async fn check(
    host: &Host,
    DueCheck {
        name,
        check,
        value,
        user,
    }: DueCheck,
) -> Checked {
    let began = Instant::now();
    let timeout = host.clock.limits.health;
    let too_late = rt::either(rt::sleep_until(after(timeout)), user.0.cut());
    let result = match catch_panics(rt::unless(async { check(value).await }, too_late)).await {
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

/// The checks of the current instances in `place`, in registration order. What a change is stopping has none.
fn due_checks(place: Place<'_>) -> Vec<DueCheck> {
    let generation = Arc::clone(&place.host().generation());
    let mut found = Vec::new();
    for record in place.store(&generation).lock().records() {
        let owner = record.owner.filter(|&owner| generation.has_slot(owner));
        let checks = record.hooks.checks().iter();
        found.extend(checks.filter_map(|check| {
            Some((
                owner?,
                record.label.clone(),
                check.clone(),
                record.value.clone(),
            ))
        }));
    }
    found.sort_by_key(|(_, label, ..)| label.component);
    let mut due = Vec::new();
    for (owner, label, check, value) in found {
        let user = place.manager().begin_use(UserKind::HealthCheck);
        if let Place::Key(key) = place {
            key.lease().map(|lease| user.0.keep_lease(lease));
        }
        let is_admitted = user.0.admit(&generation, &[owner.component]).is_ok();
        if is_admitted
            && !generation.node(owner.component).is_closed()
            && !generation.node(label.component).is_closed()
        {
            due.push(DueCheck {
                name: label.name(&generation.plan),
                check,
                value,
                user,
            });
        }
    }
    due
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
