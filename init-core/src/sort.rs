//! Sorting: the two halves of a counting sort, which is linear, and one sort for all cold paths.

use std::collections::BinaryHeap;

use crate::Tag;

/// Where each of `len` keys starts in sorted order, followed by the number of items.
pub(crate) fn starts(len: usize, keys: &[u32]) -> Vec<u32> {
    let mut starts = vec![0; len + 1];
    for &key in keys {
        starts[key as usize + 1] += 1;
    }
    for key in 0..len {
        starts[key + 1] += starts[key];
    }
    starts
}

/// Tells `put` the position of each key, and its position in sorted order, given their [`starts`].
pub(crate) fn place(mut starts: Vec<u32>, keys: &[u32], put: &mut dyn FnMut(usize, usize)) {
    for (at, &key) in keys.iter().enumerate() {
        put(at, starts[key as usize] as usize);
        starts[key as usize] += 1;
    }
}

/// The positions of `ranks` in sorted order, the earlier of two equal ones first.
///
/// By a heap, and for one type: the standard sort is large, and is compiled anew for each.
pub(crate) fn order(ranks: &[(usize, &str)]) -> Vec<usize> {
    let mut heap = BinaryHeap::new();
    for rank in ranks {
        heap.push((*rank, heap.len()));
    }
    let mut order = vec![0; ranks.len()];
    while let Some((_, at)) = heap.pop() {
        order[heap.len()] = at;
    }
    order
}

pub(crate) fn by_text(tags: &mut Vec<&Tag>) {
    let (unsorted, mut ranks) = (std::mem::take(tags), Vec::new());
    for tag in &unsorted {
        ranks.push((0, tag.as_str()));
    }
    for &at in &order(&ranks) {
        tags.push(unsorted[at]);
    }
}
