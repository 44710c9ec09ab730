//! Sorting: the two halves of a counting sort, which is linear, and one sort for all cold paths.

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

/// A stable sort by a number and then a text. The standard sort is large, and is compiled anew for
/// each type and key that it is called with. Here that is once.
pub(crate) fn by_rank<T: Clone>(items: &mut Vec<T>, rank: impl Fn(&T) -> (usize, &str)) {
    let mut ranked = Vec::with_capacity(items.len());
    for item in &*items {
        ranked.push((rank(item), ranked.len()));
    }
    ranked.sort_unstable();
    let mut sorted = Vec::with_capacity(items.len());
    for (_, at) in ranked {
        sorted.push(items[at].clone());
    }
    *items = sorted;
}
