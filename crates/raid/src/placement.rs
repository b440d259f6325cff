//! Which disks a new segment takes slabs from, and how much data a set of free slabs can hold.

use holdfast_format::Layout;

/// Slabs of data that fit in the given free slabs of each disk, when they are taken as [`choose`] takes them.
pub fn capacity(layout: Layout, free: &[u64]) -> u64 {
    let mut free = free.to_vec();
    free.sort_unstable_by(|a, b| b.cmp(a));
    let below = |largest: usize| free.iter().skip(largest).sum::<u64>();
    match layout {
        Layout::Mirror { copies } => (0..usize::from(copies))
            .map(|largest| below(largest) / (u64::from(copies) - largest as u64))
            .min()
            .unwrap_or(0),
        _ => below(layout.redundancy()),
    }
}

/// The slabs that segments take when they hold the whole [`capacity`], parity included.
pub fn usable(layout: Layout, free: &[u64]) -> u64 {
    let copies = layout.redundancy() as u64 + 1;
    match layout {
        Layout::Linear | Layout::Mirror { .. } => capacity(layout, free) * copies,
        _ => capacity(layout, free) + nth_largest(free, layout.redundancy()) * (copies - 1),
    }
}

/// The most slabs of data in one segment, if each disk takes a column no longer than the one given for it.
pub fn largest_segment(layout: Layout, columns: &[u64]) -> u64 {
    match layout {
        Layout::Linear | Layout::Mirror { .. } => nth_largest(columns, layout.redundancy()),
        _ => capacity(layout, columns),
    }
}

fn nth_largest(slabs: &[u64], index: usize) -> u64 {
    let mut slabs = slabs.to_vec();
    slabs.sort_unstable_by(|a, b| b.cmp(a));
    slabs.get(index).copied().unwrap_or(0)
}

/// The longest columns, up to `most` slabs, that the [chosen](choose) disks can give without stranding slabs on others.
/// A mirror that took too much from two of three equal disks would leave the third without a partner.
pub fn longest_column(layout: Layout, free: &[u64], disks: &[usize], most: u64) -> u64 {
    let (before, data) = (capacity(layout, free), (disks.len() - layout.redundancy()) as u64);
    let strands_slabs = |slabs: u64| {
        let left = free.iter().enumerate().map(|(disk, free)| free - if disks.contains(&disk) { slabs } else { 0 });
        capacity(layout, &left.collect::<Vec<_>>()) + data * slabs < before
    };
    let mut slabs = disks.iter().map(|&disk| free[disk]).fold(most, u64::min);
    while slabs > 1 && strands_slabs(slabs) {
        slabs /= 2;
    }
    slabs
}

/// The disks of the next segment, as indices into `free` in ascending order. A parity layout takes every disk that
/// has room; the others take the emptiest.
pub fn choose(layout: Layout, free: &[u64]) -> Option<Vec<usize>> {
    let mut disks: Vec<usize> = (0..free.len()).filter(|&disk| free[disk] > 0).collect();
    let least = layout.redundancy() + 1;
    if disks.len() < least {
        return None;
    }
    if matches!(layout, Layout::Linear | Layout::Mirror { .. }) {
        disks.sort_by_key(|&disk| std::cmp::Reverse(free[disk]));
        disks.truncate(least);
        disks.sort_unstable();
    }
    Some(disks)
}

/// The most data columns that a segment over this many disks has.
pub fn widest(layout: Layout, disks: usize) -> usize {
    match layout {
        Layout::Linear | Layout::Mirror { .. } => 1,
        _ => disks.saturating_sub(layout.redundancy()).max(1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unequal_disks_give_their_sum_less_the_largest() {
        assert_eq!(capacity(Layout::Raid5, &[1, 2, 3, 4]), 6);
        assert_eq!(capacity(Layout::Raid6, &[1, 2, 3, 4]), 3);
        assert_eq!(capacity(Layout::Mirror { copies: 2 }, &[1, 2, 3, 4]), 5);
        assert_eq!(capacity(Layout::Linear, &[1, 2, 3, 4]), 10);
    }

    #[test]
    fn allocation_reaches_the_stated_capacity() {
        let mirrors = (2..=4).map(|copies| Layout::Mirror { copies });
        for layout in mirrors.chain([Layout::Linear, Layout::Raid4, Layout::Raid5, Layout::Raid6]) {
            for (digits, most) in (0..6u64.pow(5)).flat_map(|digits| [(digits, 1), (digits, 4)]) {
                let mut free: Vec<u64> = (0..5).map(|disk| digits / 6u64.pow(disk) % 6).collect();
                let (stated, mut reached) = (capacity(layout, &free), 0);
                let left_over = free.iter().sum::<u64>() - usable(layout, &free);
                while let Some(disks) = choose(layout, &free) {
                    let slabs = longest_column(layout, &free, &disks, most);
                    reached += (disks.len() - layout.redundancy()) as u64 * slabs;
                    disks.into_iter().for_each(|disk| free[disk] -= slabs);
                }
                assert_eq!((reached, free.iter().sum()), (stated, left_over), "{layout:?} on {digits} in base 6");
            }
        }
    }
}
