//! When a key may lose its instances without anybody asking for that.

use std::collections::BTreeSet;

use crate::{
    check::{Checker, History},
    event::*,
    scenario::*,
};

impl Checker<'_> {
    /// Whether the key of `first` had a cause to go before `second` was built for it.
    pub fn key_may_have_gone(&self, first: &History<'_>, second: &History<'_>) -> bool {
        first.birth.key.is_some_and(|key| {
            self.is_past_the_cap(key, first, second) || self.is_refused(key, first, second)
        })
    }

    /// The other keys that had instances meanwhile fill the cap by themselves.
    fn is_past_the_cap(&self, key: usize, first: &History<'_>, second: &History<'_>) -> bool {
        let others: BTreeSet<_> = self
            .instances
            .values()
            .filter(|it| it.built < second.built && it.dropped.is_none_or(|at| first.built < at))
            .filter_map(|it| it.birth.key)
            .filter(|other| *other != key)
            .collect();
        others.len() >= self.scenario.cap
    }

    /// Something could not be made for the key, and no request was given `first`.
    fn is_refused(&self, key: usize, first: &History<'_>, second: &History<'_>) -> bool {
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
            Event::Saw(_, id) => *id == first.birth.id,
            Event::Built(holder) => {
                holder.scope.is_some() && holder.injected.contains(&first.birth.id)
            }
            _ => false,
        };
        let earlier = &self.events[..second.built];
        earlier.iter().any(has_failed) && !earlier.iter().any(was_served)
    }
}
