use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{Shared, join},
};
use init_core::{ComponentId, Scope, Tag};

use crate::{
    error::{Error, ErrorKind},
    instance::{Check, Value, Work},
    kernel::{
        Asker, Checked, Host, KeyTrouble, Mark, Place, ScopeManager, State, Subject, Use, UserKind,
        after,
    },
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
    /// How many keys of a keyed component it concerns, with the error of one of them. Otherwise 0.
    pub keys: usize,
}

/// What a [`Trouble`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TroubleKind {
    /// The last activation of a singleton, or for a key, failed. The next lookup tries again.
    Activation,
    /// A task has failed, and waits to restart. That of a key restarts with the key's next request.
    Task,
    /// The last reload failed, and the registry goes on as it was. Its name is `configuration`.
    Reload,
    /// The health check of a keyed component that is not critical fails for some keys.
    Check,
    /// A critical component has been stopped, or is absent until a change has made it anew.
    Stopped,
    /// The last run of a schedule did not succeed.
    RunFailed,
    /// A run of a schedule is still going at the schedule's next time.
    Overrun,
    /// The store of a component's lease cannot be reached, or the lease has just been lost.
    Lease,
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
        let mut checks = Vec::new();
        let mut troubles = Vec::new();
        let ran = shared_run(manager).await;
        troubles.extend(self::troubles(&manager.host).map(|(_, trouble)| trouble));
        troubles.extend(stopped(&manager.host));
        troubles.extend(lease_troubles(&manager.host));
        for trouble in key_troubles(manager) {
            add_of_key(&mut troubles, trouble);
        }
        add_of_schedules(&mut troubles, &manager.host);
        for Checked {
            name,
            duration,
            result,
            is_only_of_key,
        } in ran
        {
            match result {
                Err(error) if is_only_of_key => add_of_key(
                    &mut troubles,
                    Trouble {
                        name,
                        kind: TroubleKind::Check,
                        error,
                        is_critical: false,
                        keys: 1,
                    },
                ),
                result => checks.push(HealthCheck {
                    name,
                    duration,
                    result,
                }),
            }
        }
        Self {
            state: manager.host.status.state(),
            checks,
            troubles,
        }
    }
}

/// Keys stay out of the results, so the like troubles of a component are one.
fn add_of_key(troubles: &mut Vec<Trouble>, new: Trouble) {
    match troubles
        .iter_mut()
        .find(|it| it.keys > 0 && it.kind == new.kind && it.name == new.name)
    {
        Some(like) => like.keys += 1,
        None => troubles.push(new),
    }
}

/// A schedule that is attached to an instance is a side job of that, and so is never critical.
fn add_of_schedules(troubles: &mut Vec<Trouble>, host: &Host) {
    let schedules = host.jobs.schedules();
    let generation = host.generation();
    for (id, state) in schedules {
        let kinds = [
            (TroubleKind::RunFailed, state.failure),
            (TroubleKind::Overrun, state.overrun),
        ];
        for (kind, error) in kinds {
            let Some(error) = error else { continue };
            let is_keyed = generation.descriptor(id).scope() == Scope::Keyed;
            let trouble = Trouble {
                name: generation.name(id).clone(),
                kind,
                error,
                is_critical: state.work == Work::Scheduled
                    && generation.definition(id).extras().is_critical,
                keys: usize::from(is_keyed),
            };
            if is_keyed {
                add_of_key(troubles, trouble);
            } else {
                troubles.push(trouble);
            }
        }
    }
}

/// The critical components that are not there to be used.
fn stopped(host: &Host) -> Vec<Trouble> {
    // A switch marks what it replaces under this lock.
    let _ledger = host.changes.lock();
    let generation = host.generation();
    let is_absent = |&id: &ComponentId| {
        generation.stopped.contains_key(&id) || generation.node(id).is(Mark::Replaced)
    };
    let critical = generation
        .plan
        .components()
        .map(|(id, _)| id)
        .filter(|&id| generation.definition(id).extras().is_critical);
    let trouble = |id| {
        let name = generation.name(id);
        let error = Error::about(ErrorKind::Stopped, name, format!("`{name}` is stopped"));
        Trouble {
            name: name.clone(),
            kind: TroubleKind::Stopped,
            error,
            is_critical: true,
            keys: 0,
        }
    };
    critical.filter(is_absent).map(trouble).collect()
}

fn lease_troubles(host: &Host) -> Vec<Trouble> {
    let generation = host.generation();
    let mut troubles = Vec::new();
    for (id, descriptor) in generation.plan.components() {
        let definition = generation.definition(id);
        let leases = definition.leases_of(descriptor.name()).into_iter();
        troubles.extend(leases.filter_map(|it| it.trouble).map(|error| Trouble {
            name: descriptor.name().clone(),
            kind: TroubleKind::Lease,
            error,
            is_critical: definition.extras().is_critical,
            keys: 0,
        }));
    }
    troubles
}

