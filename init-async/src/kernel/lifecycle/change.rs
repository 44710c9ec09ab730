//! A restart, a stop or a reload: make, switch, and then break.
//!
//! A change has the *turn* from its planning to its switch, so only one is ever staged. In its turn it
//!
//! 1. plans a [`Draft`];
//! 2. stops what cannot exist twice ([`Outage`]), which most changes have no need of;
//! 3. [builds](stage::build) the new instances aside;
//! 4. switches, and takes every open request through that.
//!
//! If a provider of step 3 is being tried again while a reload of [newer](super::newer) content waits, the change
//! takes that reload over, discards what it has staged, and begins again.
//!
//! If step 3 fails, what was staged is discarded, and what step 2 stopped is made again as it was. The old instances
//! [retire](Retirement) after the turn, side by side with those of other changes.

use std::{sync::Arc, time::SystemTime};

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tracing::Instrument;

use super::{
    draft::{Command, Draft},
    newer,
    outage::Outage,
    reach::Fate,
    retire::Retirement,
    revise::frozen,
    stage::{self, Wanted},
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        disposal::unless_told_to_stop,
        generation::{Leaving, Mark, Switch},
        host::{
            Actor, Caller, ChangeKind, ChangeReport, Event, Finished, Host, StartReport, State,
            Subject,
        },
        scope_manager::{Place, ScopeManager},
    },
    rt::{self, log},
};

/// Has the change made on the registry's runtime, and waits for its switch.
pub(crate) async fn change(
    manager: &Arc<ScopeManager>,
    command: Command,
) -> Result<ChangeReport, Error> {
    change_from(Place::Registry(manager), command).await
}

/// The same for a caller in `place`.
pub(crate) async fn change_from(place: Place<'_>, command: Command) -> Result<ChangeReport, Error> {
    let host = place.host();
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
    let request = place.user().map(|request| request.serial);
    let (reply, replied) = oneshot::channel();
    begin(
        place.manager(),
        command,
        Caller {
            tasks,
            request,
            reply,
        },
    );
    match unless_told_to_stop(replied).await {
        Some(replied) => replied.unwrap_or_else(|_| Err(ChangeReport::lost())),
        None if host.status.is_stopping() => Err(frozen()),
        None => Err(caller_must_end()),
    }
}

pub(super) fn caller_must_end() -> Error {
    Error::new(
        ErrorKind::Changing,
        "the change goes on, but the task or request that asked for it must end first",
    )
}

/// A reload joins one that has not read the sources yet.
fn begin(manager: &Arc<ScopeManager>, command: Command, caller: Caller) {
    let mut callers = vec![caller];
    let is_first = manager.host.changes.update(|ledger| {
        if matches!(command, Command::Reload) {
            ledger.next_reload.append(&mut callers);
        }
        let is_first = !callers.is_empty() || ledger.next_reload.len() == 1;
        ledger.unfinished += usize::from(is_first);
        is_first
    });
    if is_first {
        let change = Change {
            manager: manager.clone(),
            kind: command.kind(),
            callers,
            phase: Phase::Queued,
            rereads: matches!(command, Command::Reload),
            outage: Outage::default(),
            errors: Vec::new(),
            retirement: None,
        };
        manager
            .host
            .runtime
            .spawn(Box::pin(change.run(command).in_current_span()));
    }
}

/// It counts as finished once this is dropped.
struct Change {
    manager: Arc<ScopeManager>,
    kind: ChangeKind,
    /// Those who have not been answered.
    callers: Vec<Caller>,
    phase: Phase,
    /// Whether it is a reload, or has taken one over.
    rereads: bool,
    outage: Outage,
    /// Those of the old instances' tasks and disposers.
    errors: Vec<Error>,
    /// Set by a switch to a new generation.
    retirement: Option<Retirement>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Queued,
    InTurn,
    Retiring,
}

impl Change {
    async fn run(mut self, command: Command) {
        let manager = self.manager.clone();
        let (finish, finished) = oneshot::channel();
        let turn = manager.host.changes.turn.lock().await;
        self.take_turn();
        if self.callers.is_empty() {
            // An earlier change has taken this reload over.
            return self.end_turn();
        }
        let report = self.apply(&command, finished.shared()).await;
        self.end_turn();
        self.announce(&report);
        drop(turn);

        // A stop has its answer only now that the disposers have run, and their errors are its own.
        let answer = match (self.kind, &report) {
            (ChangeKind::Stop, Ok(_)) => Error::gather(self.errors.clone()).and(report.clone()),
            _ => report.clone(),
        };
        for caller in self.callers.drain(..) {
            drop(caller.reply.send(answer.clone()));
        }
        if let Some(retirement) = self.retirement.take() {
            self.errors.extend(retirement.run().await);
        }
        let errors = report.err().into_iter().chain(self.errors.drain(..));
        drop(finish.send(Error::gather(errors.collect())));
    }

