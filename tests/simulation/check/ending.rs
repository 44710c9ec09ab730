//! The process ends only for a cause that the guarantees name, and a failure ends no more than it touches.

use init_async::ErrorKind;

use super::{Checker, Verdict, log::*, require};
use crate::{event::*, scenario::*};

impl Checker<'_> {
    pub(super) fn ending(&self) -> Verdict {
        let at = self.log.stopping.min(self.log.events.len());
        let earlier = &self.log.events[..at];
        let failures = earlier.iter().filter(|it| is_failure(it)).count();
        let is_starting = earlier.contains(&Event::Starting) && !earlier.contains(&Event::Running);
        let has_cause = earlier.contains(&Event::Quitting)
            || (is_starting && (failures > 0 || !self.log.changes.is_empty()))
            || self.undoing_may_have_failed(at, failures)
            || self
                .log
                .instances
                .values()
                .any(|it| self.has_failed_for_good(it, at, failures));
        require!(has_cause, EndsForACause, "the registry shut down by itself");
        match self.scenario.weather {
            Weather::Lasting => self.only_spent_retries_fail(),
            _ => Ok(()),
        }
    }

    /// An exclusive component could be made neither anew nor as it was. A rebuild has its budget instead.
    fn undoing_may_have_failed(&self, at: Position, failures: usize) -> bool {
        let is_asked_for = |it: &Changing| matches!(self.log.events[it.asked], Event::Asked(..));
        // In other weather, the second failure may be that of a lookup which waits in a loop.
        let needed = if self.scenario.weather == Weather::Lasting {
            2
        } else {
            1
        };
        failures >= needed
            && self.log.changes.iter().any(|it| {
                it.asked < at
                    && is_asked_for(it)
                    && it.stops_anything_first()
                    && it.is_ok != Some(true)
            })
    }

    /// One of its tasks has failed while it was current, was no key's, and had no budget left.
    fn has_failed_for_good(&self, history: &History<'_>, at: Position, failures: usize) -> bool {
        let node = self.node(history);
        let owner = self.log.owner(history);
        let is_fatal = |span: &Span| {
            let budget = match span.hook {
                Hook::Task => node.task.as_ref().map_or(0, |task| task.rebuilds),
                Hook::Backing if history.identity.is_some() => node.retries,
                Hook::Backing => 0,
                _ => return false,
            };
            span.broke < at.min(span.told)
                && owner.is_none_or(|owner| {
                    owner.birth.key.is_none()
                        && span.broke < owner.replaced
                        && !self.is_never_in_force(owner)
                        && failures > budget as usize
                })
        };
        history.spans.iter().any(is_fatal)
    }

    /// It holds content that the started registry is bound to refuse.
    fn is_never_in_force(&self, owner: &History<'_>) -> bool {
        let is_broken = |version| {
            let is_its =
                |it: &Event| matches!(it, Event::Read(it) if it.version == version && it.is_broken);
            self.log.events.iter().any(is_its)
        };
        let mut held = self.log.with_held(owner.birth.id);
        self.scenario.weather == Weather::Lasting
            && held.any(|it| it.birth.version.is_some_and(is_broken))
    }

    /// A provider's error reaches nobody while it has retries left.
    fn only_spent_retries_fail(&self) -> Verdict {
        let mut failures = vec![0; self.scenario.nodes.len()];
        let mut may_fail = false;
        for event in self.log.events {
            match *event {
                Event::Failed(id, _) => {
                    failures[id] += 1;
                    may_fail |= failures[id] > self.scenario.nodes[id].retries;
                }
                Event::Rejected | Event::Acted(_, false) => may_fail = true,
                Event::Refused {
                    kind: ErrorKind::Provider,
                    target,
                    ..
                } => {
                    require!(may_fail, Retried, "n{target} failed with retries left");
                }
                _ => {}
            }
        }
        Ok(())
    }
}

pub(super) fn is_failure(event: &Event) -> bool {
    matches!(
        event,
        Event::Failed(..)
            | Event::Rejected
            | Event::Acted(_, false)
            | Event::Broke(_, Hook::Task | Hook::Backing)
    )
}
