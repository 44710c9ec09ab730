//! Guessing what a mistyped name was meant to be.

/// Comparing is quadratic in length, and no slip is made in a name this long.
const LONGEST: usize = 256;

/// The candidate that `wanted` is most likely a slip for, if any is close.
///
/// Paths are also compared by their last segment, so `db` finds `app::db`.
pub fn nearest<'a>(wanted: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let mut best = None;
    for candidate in candidates {
        if let Some(score) = score(wanted, candidate)
            && best.is_none_or(|(top, _)| score > top)
        {
            best = Some((score, candidate));
        }
    }
    best.map(|(_, candidate)| candidate)
}

/// The likeness of the last segments and of the wholes, if the first is high enough.
fn score(wanted: &str, candidate: &str) -> Option<(f64, f64)> {
    if candidate == wanted || candidate.len().max(wanted.len()) > LONGEST {
        return None;
    }
    let ends = likeness(last_segment(wanted), last_segment(candidate));
    if ends >= 0.6 { Some((ends, likeness(wanted, candidate))) } else { None }
}

fn last_segment(path: &str) -> &str {
    let mut start = 0;
    for at in 0..path.len() {
        if path.as_bytes()[at..].starts_with(b"::") {
            start = at + 2;
        }
    }
    &path[start..]
}

/// As `str::contains`, whose fast search is more to compile than all the rest of this file.
pub(crate) fn contains(text: &str, part: &str) -> bool {
    for at in 0..=text.len() {
        if text.as_bytes()[at..].starts_with(part.as_bytes()) {
            return true;
        }
    }
    false
}

/// From 0 to 1, whatever the case.
fn likeness(a: &str, b: &str) -> f64 {
    let (a, b) = (a.to_lowercase(), b.to_lowercase());
    1.0 - distance(&a, &b) as f64 / a.chars().count().max(b.chars().count()).max(1) as f64
}

/// How many characters must be added, dropped, changed or swapped with the next to make `a` into `b`.
pub(crate) fn distance(a: &str, b: &str) -> usize {
    let (a, b): (Vec<_>, Vec<_>) = (a.chars().collect(), b.chars().collect());
    // The distances between their beginnings. Only the last three rows are needed.
    let mut table = vec![0; 3 * (b.len() + 1)];
    let at = |i: usize, j: usize| i % 3 * (b.len() + 1) + j;
    for i in 0..=a.len() {
        for j in 0..=b.len() {
            let mut least = i + j;
            if i > 0 && j > 0 {
                let changed = table[at(i - 1, j - 1)] + usize::from(a[i - 1] != b[j - 1]);
                least = changed.min(table[at(i - 1, j)] + 1).min(table[at(i, j - 1)] + 1);
            }
            if i > 1 && j > 1 && (a[i - 1], a[i - 2]) == (b[j - 2], b[j - 1]) {
                least = least.min(table[at(i - 2, j - 2)] + 1);
            }
            table[at(i, j)] = least;
        }
    }
    table[at(a.len(), b.len())]
}
