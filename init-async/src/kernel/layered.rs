//! Lists that are kept last layer first, so that what is due next is at their end.

/// A stable sort. The standard one is large, and is compiled anew for each type and key that it is
/// called with, so this sorts positions and then moves the items. Returns whether any moved.
#[inline]
pub(super) fn sort<T>(items: &mut [T], layer: impl Fn(&T) -> usize) -> bool {
    if items.is_sorted_by(|a, b| layer(a) >= layer(b)) {
        return false;
    }
    std::hint::cold_path();
    let mut order = Vec::with_capacity(items.len());
    for (at, item) in items.iter().enumerate() {
        order.push((usize::MAX - layer(item), at));
    }
    rearrange(order, &mut |a, b| items.swap(a, b));
    true
}

fn rearrange(mut order: Vec<(usize, usize)>, swap: &mut dyn FnMut(usize, usize)) {
    order.sort_unstable();
    // Walks each cycle of the permutation once, marking a place as done by pointing it at itself.
    for start in 0..order.len() {
        let mut at = start;
        loop {
            let from = std::mem::replace(&mut order[at].1, at);
            if from == start || from == at {
                break;
            }
            swap(at, from);
            at = from;
        }
    }
}

/// Moves the end of `list` that `is_due` accepts to `due`, which is empty.
#[inline(always)]
pub(super) fn take_tail<T>(list: &mut Vec<T>, is_due: impl Fn(&T) -> bool, due: &mut Vec<T>) {
    match list.first() {
        Some(first) if is_due(first) => std::mem::swap(list, due),
        Some(_) => take_from(list, list.partition_point(|it| !is_due(it)), due),
        None => {}
    }
}

#[inline(never)]
fn take_from<T>(list: &mut Vec<T>, at: usize, due: &mut Vec<T>) {
    due.extend(list.drain(at..));
}