fn key_troubles(manager: &ScopeManager) -> Vec<Trouble> {
    let generation = manager.host.generation();
    let current = manager
        .key_troubles
        .all()
        .into_iter()
        .filter(|it| generation.has_slot(it.slot));
    let trouble = |it: KeyTrouble| Trouble {
        name: generation.name(it.slot.component).clone(),
        kind: if it.is_of_task {
            TroubleKind::Task
        } else {
            TroubleKind::Activation
        },
        error: it.error,
        is_critical: generation
            .definition(it.slot.component)
            .extras()
            .is_critical,
        keys: 1,
    };
    current.map(trouble).collect()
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

/// Keys stay out of the results, so a keyed component has one, besides those that become troubles: that of its
/// slowest check, or of one that fails.
async fn check_all(manager: &Arc<ScopeManager>) -> Vec<Checked> {
    let run = |due| rt::in_order(due, |due| check(&manager.host, due));
    let keys = manager.lease_live_keys().into_iter();
    let of_keys = keys
        .flat_map(|lease| due_checks(Place::Key(&lease.key)))
        .collect();
    let of_singletons = due_checks(Place::Registry(manager));
    let (mut all, mut keyed) = join(run(of_singletons), run(of_keys)).await;
    let is_trouble = |it: &Checked| it.is_only_of_key && it.result.is_err();
    keyed.sort_by_key(|it| {
        (
            it.name.clone(),
            is_trouble(it),
            it.result.is_ok(),
            Reverse(it.duration),
        )
    });
    keyed.dedup_by(|later, first| later.name == first.name && !is_trouble(later));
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
    is_only_of_key: bool,
}

async fn check(
    host: &Host,
    DueCheck {
        name,
        check,
        value,
        user,
        is_only_of_key,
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
    Checked {
        name,
        duration: began.elapsed(),
        result,
        is_only_of_key,
    }
}

/// An activation that outlasts the health timeout goes on, for a later call to see.
async fn retry_critical(manager: &Arc<ScopeManager>) {
    let host = &manager.host;
    let is_due = |it: &Trouble| it.is_critical && it.kind == TroubleKind::Activation;
    let failed: Vec<_> = troubles(host)
        .filter(|(_, trouble)| is_due(trouble))
        .filter_map(|(id, _)| id)
        .collect();
    let generation = Arc::clone(&host.generation());
    let asker = Asker::new(Place::Registry(manager), &generation);
    let mut keys = manager.key_troubles.all();
    keys.retain(|it| {
        generation.has_slot(it.slot)
            && generation
                .definition(it.slot.component)
                .extras()
                .is_critical
    });
    let generation = &generation;
    let of_key = |trouble: KeyTrouble| async move {
        let lease = manager.lease(trouble.ty, &*trouble.key);
        Asker::new(Place::Key(&lease.key), generation)
            .activate(trouble.slot.component)
            .await
    };
    let all = join(
        rt::in_order(failed, |id| asker.activate(id)),
        rt::in_order(keys, of_key),
    );
    rt::within(after(host.clock.limits.health), all.map(drop)).await;
}

fn troubles(host: &Host) -> impl Iterator<Item = (Option<ComponentId>, Trouble)> + use<> {
    let all = host.troubles.all();
    let generation = Arc::clone(&host.generation());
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
                keys: 0,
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
        let is_admitted = user.0.admit(&generation, &[owner.component]);
        if is_admitted
            && !generation.node(owner.component).is_closed()
            && !generation.node(label.component).is_closed()
        {
            let is_critical = [owner.component, label.component]
                .iter()
                .any(|&id| generation.definition(id).extras().is_critical);
            due.push(DueCheck {
                name: label.name(&generation.plan),
                check,
                value,
                user,
                is_only_of_key: !place.is_registry() && !is_critical,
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
            _ if it.keys > 0 => writeln!(f, "{}: failing for {} key(s)", it.name, it.keys),
            TroubleKind::Stopped => writeln!(f, "{}: stopped", it.name),
            TroubleKind::Lease => writeln!(f, "{}: its lease is failing", it.name),
            TroubleKind::Check => writeln!(f, "{}: failing", it.name),
            TroubleKind::Activation => writeln!(f, "{}: failed to activate", it.name),
            TroubleKind::Task => writeln!(f, "{}: a task is waiting to restart", it.name),
            TroubleKind::RunFailed => writeln!(f, "{}: its last run failed", it.name),
            TroubleKind::Overrun => writeln!(f, "{}: a run has outlasted its period", it.name),
            TroubleKind::Reload => writeln!(f, "{}: failed to reload", it.name),
        })
    }
}
