//! The two halves of a counting sort, which is linear and stable.

/// Where each of `len` keys starts in sorted order, followed by the number of items.
pub(crate) fn starts(len: usize, keys: impl Iterator<Item = usize>) -> Vec<u32> {
    let mut starts = vec![0; len + 1];
    for key in keys {
        starts[key + 1] += 1;
    }
    for key in 0..len {
        starts[key + 1] += starts[key];
    }
    starts
}

/// Overwrites `sorted` with the items in order of key, given the [`starts`] of those keys.
pub(crate) fn place<T>(mut starts: Vec<u32>, keyed: impl Iterator<Item = (usize, T)>, sorted: &mut [T]) {
    for (key, item) in keyed {
        sorted[starts[key] as usize] = item;
        starts[key] += 1;
    }
}
