//! Which disks a new segment takes a slab from, and how much data a set of free slabs can hold.

use holdfast_format::Layout;

/// Slabs of data that fit in the given free slabs of each disk, when they are taken as [`choose`] takes them.
pub fn capacity(layout: Layout, free: &[u32]) -> u64 {
    let mut free = free.to_vec();
    free.sort_unstable_by(|a, b| b.cmp(a));
    let below = |largest: usize| free.iter().skip(largest).map(|&slabs| u64::from(slabs)).sum::<u64>();
    match layout {
        Layout::Mirror { copies } => (0..usize::from(copies))
            .map(|largest| below(largest) / (u64::from(copies) - largest as u64))
            .min()
            .unwrap_or(0),
        _ => below(layout.redundancy()),
    }
}

/// The disks of the next segment, as indices into `free` in ascending order. A parity layout takes every disk that
/// has room; the others take the emptiest.
pub fn choose(layout: Layout, free: &[u32]) -> Option<Vec<usize>> {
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
            for digits in 0..6u32.pow(5) {
                let mut free: Vec<u32> = (0..5).map(|disk| digits / 6u32.pow(disk) % 6).collect();
                let (stated, mut reached) = (capacity(layout, &free), 0);
                while let Some(disks) = choose(layout, &free) {
                    reached += (disks.len() - layout.redundancy()) as u64;
                    disks.into_iter().for_each(|disk| free[disk] -= 1);
                }
                assert_eq!(reached, stated, "{layout:?} on {digits} in base 6");
            }
        }
    }
}
