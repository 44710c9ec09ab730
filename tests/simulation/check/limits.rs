//! Nothing is stopped without a cause, and nothing is cut before its limit.
//!
//! The log does not show the moment of every switch, so the times here are the earliest that it allows.

use super::{Checker, Verdict, log::*, require};
use crate::{event::*, scenario::*};

impl Checker<'_> {
    pub(super) fn limits(&self) -> Verdict {
        for (at, event) in self.log.events.iter().enumerate() {
            if let Event::Cut(scope) = *event {
                let is_due = self.cut_from(scope) <= self.log.time(at) || self.is_late(at);
                require!(is_due, NotCutEarly, "the scope {scope} was cut");
            }
        }
        for (id, history) in &self.log.instances {
            for span in history.spans.iter().filter(|it| it.aborted != OPEN) {
                let is_due = self.abort_from(history, span) <= self.log.time(span.aborted);
                require!(is_due, NotCutEarly, "{:?} of #{id} was aborted", span.hook);
            }
            if history.identity.is_some() {
                let is_due = self.current_until(history) <= self.log.time(history.stop_began());
                require!(
                    is_due,
                    StoppedForACause,
                    "#{id} was stopped while it was current"
                );
            }
        }
        Ok(())
    }

    /// A shutdown does not wait for the scopes that a component of a later layer opens.
    pub(super) fn is_late(&self, at: Position) -> bool {
        self.log.stopping < at && (!self.is_patient() || self.order.opens_scopes.contains(&true))
    }

    /// The changes that may still have had something to do at `since`.
    pub(super) fn changes_after(&self, since: Position) -> impl Iterator<Item = &Changing> {
        self.log
            .changes
            .iter()
            .filter(move |it| since < it.answered)
    }

    fn switch_from(&self, change: &Changing) -> u64 {
        match change.is_ok {
            Some(true) if !change.is_eviction() => self.log.time(change.answered),
            Some(false) if !change.is_eviction() => NEVER,
            _ => self.log.time(change.asked),
        }
    }

    /// When a change may begin to end the node `id`.
    fn ends_from(&self, change: &Changing, id: NodeId) -> u64 {
        match change.reach.stops_first[id] {
            true => self.log.time(change.asked),
            false => self.switch_from(change),
        }
    }

    /// When a change may cut what uses the node `id`.
    fn cuts_from(&self, change: &Changing, id: NodeId) -> u64 {
        let is_hurried = change.reach.stops_first[id] || change.is_eviction();
        let limit = if is_hurried {
            self.limits.dispose
        } else {
            self.limits.retire
        };
        self.ends_from(change, id).saturating_add(limit)
    }

    fn shutdown_cuts_from(&self) -> u64 {
        let limit = if self.is_patient() {
            self.limits.dispose
        } else {
            0
        };
        self.log.time(self.log.stopping).saturating_add(limit)
    }

    /// Only in lasting weather is it known that the components of a request look nothing up in it.
    fn targets(&self, scope: &Scope) -> Vec<NodeId> {
        match self.scenario.weather {
            Weather::Lasting => scope.targets.clone(),
            _ => (0..self.scenario.nodes.len()).collect(),
        }
    }

    /// When the registry may close a scope by force.
    pub(super) fn cut_from(&self, scope: ScopeId) -> u64 {
        let scope = &self.log.scopes[&scope];
        let targets = self.targets(scope);
        let cuts = self
            .changes_after(scope.opened)
            .filter(|it| !it.is_eviction())
            .flat_map(|change| {
                let used = targets.iter().filter(|id| change.reach.renews[**id]);
                used.map(|id| self.cuts_from(change, *id))
            });
        cuts.fold(self.shutdown_cuts_from(), u64::min)
    }

    /// When a change that stops something first may go on without a scope, which then gets the new instance of that.
    pub(super) fn mixture_from(&self, scope: ScopeId) -> u64 {
        let cut = self.cut_from(scope);
        let scope = &self.log.scopes[&scope];
        let targets = self.targets(scope);
        self.changes_after(scope.opened)
            .filter(|it| it.stops_anything_first() && targets.iter().any(|id| it.reach.renews[*id]))
            .map(|it| self.log.time(it.asked).saturating_add(self.limits.dispose))
            .fold(cut, u64::min)
    }

    /// The changes that may end a shared instance, which was current at some time after `since`.
    fn changes_of(&self, owner: &History<'_>, since: Position) -> impl Iterator<Item = &Changing> {
        let (id, key) = (owner.birth.node, owner.birth.key);
        self.changes_after(since)
            .filter(move |it| it.reaches(id, key))
    }

    /// Until when the instance that a lookup gave is certain to be the current one.
    pub(super) fn current_after(&self, owner: &History<'_>, lookup: &Asking) -> u64 {
        let leased_until = |id| {
            self.log
                .time(self.log.scopes[&id].left)
                .min(self.cut_from(id))
        };
        let lease = lookup.scope.filter(|_| self.key_may_go(owner));
        let until = lease.map_or(NEVER, leased_until);
        self.changes_of(owner, lookup.since)
            .map(|change| self.ends_from(change, owner.birth.node))
            .fold(until.min(self.log.time(self.log.stopping)), u64::min)
    }

    /// The same by all lookups. An instance that nobody was given may never have been current.
    pub(super) fn current_until(&self, owner: &History<'_>) -> u64 {
        let lookups = owner.given.iter().map(|call| &self.log.lookups[call]);
        lookups
            .map(|it| self.current_after(owner, it))
            .max()
            .unwrap_or(0)
    }

    /// When a hook may be dropped unfinished.
    fn abort_from(&self, history: &History<'_>, span: &Span) -> u64 {
        let timed_out = self
            .log
            .time(span.began)
            .saturating_add(self.limits.dispose);
        let own = match (span.hook, self.log.owner(history)) {
            // Its caller may have given up.
            (Hook::Check(_), _) => 0,
            (Hook::Run(scope), Some(owner)) => self.work_cut_from(owner).min(self.cut_from(scope)),
            (Hook::Task, Some(owner)) if !owner.given.is_empty() => self.work_cut_from(owner),
            _ => timed_out,
        };
        own.min(self.shutdown_cuts_from())
    }

    fn work_cut_from(&self, owner: &History<'_>) -> u64 {
        if self.key_may_go(owner) || owner.given.is_empty() {
            return self
                .current_until(owner)
                .saturating_add(self.limits.dispose);
        }
        let since = owner
            .given
            .iter()
            .map(|call| self.log.lookups[call].since)
            .max();
        self.changes_of(owner, since.unwrap_or(0))
            .map(|change| self.cuts_from(change, owner.birth.node))
            .fold(NEVER, u64::min)
    }
}