    fn take_turn(&mut self) {
        self.phase = Phase::InTurn;
        let host = &self.manager.host;
        StartReport::keep(host);
        let mut ledger = host.changes.lock();
        debug_assert!(
            !ledger.is_changing && ledger.staged.is_none(),
            "one change has the turn at a time"
        );
        ledger.is_changing = true;
        ledger.last_turn = Some((self.kind, SystemTime::now()));
        host.end_caching();
        if self.kind == ChangeKind::Reload {
            self.callers = std::mem::take(&mut ledger.next_reload);
        }
    }

    fn end_turn(&mut self) {
        self.phase = Phase::Retiring;
        self.outage = Outage::default();
        let _dropped_outside_the_lock = self.host().changes.update(|ledger| {
            self.host().resume_caching(ledger);
            (
                ledger.staged.take(),
                ledger.aside.take(),
                ledger.switch.take(),
                ledger.pause.take(),
                std::mem::take(&mut ledger.inheritance),
                std::mem::take(&mut ledger.left_behind),
            )
        });
    }

    /// Goes as far as the switch.
    async fn apply(
        &mut self,
        command: &Command,
        finished: Finished,
    ) -> Result<ChangeReport, Error> {
        if self.host().status.is_stopping() {
            return Err(frozen());
        }
        // Set while the change is making again what it stopped, after this failure.
        let mut failure = None;
        loop {
            let down = &self.outage.down;
            let draft = match failure {
                None => Draft::of(&self.manager, command, self.rereads, down).await,
                Some(_) => Draft::undoing(self.host(), command, down),
            };
            let ended = match draft {
                Ok(draft) => self.attempt(draft, &finished).await,
                Err(error) => Err(error),
            };
            match (ended, failure.take()) {
                (Ok(None), _) => self.take_over_reload(),
                (Ok(Some(report)), None) => return Ok(report),
                (Ok(Some(_)), Some(error)) => return Err(error),
                (Err(error), None) if self.outage.has_begun() && !self.is_frozen() => {
                    failure = Some(error)
                }
                (Err(error), None) => return Err(error),
                (Err(later), Some(error)) => {
                    let error = Error::followed_by(error, [later]);
                    if !self.host().status.is_stopping() {
                        self.host().request_shutdown(Some(&error));
                    }
                    return Err(error);
                }
            }
        }
    }

    fn take_over_reload(&mut self) {
        self.rereads = true;
        self.callers
            .append(&mut self.manager.host.changes.lock().next_reload);
    }

    /// Makes `draft` current. If it cannot, what it has made is disposed. `None` says that it gave way to newer content.
    async fn attempt(
        &mut self,
        mut draft: Draft,
        finished: &Finished,
    ) -> Result<Option<ChangeReport>, Error> {
        let manager = self.manager.clone();
        let host = &manager.host;
        self.keep_inheritance(&draft);
        let stopped = self
            .outage
            .extend(&manager, &mut draft, self.kind, &mut self.callers)
            .await?;
        self.errors.extend(stopped);
        let wanted = Wanted::of(&manager, &draft, &self.outage);
        // If the change has stopped something, it must go on through the drain delay, in which requests still come.
        let shutdown = async {
            if self.outage.has_begun() {
                host.changes.frozen().await
            } else {
                host.status.stopping().await
            }
            Err(frozen())
        };
        let built = rt::either(shutdown, stage::build(&manager, &draft, &wanted));
        let built = rt::unless(built, newer::content_to_give_way_to(host, self.rereads)).await;
        match built.map(|built| built.and_then(|()| self.switch(&mut draft))) {
            Ok(Ok(())) => {
                draft.next.log_disabled(Some(&draft.old));
                Ok(Some(wanted.report(&draft, finished.clone())))
            }
            Ok(Err(error)) => Err(error.followed_by(stage::discard(&manager, &draft).await)),
            Err(()) => {
                self.errors.extend(stage::discard(&manager, &draft).await);
                Ok(None)
            }
        }
    }

