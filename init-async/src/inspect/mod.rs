//! Snapshots of a registry, for people to read.

mod changes;
mod explanation;
mod idle;
mod listing;
mod reports;

use std::{fmt, time::Duration};

pub use changes::{Changes, HeldInstance};
pub use explanation::{Explanation, Relation};
pub(crate) use idle::{warn_if_idle, warn_of_jobs_cut_short};
pub(crate) use listing::yielded;
pub use listing::{ComponentInfo, Listing, Status};
pub use reports::{ShutdownReport, ShutdownStep};

/// Writes rows with their columns aligned.
fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    indent: &str,
    rows: impl IntoIterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [_; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let line: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        writeln!(f, "{indent}{}", line.trim_end())
    })
}

fn millis(duration: Duration) -> String {
    format!("{:.1} ms", duration.as_secs_f64() * 1e3)
}
