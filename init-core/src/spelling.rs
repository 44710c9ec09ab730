//! Guessing what a mistyped name was meant to be.

use std::cmp::Ordering;

use strsim::osa_distance;

/// Comparing is quadratic in length, and no slip is made in a name this long.
const LONGEST: usize = 256;

/// The candidate that `wanted` is most likely a slip for, if any is close.
///
/// Paths are also compared by their last segment, so `db` finds `app::db`.
pub fn nearest<'a>(wanted: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let scored = candidates
        .into_iter()
        .filter_map(|candidate| Some((score(wanted, candidate)?, candidate)));
    // Of equals, `min_by` keeps the first.
    scored
        .min_by(|(a, _), (b, _)| b.partial_cmp(a).unwrap_or(Ordering::Equal))
        .map(|(_, candidate)| candidate)
}

/// The likeness of the last segments and of the wholes, if the first is high enough.
fn score(wanted: &str, candidate: &str) -> Option<(f64, f64)> {
    if candidate == wanted || candidate.len().max(wanted.len()) > LONGEST {
        return None;
    }
    let ends = likeness(last_segment(wanted), last_segment(candidate));
    (ends >= 0.6).then(|| (ends, likeness(wanted, candidate)))
}

fn last_segment(path: &str) -> &str {
    path.rsplit_once("::").map_or(path, |(_, last)| last)
}

/// From 0 to 1, whatever the case. Swapping two neighbours is one slip.
fn likeness(a: &str, b: &str) -> f64 {
    let a = a.to_lowercase();
    let b = b.to_lowercase();
    1.0 - osa_distance(&a, &b) as f64 / a.chars().count().max(b.chars().count()).max(1) as f64
}