    fn keep_inheritance(&self, draft: &Draft) {
        let mut ledger = self.host().changes.lock();
        let is_heir = |id| draft.reach.renews(id) && !draft.next.node(id).is_closed();
        let offered = ledger.offered.iter().filter(|(id, _)| is_heir(*id));
        let inherited: Vec<_> = offered
            .filter_map(|(id, offer)| Some((*id, offer.upgrade()?)))
            .collect();
        ledger.inheritance.extend(inherited);

        // A component that is removed leaves its offers too, since it may only have been renamed.
        let leaves = |id| draft.reach.renews(id) && !draft.next.stopped.contains_key(&id);
        let offered = ledger.offered_to_all.iter().filter(|(id, _)| leaves(*id));
        let left: Vec<_> = offered.filter_map(|(_, offer)| offer.upgrade()).collect();
        ledger.left_behind.extend(left);
    }

    fn switch(&mut self, draft: &mut Draft) -> Result<(), Error> {
        let host = &self.manager.host;
        let edits = std::mem::take(&mut draft.edits);
        let Draft { old, next, .. } = &*draft;
        let spent = draft.with_fate(Fate::Spent);
        let leaving = Arc::new(Leaving::new(
            old.clone(),
            draft.with_fate(Fate::Replaced),
            &spent,
        ));
        let switch = Arc::new(Switch::new(
            leaving.clone(),
            next.clone(),
            self.outage.gone.clone(),
        ));

        let mut ledger = host.changes.lock();
        if ledger.is_frozen {
            return Err(frozen());
        }
        if let Some(failure) = ledger
            .staged
            .as_ref()
            .and_then(|staged| staged.failure.clone())
        {
            return Err(failure);
        }
        host.switch_to(next.clone(), &ledger);
        ledger.aside = None;
        ledger.blanks.clone_from(&draft.blanks);
        ledger.rebuilds.retain(|&id, _| !next.plan.has_removed(id));
        if host.changes.sources.is_some() {
            ledger.edits = edits;
        }
        if next.ordinal == old.ordinal {
            return Ok(());
        }
        ledger.switch = Some(switch.clone());
        ledger.leaving.push(leaving.clone());
        leaving.mark(Mark::Replaced);
        draft
            .renewed()
            .for_each(|id| next.node(id).unmark(Mark::Staged));
        drop(ledger);

        let mut keepers = self.manager.open_requests();
        keepers.iter().for_each(|request| request.follow(&switch));
        keepers.retain(|request| request.keeps(|slot| leaving.has(slot)));
        self.retirement = Some(Retirement::new(&self.manager, draft, leaving, keepers));
        self.manager.key_troubles.keep_current(next);
        host.emit_registered();
        for id in draft.renewed() {
            host.troubles.set(Subject::Activation(id), None);
            if next.plan.has_removed(id) {
                host.succession.forget(id);
                host.jobs.forget(id);
            }
            host.emit_singleton(id);
            next.node(id).unmark(Mark::TasksHeld);
        }
        Ok(())
    }

    fn announce(&self, report: &Result<ChangeReport, Error>) {
        let host = self.host();
        let kind = self.kind;
        if self.rereads && !host.status.is_stopping() {
            host.changes.lock().is_worth_retrying = report
                .as_ref()
                .is_err_and(|error| error.problems().is_empty());
            host.troubles.set(Subject::Reload, report.as_ref().err());
            host.emit(Event::Reloaded {
                is_ok: report.is_ok(),
            });
        }
        match report {
            Ok(_) if self.retirement.is_none() => return,
            Ok(report) => log(|| tracing::info!("the {} led to {report}", kind.as_str())),
            Err(error) if error.kind() == ErrorKind::ShuttingDown => return,
            Err(error) => report!(
                error,
                "the {} failed, and the old wiring stays: {error:?}",
                kind.as_str()
            ),
        }
        let generation = host.generation().ordinal + 1;
        host.changes.history.add(kind, generation, report);
        host.emit(Event::Changed {
            kind,
            generation,
            is_ok: report.is_ok(),
        });
    }

    fn is_frozen(&self) -> bool {
        self.host().changes.lock().is_frozen
    }

    fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        // Its runtime has ended. Nobody will make again what the change has stopped, so lookups must not wait.
        if self.phase == Phase::InTurn {
            if self.outage.has_begun() {
                self.host().fail_from_lost_runtime(&ChangeReport::lost());
            }
            self.end_turn();
        }
        let _callers = self.host().changes.update(|ledger| {
            ledger.unfinished -= 1;
            let is_next_reload = self.kind == ChangeKind::Reload && self.phase == Phase::Queued;
            is_next_reload.then(|| std::mem::take(&mut ledger.next_reload))
        });
    }
}
