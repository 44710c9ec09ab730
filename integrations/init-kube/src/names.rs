//! The names of `Lease` objects. They are a stored format: replicas of different releases must agree on them.

const LONGEST_LABEL: usize = 63;

fn is_plain(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit()
}

/// Whether Kubernetes takes it as a part of a name.
pub(crate) fn is_label(text: &str) -> bool {
    text.len() <= LONGEST_LABEL
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || c == '-')
}

/// A name that is no label keeps what it can of its words, and a hash tells it from others with the same words.
pub(crate) fn object_name(service: &str, lease: &str) -> String {
    if is_label(lease) {
        return format!("{service}.{lease}");
    }
    let lower = lease.to_ascii_lowercase();
    let words: Vec<_> = lower
        .split(|c| !is_plain(c))
        .filter(|it| !it.is_empty())
        .collect();
    let mut words = words.join("-");
    words.truncate(LONGEST_LABEL);
    let words = match words.trim_end_matches('-') {
        "" => "lease",
        words => words,
    };
    format!("{service}.{words}.{:016x}", fnv_1a(lease))
}

/// The standard library's hashes may change from one version to the next.
fn fnv_1a(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}
