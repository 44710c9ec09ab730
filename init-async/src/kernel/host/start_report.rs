//! The times of the start.

use std::time::Duration;

use init_core::{ComponentId, EdgeKind, Tag};

use super::Host;

/// Where the start's time went. It prints as a timeline.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StartReport {
    /// How long the start took.
    pub duration: Duration,
    /// The chain of providers, each waiting for the one before, that ended last. Only speeding up
    /// one of these makes the start faster.
    pub critical_path: Vec<StartStep>,
    /// Every provider that the start ran, in the order in which they began.
    pub steps: Vec<StartStep>,
}

/// One run of a provider.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StartStep {
    /// The component's name.
    pub name: Tag,
    /// When it began, from the beginning of the start.
    pub offset: Duration,
    /// How long it ran, including what it awaited through suppliers.
    pub duration: Duration,
}

impl StartReport {
    pub(crate) fn of(host: &Host) -> Option<Self> {
        let kept = host.changes.history.start.lock().clone();
        kept.or_else(|| Self::from_nodes(host))
    }

    /// For a change that is about to begin, since the nodes that it replaces take their times along.
    pub(crate) fn keep(host: &Host) {
        let kept = &host.changes.history.start;
        if kept.lock().is_none() {
            let report = Self::from_nodes(host);
            *kept.lock() = report;
        }
    }

    fn from_nodes(host: &Host) -> Option<Self> {
        let (began, ended) = {
            let progress = host.status.lock();
            progress.start_began.zip(progress.start_ended)?
        };
        let generation = host.generation();
        let timed = |id: ComponentId| {
            let timing = generation
                .node(id)
                .timing
                .lock()
                .filter(|it| (began..=ended).contains(&it.ended))?;
            Some((timing.ended, timing.began.max(began), id))
        };
        // Of those that ended together, a dependent comes last in the start order.
        let last = generation
            .plan
            .start_order()
            .filter_map(timed)
            .max_by_key(|(to, ..)| *to);
        let path = std::iter::successors(last, |(_, _, id)| {
            let awaited = generation
                .plan
                .graph()
                .dependencies(*id)
                .iter()
                .filter(|edge| edge.kind != EdgeKind::Lazy);
            awaited
                .filter_map(|edge| timed(edge.to))
                .max_by_key(|(to, ..)| *to)
        });
        let step = |(to, from, id): (Duration, Duration, _)| StartStep {
            name: generation.name(id).clone(),
            offset: from - began,
            duration: to - from,
        };
        let mut steps: Vec<_> = generation.plan.ids().filter_map(timed).map(step).collect();
        steps.sort_by_key(|step| step.offset);
        let mut critical_path: Vec<_> = path.map(step).collect();
        critical_path.reverse();
        Some(Self {
            duration: ended - began,
            critical_path,
            steps,
        })
    }
}
