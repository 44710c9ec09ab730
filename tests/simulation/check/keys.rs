//! When a key may lose its instances without anybody asking for that.

use std::collections::BTreeSet;

use super::{Checker, log::*};
use crate::{event::*, scenario::*};

impl Checker<'_> {
    /// Whether the key of `first` had a cause to go before `second` was built for it.
    pub(super) fn key_may_have_gone(&self, first: &History<'_>, second: &History<'_>) -> bool {
        first.birth.key.is_some_and(|key| {
            self.is_past_the_cap(key, first, second.built)
                || self.is_refused(key, first, second.built)
                || self.is_between_stores(key, second)
        })
    }

    /// Whether the key of an instance had such a cause at any time.
    pub(super) fn key_may_go(&self, history: &History<'_>) -> bool {
        let end = history.dropped.min(self.log.events.len());
        history.birth.key.is_some_and(|key| {
            self.is_past_the_cap(key, history, end) || self.is_refused(key, history, end)
        })
    }

    /// The other keys that had instances meanwhile fill the cap by themselves.
    fn is_past_the_cap(&self, key: usize, history: &History<'_>, end: Position) -> bool {
        let others = self.log.instances.values();
        let others = others.filter(|it| it.built < end && history.built < it.dropped);
        let mut keys: BTreeSet<_> = others.filter_map(|it| it.birth.key).collect();
        keys.remove(&key);
        keys.len() >= self.scenario.cap
    }

    /// Each store of a key has an instance for each generation that is asked for in it. After both an eviction and a
    /// change, a request that was open for either, or a disposer of the evicted store, may ask for one more.
    fn is_between_stores(&self, key: usize, made: &History<'_>) -> bool {
        let earlier = || self.log.changes.iter().filter(|it| it.asked < made.built);
        let mut eviction = earlier().filter(|it| it.change == Change::Evict(key));
        let mut change =
            earlier().filter(|it| !it.is_eviction() && it.reach.renews[made.birth.node]);
        let Some((eviction, change)) = eviction.next_back().zip(change.next_back()) else {
            return false;
        };
        let is_old_request = |lookup: &Asking| {
            let scope = lookup.scope.map(|id| &self.log.scopes[&id]);
            (lookup.began..lookup.ended).contains(&made.built)
                && scope.is_some_and(|it| {
                    it.key == Some(key) && it.opened < eviction.asked.max(change.answered)
                })
        };
        let of_the_key = self.log.instances.values().filter(|it| {
            let owner = self.log.owner(it);
            owner.is_some_and(|owner| owner.birth.key == Some(key))
        });
        let is_disposer = |span: &Span| {
            matches!(span.hook, Hook::Disposer(_)) && (span.began..span.ended).contains(&made.built)
        };
        self.log.lookups.values().any(is_old_request)
            || (made.given.is_empty() && of_the_key.flat_map(|it| &it.spans).any(is_disposer))
    }

    /// Something could not be made for the key, and no request was given the instance.
    fn is_refused(&self, key: usize, history: &History<'_>, end: Position) -> bool {
        let nodes = &self.scenario.nodes;
        let is_needed = |id| {
            (0..nodes.len()).any(|keyed| {
                nodes[keyed].life == Life::Keyed && self.order.needs.finds(keyed, |it| it == id)
            })
        };
        let has_failed = |event: &Event| match *event {
            Event::Failed(id, its_key) => its_key.is_none_or(|it| it == key) && is_needed(id),
            _ => false,
        };
        let was_served = |event: &Event| match event {
            Event::Saw(_, id) => *id == history.birth.id,
            Event::Built(holder) => {
                holder.scope.is_some() && holder.injected.contains(&history.birth.id)
            }
            _ => false,
        };
        let earlier = &self.log.events[..end];
        earlier.iter().any(has_failed) && !earlier.iter().any(was_served)
    }
}
