//! A restart, a stop or a reload: make, switch, and then break.

use std::sync::Arc;

use futures_util::FutureExt;
use init_core::{ComponentId, Scope};
use tokio::sync::oneshot;
use tracing::Instrument;

use super::{
    draft::{Draft, Wish},
    retire::{Retired, Retirement},
    revise::frozen,
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        activation::Asker,
        disposal::unless_told_to_stop,
        generation::{Closure, Generation},
        host::{
            Actor, Caller, ChangeKind, ChangeReport, Event, Finished, Host, Pause, State, Subject,
            after,
        },
        scope_manager::{Lease, Place, ScopeManager},
        store::ActivationId,
    },
    rt::{self, Instant, log},
};

/// Has the change made on the registry's runtime, and waits for its switch.
pub(crate) async fn change(manager: &Arc<ScopeManager>, wish: Wish) -> Result<ChangeReport, Error> {
    let (host, (reply, replied)) = (&manager.host, oneshot::channel());
    let tasks = match host.actor() {
        Some(Actor::Provider(_))
            if host.status.state() == State::Starting || host.staged_for_caller().is_some() =>
        {
            let message = "a provider cannot wait for a change, which waits for the start or the change that runs it";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        Some(Actor::Hook(tasks)) => tasks,
        _ => None,
    };
    let mut callers = vec![Caller { tasks, reply }];
    let is_first = host.changes.update(|ledger| {
        if matches!(wish, Wish::Reload) {
            ledger.next_reload.append(&mut callers);
        }
        let is_first = !callers.is_empty() || ledger.next_reload.len() == 1;
        ledger.unfinished += usize::from(is_first);
        is_first
    });
    if is_first {
        let change = Change {
            manager: manager.clone(),
            kind: wish.kind(),
            callers,
            has_had_turn: false,
        };
        host.runtime
            .spawn(Box::pin(change.run(wish).in_current_span()));
    }
    match unless_told_to_stop(replied).await {
        Some(replied) => replied.unwrap_or_else(|_| Err(ChangeReport::lost())),
        None if host.status.is_stopping() => Err(frozen()),
        None => Err(Error::new(
            ErrorKind::Changing,
            "the change goes on, but the task that asked for it must stop first",
        )),
    }
}

/// It counts as finished once this is dropped.
struct Change {
    manager: Arc<ScopeManager>,
    kind: ChangeKind,
    /// Those who have not been answered.
    callers: Vec<Caller>,
    has_had_turn: bool,
}

/// What is to be made without being asked for.
struct Wanted {
    singletons: Vec<ComponentId>,
    keyed: Vec<(Lease, Vec<ComponentId>)>,
}

/// What is left to do after the switch.
struct Switched {
    draft: Draft,
    at: Instant,
    earlier: Option<Finished>,
}

impl Change {
    async fn run(mut self, wish: Wish) {
        let (manager, (finish, finished)) = (self.manager.clone(), oneshot::channel());
        let turn = manager.host.changes.turn.lock().await;
        self.take_turn();
        let (mut errors, mut switched) = (Vec::new(), None);
        let report = self
            .apply(wish, finished.shared(), &mut errors, &mut switched)
            .await;
        self.end_turn();
        drop(turn);
        self.announce(&report, switched.is_some());

        // A stop has its answer only now that the disposers have run, and theirs is its own.
        let answer = match (self.kind, &report) {
            (ChangeKind::Stop, Ok(_)) => Error::gather(errors.clone()).and(report.clone()),
            _ => report.clone(),
        };
        self.callers
            .drain(..)
            .for_each(|caller| drop(caller.reply.send(answer.clone())));
        if let Some(switched) = switched {
            errors.append(&mut self.retire(switched).await);
        }
        drop(finish.send(Error::gather(
            report.err().into_iter().chain(errors).collect(),
        )));
    }

    fn take_turn(&mut self) {
        self.has_had_turn = true;
        let mut ledger = self.manager.host.changes.lock();
        ledger.is_changing = true;
        self.manager.host.end_caching();
        if self.kind == ChangeKind::Reload {
            self.callers = std::mem::take(&mut ledger.next_reload);
        }
    }

    fn end_turn(&self) {
        let _dropped_outside_the_lock = self.host().changes.update(|ledger| {
            self.host().resume_caching(ledger);
            (
                ledger.staged.take(),
                ledger.pause.take(),
                std::mem::take(&mut ledger.inheritance),
            )
        });
    }

    /// Goes as far as the switch. `errors` gets those of what is disposed before that.
    async fn apply(
        &mut self,
        wish: Wish,
        finished: Finished,
        errors: &mut Vec<Error>,
        switched: &mut Option<Switched>,
    ) -> Result<ChangeReport, Error> {
        if self.host().status.is_stopping() {
            return Err(frozen());
        }
        let mut draft = Draft::of(self.host(), wish).await?;
        let mut wanted = Wanted {
            keyed: self.wanted_keyed(&draft),
            singletons: self.wanted_singletons(&draft),
        };
        let report = report(&draft, &wanted, finished.clone());
        self.keep_inheritance(&draft);
        let stops_first = draft.reach.stopping.contains(&true);
        if stops_first {
            let mut retired = self.stop_first(&draft, &report, &mut wanted).await?;
            errors.append(&mut retired.errors);
            // Some may have been activated while it waited.
            retired
                .singletons
                .iter()
                .for_each(|id| draft.reach.was_active[id.index()] = true);
            wanted.singletons = self.wanted_singletons(&draft);
        }
        let mut made = self.make_and_switch(&mut draft, &wanted, &finished).await;
        if let Err(error) = &made
            && stops_first
            && !self.host().status.is_stopping()
        {
            let error = error.clone();
            // What stopped first is made again as it was. If that fails too, the registry is broken.
            made = async {
                draft = draft.undoing()?;
                let wanted = wanted.among(&draft);
                self.make_and_switch(&mut draft, &wanted, &finished).await
            }
            .await;
            let error = error.followed_by(made.as_ref().err().cloned());
            match made {
                Ok(earlier) => {
                    *switched = Some(Switched {
                        draft,
                        at: Instant::now(),
                        earlier,
                    })
                }
                Err(_) if self.host().status.is_stopping() => {}
                Err(_) => self.host().request_shutdown(Some(&error)),
            }
            return Err(error);
        }
        let earlier = made?;
        if draft.next.ordinal != draft.old.ordinal {
            *switched = Some(Switched {
                draft,
                at: Instant::now(),
                earlier,
            });
        }
        Ok(report)
    }

    fn wanted_singletons(
        &self,
        Draft {
            old, next, reach, ..
        }: &Draft,
    ) -> Vec<ComponentId> {
        let has_started = self.host().status.lock().start_ended.is_some();
        reach.wanted(old, next, has_started)
    }

    fn wanted_keyed(&self, Draft { old, reach, .. }: &Draft) -> Vec<(Lease, Vec<ComponentId>)> {
        let is_due = |&id: &ComponentId| {
            reach.renewed[id.index()] && old.descriptor(id).scope() == Scope::Keyed
        };
        let due: Vec<_> = old.plan.ids().filter(is_due).collect();
        let active = |lease: Lease| {
            let contents = lease.key.store.lock();
            let ids = due
                .iter()
                .copied()
                .filter(|&id| contents.instance(old.component(id).slot()).is_some())
                .collect();
            drop(contents);
            (lease, ids)
        };
        let keys = if due.is_empty() {
            Vec::new()
        } else {
            self.manager.lease_live_keys()
        };
        keys.into_iter().map(active).collect()
    }

    fn keep_inheritance(&self, draft: &Draft) {
        let mut ledger = self.host().changes.lock();
        let is_heir =
            |id: ComponentId| draft.reach.renewed[id.index()] && !draft.next.node(id).is_closed();
        let offered = ledger.offered.iter().filter(|(id, _)| is_heir(*id));
        ledger.inheritance = offered
            .filter_map(|(id, offer)| Some((*id, offer.upgrade()?)))
            .collect();
    }

    /// Disposes what cannot exist twice, or is being stopped. Lookups of it wait from here to the end of the turn.
    async fn stop_first(
        &mut self,
        draft: &Draft,
        report: &ChangeReport,
        wanted: &mut Wanted,
    ) -> Result<Retired, Error> {
        let (manager, reach) = (&self.manager, &draft.reach);
        let (ending, spent, outcome) = (&reach.stopping, &reach.spent, Outcome::Succeeded);
        let retirement = Retirement {
            manager,
            generation: &draft.old,
            ending,
            spent,
            successor: None,
            outcome,
        };
        // A task that is about to be awaited cannot wait for the switch.
        let tasks = retirement.tasks();
        let early = self.callers.extract_if(.., |caller| {
            caller.tasks.is_some_and(|its| tasks.contains(&its))
        });
        early.for_each(|caller| drop(caller.reply.send(Ok(report.clone()))));

        // A request that this waits for may be waiting for an evicted key to go, which a lease would keep.
        wanted.keyed.clear();

        // Older instances may hold these.
        let earlier = manager.host.changes.lock().last_retirement.clone();
        if let Some(earlier) = earlier {
            drop(earlier.await);
        }
        if manager.host.status.is_stopping() {
            return Err(frozen());
        }
        let mut errors = retirement.stop_openers().await;
        self.pause(draft, ending.clone(), tasks);
        manager
            .drain_requests(|request| request.has_used(&reach.renewed))
            .await;
        wanted.keyed = self.wanted_keyed(draft);
        let why = if self.kind == ChangeKind::Stop {
            Closure::Stopped
        } else {
            Closure::Superseded
        };
        let mut retired = retirement.dispose(why).await;
        self.pause(draft, Vec::new(), Vec::new());
        errors.append(&mut retired.errors);
        Ok(Retired { errors, ..retired })
    }

    /// Begins the pause, or says what it waits for now.
    fn pause(&self, draft: &Draft, stopping: Vec<bool>, tasks: Vec<ActivationId>) {
        let (ordinal, renewed) = (draft.old.ordinal, draft.reach.renewed.clone());
        self.host().changes.update(|ledger| {
            let renewed = ledger
                .pause
                .as_ref()
                .map_or(renewed, |begun| begun.renewed.clone());
            ledger.pause = Some(Arc::new(Pause {
                ordinal,
                renewed,
                stopping,
                tasks,
            }));
        });
    }

    /// Builds the new instances aside, and makes them current. If it cannot, they are disposed. Gives the
    /// retirement that must come before this change's own.
    async fn make_and_switch(
        &self,
        draft: &mut Draft,
        wanted: &Wanted,
        finished: &Finished,
    ) -> Result<Option<Finished>, Error> {
        let host = self.host();
        host.changes.lock().staged = Some(draft.next.clone());
        let made = rt::unless(host.status.stopping(), self.make(draft, wanted)).await;
        let error = match made
            .err()
            .unwrap_or_else(|| Err(frozen()))
            .and_then(|()| self.switch(draft, finished))
        {
            Ok(earlier) => return Ok(earlier),
            Err(error) => error,
        };
        host.changes.lock().staged = None;
        let (ending, spent) = (
            &draft.reach.renewed,
            &vec![false; draft.reach.renewed.len()],
        );
        let (manager, generation, outcome) = (&self.manager, &*draft.next, Outcome::Failed);
        let retirement = Retirement {
            manager,
            generation,
            ending,
            spent,
            successor: None,
            outcome,
        };
        if host.changes.lock().pause.is_some() {
            self.pause(draft, Vec::new(), retirement.tasks());
        }
        Err(error.followed_by(retirement.dispose(Closure::Superseded).await.errors))
    }

    async fn make(&self, Draft { next, .. }: &Draft, wanted: &Wanted) -> Result<(), Error> {
        let singletons = wanted
            .singletons
            .iter()
            .map(|&id| (Place::Registry(&self.manager), id));
        let keyed = wanted
            .keyed
            .iter()
            .flat_map(|(lease, ids)| ids.iter().map(|&id| (Place::Key(&lease.key), id)));
        let all: Vec<_> = singletons
            .chain(keyed.filter(|&(_, id)| is_made_for_keys(next, id)))
            .collect();
        let activate = |at: usize| {
            let (place, id) = all[at];
            Asker::new(place, next)
                .activate(id)
                .map(move |made| match made {
                    // The key is no longer known, so it has no instance to make.
                    Err(error) if error.kind() == ErrorKind::Refused && !place.is_registry() => {
                        Ok(())
                    }
                    made => made,
                })
        };
        rt::concurrently(0..all.len(), activate, |made| made).await
    }

    fn switch(&self, draft: &mut Draft, finished: &Finished) -> Result<Option<Finished>, Error> {
        let (
            host,
            Draft {
                old,
                next,
                reach,
                edits,
            },
        ) = (self.host(), draft);
        let mut ledger = host.changes.lock();
        if ledger.is_frozen {
            return Err(frozen());
        }
        let mut earlier = None;
        if next.ordinal != old.ordinal {
            ledger.retiring.push(old.clone());
            earlier = ledger.last_retirement.replace(finished.clone());
        }
        host.switch_to(next.clone(), &ledger);
        if host.changes.sources.is_some() {
            ledger.edits.merge(std::mem::take(edits));
        }
        let is_paused = ledger.pause.is_some();
        drop(ledger);
        if is_paused {
            // What the requests that wait are waiting for is in the new generation.
            for request in self.manager.open_requests() {
                request.move_on(old.ordinal, &reach.renewed);
            }
        }
        for id in next.plan.ids().filter(|id| reach.renewed[id.index()]) {
            host.troubles.set(Subject::Activation(id), None);
            host.emit_singleton(id);
            if !reach.overlapping[id.index()] {
                next.node(id).release_tasks();
            }
        }
        Ok(earlier)
    }

    /// Disposes the old instances, once the requests that may use them have ended.
    async fn retire(&self, Switched { draft, at, earlier }: Switched) -> Vec<Error> {
        let (
            host,
            Draft {
                old, next, reach, ..
            },
        ) = (self.host(), &draft);
        let ending: Vec<_> = reach
            .renewed
            .iter()
            .zip(&reach.stopping)
            .map(|(renewed, gone)| *renewed && !gone)
            .collect();
        let (manager, successor, outcome) = (&self.manager, Some(&**next), Outcome::Succeeded);
        let retirement = Retirement {
            manager,
            generation: old,
            ending: &ending,
            spent: &reach.spent,
            successor,
            outcome,
        };
        let limit = after(
            host.clock
                .limits
                .dispose
                .map(|timeout| timeout.saturating_sub(at.elapsed())),
        );
        let mut errors = retirement.stop_openers().await;
        if let Some(earlier) = earlier {
            drop(earlier.await);
        }
        retirement.await_requests(limit, &reach.renewed).await;
        host.changes
            .lock()
            .retiring
            .retain(|it| it.ordinal != old.ordinal);
        let mut retired = retirement.dispose(Closure::Superseded).await;
        errors.append(&mut retired.errors);

        // What an old request was the first to ask for goes on running too.
        let current = Arc::clone(&host.generation());
        let is_late = |id: &ComponentId| {
            !reach.was_active[id.index()] && current.descriptor(*id).scope().is_singleton()
        };
        for id in retired
            .singletons
            .into_iter()
            .filter(is_late)
            .filter(|_| !host.status.is_stopping())
        {
            drop(
                Asker::new(Place::Registry(manager), &current)
                    .activate(id)
                    .now_or_never(),
            );
        }
        errors
    }

    fn announce(&self, report: &Result<ChangeReport, Error>, has_switched: bool) {
        let (host, kind) = (self.host(), self.kind);
        if kind == ChangeKind::Reload && !host.status.is_stopping() {
            host.troubles.set(Subject::Reload, report.as_ref().err());
        }
        match report {
            Ok(_) if !has_switched => return,
            Ok(report) => log(|| tracing::info!("the {} led to {report}", kind.as_str())),
            Err(error) if error.kind() == ErrorKind::ShuttingDown => return,
            Err(error) => report!(
                error,
                "the {} failed, and the old wiring stays: {error:?}",
                kind.as_str()
            ),
        }
        host.emit(Event::Changed {
            kind,
            generation: host.generation().ordinal + 1,
            is_ok: report.is_ok(),
        });
    }

    fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        let _callers = self.host().changes.update(|ledger| {
            ledger.unfinished -= 1;
            (self.kind == ChangeKind::Reload && !self.has_had_turn)
                .then(|| std::mem::take(&mut ledger.next_reload))
        });
    }
}

