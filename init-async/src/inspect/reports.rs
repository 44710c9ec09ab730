use std::{collections::BTreeMap, fmt, time::Duration};

use init_core::Tag;

use super::{millis, table};
use crate::{
    error::Error,
    kernel::{Host, StartReport},
};

const BAR: usize = 40;

impl fmt::Display for StartReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "started in {}; the critical path:",
            millis(self.duration)
        )?;
        let column =
            |at: Duration| (at.as_nanos() * BAR as u128 / self.duration.as_nanos().max(1)) as usize;
        let rows = self.critical_path.iter().map(|step| {
            let from = column(step.offset).min(BAR - 1);
            let to = column(step.offset + step.duration).clamp(from + 1, BAR);
            let bar = format!(
                "|{}{}{}|",
                " ".repeat(from),
                "█".repeat(to - from),
                " ".repeat(BAR - to)
            );
            [step.name.to_string(), bar, millis(step.duration)]
        });
        table(f, "  ", rows)
    }
}

/// How each component stopped. It prints as a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShutdownReport {
    /// How long the shutdown took, from when it was asked for.
    pub duration: Duration,
    /// The components that had anything to stop, by layer.
    pub steps: Vec<ShutdownStep>,
}

/// The stop of one component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShutdownStep {
    /// The component's name.
    pub name: Tag,
    /// The layer that it stopped in, from 0.
    pub layer: usize,
    /// How long its tasks and disposers took. With several instances, the slowest counts.
    pub duration: Duration,
    /// How it ended.
    pub result: Result<(), Error>,
}

impl ShutdownReport {
    pub(crate) fn of(host: &Host) -> Option<Self> {
        let generation = host.generation();
        let progress = host.status.lock();
        let (began, ended) = progress.stop_began.zip(progress.stop_ended)?;
        let mut merged = BTreeMap::<_, (Duration, Duration, Vec<Error>)>::new();
        for stop in &progress.stops {
            let (draining, disposing, errors) = merged
                .entry((generation.layer(stop.id), stop.id))
                .or_default();
            let longest = if stop.is_drain { draining } else { disposing };
            *longest = stop.duration.max(*longest);
            errors.extend(stop.error.clone());
        }
        let steps =
            merged.into_iter().map(
                |((layer, id), (draining, disposing, errors))| ShutdownStep {
                    name: generation.name(id).clone(),
                    layer,
                    duration: draining + disposing,
                    result: Error::gather(errors),
                },
            );
        Some(Self {
            duration: ended - began,
            steps: steps.collect(),
        })
    }
}

impl fmt::Display for ShutdownReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "stopped in {}:", millis(self.duration))?;
        let rows = self.steps.iter().map(|step| {
            let outcome = step
                .result
                .as_ref()
                .map_or_else(Error::to_string, |()| "ok".into());
            [
                format!("layer {}", step.layer),
                step.name.to_string(),
                millis(step.duration),
                outcome,
            ]
        });
        table(f, "  ", rows)
    }
}
