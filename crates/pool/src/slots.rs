//! An allocator of runs of numbers, for slabs and segment ids. Its time and memory follow the runs, not the numbers.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

/// Hands out the lowest free run that is long enough.
#[derive(Debug, Clone, Default)]
pub(crate) struct Slots {
    /// Every number from here up is free, and the one before it is not.
    end: u64,
    gaps: RangeSet<u64>,
    /// The length and the start of each gap.
    by_length: BTreeSet<(u64, u64)>,
    in_use: u64,
}

impl Slots {
    pub fn in_use(&self) -> u64 {
        self.in_use
    }

    /// The parts of a run that are free.
    pub fn free_within(&self, run: Range<u64>) -> Vec<Range<u64>> {
        let free = self.gaps.overlapping(&run).cloned().chain(std::iter::once(self.end..u64::MAX));
        free.map(|free| free.start.max(run.start)..free.end.min(run.end)).filter(|part| !part.is_empty()).collect()
    }

    pub fn is_free(&self, run: Range<u64>) -> bool {
        run.start >= self.end || self.gaps.get(&run.start).is_some_and(|gap| run.end <= gap.end)
    }

    /// The free runs below `limit`, the highest first.
    pub fn free_from_the_top(&self, limit: u64) -> impl Iterator<Item = Range<u64>> {
        let above = (self.end < limit).then_some(self.end..limit);
        above.into_iter().chain(self.gaps.iter().rev().cloned())
    }

    /// The length of the longest free run below `limit`.
    pub fn longest_free(&self, limit: u64) -> u64 {
        self.by_length.last().map_or(0, |&(length, _)| length).max(limit.saturating_sub(self.end))
    }

    /// Yields the first number of the run.
    pub fn take(&mut self, count: u64) -> u64 {
        let start = self.gaps.iter().find(|gap| gap.end - gap.start >= count).map_or(self.end, |gap| gap.start);
        assert!(self.claim(start..start + count), "a run has a length");
        start
    }

    /// Takes a given run if all of it is free, and says whether it was.
    pub fn claim(&mut self, run: Range<u64>) -> bool {
        if run.is_empty() || !self.is_free(run.clone()) {
            return false;
        }
        if let Some(gap) = self.remove_gap_at(run.start) {
            self.add_gap(gap.start..run.start);
            self.add_gap(run.end..gap.end);
        } else {
            self.add_gap(self.end..run.start);
            self.end = run.end;
        }
        self.in_use += run.end - run.start;
        true
    }

    pub fn give_back(&mut self, run: Range<u64>) {
        assert!(run.end <= self.end && !self.gaps.overlaps(&run), "slots {run:?} were freed twice");
        self.in_use -= run.end - run.start;
        let below = run.start.checked_sub(1).and_then(|slot| self.remove_gap_at(slot));
        let start = below.map_or(run.start, |gap| gap.start);
        if run.end == self.end {
            self.end = start;
        } else {
            let end = self.remove_gap_at(run.end).map_or(run.end, |gap| gap.end);
            self.add_gap(start..end);
        }
    }

    fn add_gap(&mut self, gap: Range<u64>) {
        if !gap.is_empty() {
            self.by_length.insert((gap.end - gap.start, gap.start));
            self.gaps.insert(gap);
        }
    }

    fn remove_gap_at(&mut self, slot: u64) -> Option<Range<u64>> {
        let gap = self.gaps.get(&slot)?.clone();
        self.by_length.remove(&(gap.end - gap.start, gap.start));
        self.gaps.remove(gap.clone());
        Some(gap)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_bitmap() {
        const LIMIT: usize = 96;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut slots, mut is_taken, mut runs) = (Slots::default(), [false; LIMIT], Vec::<Range<usize>>::new());
        let wide = |run: &Range<usize>| run.start as u64..run.end as u64;
        for _ in 0..20_000 {
            let (count, anywhere) = (rng.random_range(1..12), rng.random_range(0..LIMIT - 12));
            let (lowest, given) =
                (is_taken.windows(count).position(|it| !it.contains(&true)), anywhere..anywhere + count);
            let free = given.clone().filter(|&slot| !is_taken[slot]).map(|slot| slot as u64);
            assert!(slots.free_within(wide(&given)).into_iter().flatten().eq(free));
            match (rng.random_range(0..3), lowest) {
                (0, Some(start)) => {
                    assert_eq!(slots.take(count as u64), start as u64);
                    runs.push(start..start + count);
                }
                (1, _) if is_taken[given.clone()].contains(&true) => assert!(!slots.claim(wide(&given))),
                (1, _) => {
                    assert!(slots.claim(wide(&given)));
                    runs.push(given);
                }
                _ if runs.is_empty() => {}
                _ => slots.give_back(wide(&runs.swap_remove(rng.random_range(0..runs.len())))),
            }
            is_taken = std::array::from_fn(|slot| runs.iter().any(|run| run.contains(&slot)));
            let longest = is_taken.split(|&it| it).map(|free| free.len() as u64).max();
            assert_eq!(Some(slots.longest_free(LIMIT as u64)), longest);
            assert_eq!(slots.in_use(), runs.iter().map(|run| run.len() as u64).sum());
        }
    }
}