impl Wanted {
    /// What of it the way back must make.
    fn among(
        &self,
        Draft {
            old, next, reach, ..
        }: &Draft,
    ) -> Self {
        let renewed = |ids: &[ComponentId]| {
            ids.iter()
                .copied()
                .filter(|id| reach.renewed[id.index()])
                .collect()
        };
        let keyed = self
            .keyed
            .iter()
            .filter_map(|(lease, ids)| Some((lease.key.lease()?, renewed(ids))));
        Self {
            singletons: reach.wanted(old, next, false),
            keyed: keyed.collect(),
        }
    }
}

fn is_made_for_keys(next: &Generation, id: ComponentId) -> bool {
    next.descriptor(id).scope() == Scope::Keyed && !next.node(id).is_closed()
}

fn report(
    Draft {
        old, next, reach, ..
    }: &Draft,
    wanted: &Wanted,
    finished: Finished,
) -> ChangeReport {
    let (mut had, mut gets) = (reach.was_active.clone(), vec![false; reach.renewed.len()]);
    wanted
        .singletons
        .iter()
        .for_each(|id| gets[id.index()] = true);
    for &id in wanted.keyed.iter().flat_map(|(_, ids)| ids) {
        (had[id.index()], gets[id.index()]) = (true, is_made_for_keys(next, id));
    }
    let names = |test: fn(bool, bool) -> bool| {
        let is_listed = |id: &ComponentId| {
            test(had[id.index()], gets[id.index()])
                && (reach.renewed[id.index()] || !had[id.index()])
        };
        old.plan
            .ids()
            .filter(is_listed)
            .map(|id| next.name(id).clone())
            .collect()
    };
    ChangeReport {
        generation: next.ordinal + 1,
        restarted: names(|had, gets| had && gets),
        started: names(|had, gets| !had && gets),
        stopped: names(|had, gets| had && !gets),
        finished,
    }
}
