//! What is handed out works: it is intact, backed, of the newest content, and its action has run.

use super::{Checker, Verdict, log::*, require};
use crate::event::*;

/// The default health timeout, and some slack.
const PROBE: u64 = 900;

impl Checker<'_> {
    pub(super) fn works(&self) -> Verdict {
        for history in self.log.instances.values() {
            self.is_backed(history)?;
            self.is_intact_when_asked(history)?;
            if !self.scenario.timeless {
                self.is_of_the_content_in_force(history)?;
            }
        }
        self.probes()?;
        self.actions()
    }

    /// Its backing task begins with it, and outlasts all its other hooks.
    fn is_backed(&self, history: &History<'_>) -> Verdict {
        let id = history.birth.id;
        if self.node(history).backing.is_none() {
            return Ok(());
        }
        let begins_with_it = |it: &&Span| self.log.time(it.began) == self.log.time(history.built);
        let backing = history.span(Hook::Backing).filter(begins_with_it);
        require!(
            backing.is_some(),
            Backed,
            "the backing task of #{id} did not begin with it"
        );
        if let Some(backing) = backing.filter(|it| it.broke == OPEN && self.is_patient()) {
            let mut others = history.spans.iter().filter(|it| it.hook != Hook::Backing);
            let is_last = others.all(|it| it.ended < backing.told.min(backing.ended));
            require!(is_last, Backed, "#{id} outlived its backing task");
        }
        Ok(())
    }

    fn is_intact_when_asked(&self, history: &History<'_>) -> Verdict {
        let id = history.birth.id;
        for lookup in history.given.iter().map(|call| &self.log.lookups[call]) {
            let is_intact = lookup.began < history.first_disposer() || self.is_late(lookup.ended);
            require!(
                is_intact,
                NotDisposedInUse,
                "#{id} was handed out after its disposal began"
            );
        }
        for check in history
            .spans
            .iter()
            .filter(|it| matches!(it.hook, Hook::Check(_)))
        {
            let mut used = self.log.with_held(id);
            let is_intact = used.all(|it| check.ended < it.first_disposer());
            let is_hurried = !self.is_patient() && self.log.stopping < check.ended;
            require!(
                is_intact || is_hurried,
                NotDisposedInUse,
                "#{id} was disposed amid its health check"
            );
        }
        Ok(())
    }

    /// Nobody is given it after newer content is in force, and its task does not begin before its own is.
    fn is_of_the_content_in_force(&self, history: &History<'_>) -> Verdict {
        let id = history.birth.id;
        let version = history.birth.version;
        let needs_bean = self.node(history).needs_bean;
        for lookup in history.given.iter().map(|call| &self.log.lookups[call]) {
            let newest = self
                .log
                .reloads()
                .take_while(|it| it.0 < lookup.since)
                .last();
            let is_stale = version
                .zip(newest)
                .is_some_and(|(its, (_, newest))| its < newest.version);
            require!(
                !is_stale,
                NewestContent,
                "#{id} was handed out after a reload had replaced it"
            );
        }
        let owner = self.log.owner(history);
        // The task of an exclusive component may begin early, for a provider that waits for it.
        let waits = owner.is_some_and(|owner| !self.node(owner).exclusive);
        if let Some(task) = history.span(Hook::Task).filter(|_| waits) {
            let mut is_read = false;
            let switch = self.log.events.iter().position(|event| {
                if let Event::Read(content) = event {
                    is_read |= content.version >= version.unwrap_or(0)
                        && (content.has_bean || !needs_bean);
                }
                is_read && matches!(event, Event::Switched(_))
            });
            let is_of_a_reload = needs_bean || version.is_some_and(|it| it > 0);
            let is_early = self.log.time(task.began) < self.log.time(switch.unwrap_or(OPEN));
            require!(
                !(is_of_a_reload && is_early),
                NoTaskBeforeItsSwitch,
                "the task of #{id} began early"
            );
        }
        Ok(())
    }

    /// A probe waits for no change, and one key's failing check is no failure of the registry.
    fn probes(&self) -> Verdict {
        for (at, event) in self.log.events.iter().enumerate() {
            let Event::Probed(call, is_healthy) = *event else {
                continue;
            };
            let took = self.log.time(at) - self.log.time(self.log.position(&Event::Probing(call)));
            require!(took <= PROBE, TrueHealth, "a probe took {took} ms");
            let has_failed = self.log.instances.values().any(|history| {
                // A shutdown that has run out of time cuts the checks.
                let is_cut =
                    |it: &Span| !self.is_patient() && (self.log.stopping..at).contains(&it.aborted);
                let is_failed_check =
                    |it: &Span| matches!(it.hook, Hook::Check(_)) && (it.broke < at || is_cut(it));
                let is_of_a_key = self
                    .log
                    .owner(history)
                    .is_some_and(|it| it.birth.key.is_some());
                !is_of_a_key && history.spans.iter().any(is_failed_check)
            });
            require!(
                is_healthy || has_failed,
                TrueHealth,
                "no singleton's check had failed"
            );
        }
        Ok(())
    }

    /// A plain action runs once. One that reruns has succeeded on each later instance before anybody gets that.
    fn actions(&self) -> Verdict {
        let running = self.log.position(&Event::Running);
        for (id, history) in self
            .log
            .instances
            .iter()
            .filter(|(_, it)| running < it.built)
        {
            let Some(action) = self.node(history).action else {
                continue;
            };
            let acted = self.log.position(&Event::Acted(*id, true));
            let given = history
                .given
                .first()
                .map_or(OPEN, |call| self.log.lookups[call].ended);
            let is_right = if action.reruns {
                acted <= given
            } else {
                acted == OPEN
            };
            require!(
                is_right,
                Rerun,
                "the action of #{id} ran at {acted}, and it was given at {given}"
            );
        }
        Ok(())
    }
}
