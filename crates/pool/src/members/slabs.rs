//! Which of a member's slabs are taken, and what the host holds under the free ones.
//!
//! Rows are counted here from the first row of the first slab. Every row that this module hands out to be discarded
//! lies in a free slab, and taking a slab withdraws its rows from everything here.

use std::ops::Range;

use holdfast_format::{Label, Slab};
use rangemap::RangeSet;

use crate::slots::Slots;

pub type Rows = Range<u64>;

/// Which free rows may be discarded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Age {
    /// Freed since the last [`Slabs::age`].
    Fresh,
    /// Freed before that.
    Aging,
    /// Freed before the last two. They are unlikely to be used again soon.
    Old,
    /// Free since before this opening, so the host may or may not hold them.
    Unknown,
}

#[derive(Debug, Clone, Default)]
pub struct Slabs {
    /// Slabs in segments, waiting to be recycled, or retired.
    taken: Slots,
    retired: RangeSet<u64>,
    retired_count: u64,
    slab_rows: u64,
    /// Free rows that the host has set aside, so that their space can be had when it has no other.
    reserve: RangeSet<u64>,
    /// Other free rows that the host may hold, by their [`Age`].
    discardable: [RangeSet<u64>; 4],
}

impl Slabs {
    pub fn new(label: &Label) -> Self {
        Self { slab_rows: label.slab_blocks.into(), ..Self::default() }
    }

    pub fn in_use(&self) -> u64 {
        self.taken.in_use()
    }

    pub fn retired(&self) -> impl Iterator<Item = Range<u64>> {
        self.retired.iter().cloned()
    }

    pub fn retired_count(&self) -> u64 {
        self.retired_count
    }

    /// The length of the longest free extent, out of so many slabs.
    pub fn longest_free(&self, slabs: u64) -> u64 {
        self.taken.longest_free(slabs)
    }

    fn rows(&self, slabs: Range<u64>) -> Rows {
        slabs.start * self.slab_rows..slabs.end * self.slab_rows
    }

    /// The slabs that these rows touch.
    fn slabs_of(&self, rows: &Rows) -> Range<u64> {
        rows.start / self.slab_rows..rows.end.div_ceil(self.slab_rows)
    }

    /// Takes the lowest free extent of this length, and yields its first slab.
    pub(crate) fn take(&mut self, count: u64) -> Slab {
        let first = self.taken.take(count);
        self.reserve.remove(self.rows(first..first + count));
        self.withdraw(self.rows(first..first + count));
        Slab(first)
    }

    /// Takes stored slabs at an opening, and says whether they were free.
    pub(crate) fn claim(&mut self, slabs: Range<u64>) -> bool {
        self.taken.claim(slabs)
    }

    /// Retires at an opening those of these slabs that no segment has.
    pub(crate) fn claim_retired(&mut self, slabs: Range<u64>) {
        for free in self.taken.free_within(slabs) {
            self.taken.claim(free.clone());
            self.retire(free);
        }
    }

    /// Every stored slab has been claimed, out of so many.
    pub(crate) fn opened(&mut self, slabs: u64) {
        self.discardable[Age::Unknown as usize] = self.taken.free_from_the_top(slabs).map(|it| self.rows(it)).collect();
    }

    pub(crate) fn give_back(&mut self, slabs: Range<u64>) {
        self.taken.give_back(slabs.clone());
        let rows = self.rows(slabs);
        self.discardable[Age::Fresh as usize].insert(rows);
    }

    /// Keeps slabs that are taken from being used again.
    pub(crate) fn retire(&mut self, slabs: Range<u64>) {
        assert!(!self.retired.overlaps(&slabs), "slabs {slabs:?} were retired twice");
        self.retired_count += slabs.end - slabs.start;
        self.retired.insert(slabs);
    }

    pub(crate) fn restore_retired(&mut self) {
        self.retired_count = 0;
        for slabs in std::mem::take(&mut self.retired) {
            self.give_back(slabs);
        }
    }

    fn withdraw(&mut self, rows: Rows) {
        for set in &mut self.discardable {
            set.remove(rows.clone());
        }
    }

    pub fn age(&mut self) {
        let [fresh, aging, old, _] = &mut self.discardable;
        old.extend(std::mem::replace(aging, std::mem::take(fresh)));
    }

    pub fn has_discardable(&self) -> bool {
        self.discardable.iter().any(|set| !set.is_empty())
    }

    /// Hands out rows of one of these ages, to be discarded before anything else is written there. The highest go first,
    /// since a write to them would have to wait, and the lowest are the next to be written.
    pub fn take_discardable(&mut self, ages: &[Age], most_rows: u64) -> Option<Rows> {
        let run = ages.iter().find_map(|&age| self.discardable[age as usize].last())?;
        let rows = run.start.max(run.end.saturating_sub(most_rows))..run.end;
        self.withdraw(rows.clone());
        self.assert_free(&rows);
        Some(rows)
    }

    /// Hands out rows whose space the host needs now: any that were freed, or else a part of the reserve. The reserve
    /// of an earlier opening lies at the top of the unknown rows.
    pub fn take_for_room(&mut self, most_rows: u64) -> Option<Rows> {
        if let Some(rows) = self.take_discardable(&[Age::Old, Age::Aging, Age::Fresh], most_rows.max(self.slab_rows)) {
            return Some(rows);
        }
        let rows = match (self.reserve.first(), self.discardable[Age::Unknown as usize].last()) {
            (Some(run), _) => run.start..run.end.min(run.start + most_rows),
            (None, run) => run.map(|run| run.start.max(run.end.saturating_sub(most_rows))..run.end)?,
        };
        self.reserve.remove(rows.clone());
        self.withdraw(rows.clone());
        self.assert_free(&rows);
        Some(rows)
    }

    fn assert_free(&self, rows: &Rows) {
        assert!(self.taken.is_free(self.slabs_of(rows)), "only free rows are discarded");
    }

    pub fn reserved_rows(&self) -> u64 {
        self.reserve.iter().map(|run| run.end - run.start).sum()
    }

    /// The free rows that the reserve takes next, out of so many slabs. The highest are the last to be needed.
    pub fn next_to_reserve(&self, slabs: u64, most_rows: u64) -> Option<Rows> {
        let run = self.taken.free_from_the_top(slabs).find_map(|free| self.reserve.gaps(&self.rows(free)).last())?;
        Some(run.start.max(run.end.saturating_sub(most_rows))..run.end)
    }

    /// The host is being asked for these rows, so they are not to be discarded.
    pub fn begin_reserving(&mut self, rows: Rows) {
        self.withdraw(rows);
    }

    /// Takes note of the host's answer, for those of the rows that are still free. A refusal may leave a part allocated.
    pub fn end_reserving(&mut self, rows: Rows, is_granted: bool) {
        for free in self.taken.free_within(self.slabs_of(&rows)) {
            let whole = self.rows(free);
            let part = whole.start.max(rows.start)..whole.end.min(rows.end);
            self.withdraw(part.clone());
            if is_granted {
                self.reserve.insert(part);
            } else {
                self.discardable[Age::Old as usize].extend(self.reserve.gaps(&part));
            }
        }
    }

    /// Makes discardable what the reserve holds beyond so many rows.
    pub fn shrink_reserve(&mut self, rows: u64) {
        while let surplus @ 1.. = self.reserved_rows().saturating_sub(rows)
            && let Some(run) = self.reserve.first()
        {
            let part = run.start..run.end.min(run.start + surplus);
            self.reserve.remove(part.clone());
            self.discardable[Age::Old as usize].insert(part);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    const EVERY_AGE: [Age; 4] = [Age::Fresh, Age::Aging, Age::Old, Age::Unknown];

    #[test]
    fn a_freed_slab_is_discarded_once_it_has_stayed_free_for_a_while() {
        let mut slabs = Slabs { slab_rows: 16, ..Slabs::default() };
        for slab in [slabs.take(1), slabs.take(1)] {
            slabs.give_back(slab.0..slab.0 + 1);
        }
        slabs.age();
        assert_eq!((slabs.take_discardable(&[Age::Old], 100), slabs.take(1)), (None, Slab(0)));
        slabs.age();
        assert_eq!(slabs.take_discardable(&[Age::Old], 100), Some(16..32));
        assert!(!slabs.has_discardable());
    }

    #[test]
    fn no_row_of_a_taken_slab_is_ever_reserved_or_handed_out() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut slabs, mut taken, mut asked, mut handed_out) =
            (Slabs { slab_rows: 16, ..Slabs::default() }, Vec::new(), Vec::new(), 0);
        slabs.opened(12);
        for _ in 0..20_000 {
            let (most_rows, count) = (rng.random_range(1..40), rng.random_range(1..4));
            let mut discarded = None;
            match rng.random_range(0..8) {
                0 if slabs.longest_free(12) >= count => {
                    let first = slabs.take(count).0;
                    taken.push(first..first + count);
                }
                1 if !taken.is_empty() => slabs.give_back(taken.swap_remove(rng.random_range(0..taken.len()))),
                2 => asked.extend(slabs.next_to_reserve(12, most_rows).inspect(|it| slabs.begin_reserving(it.clone()))),
                3 if !asked.is_empty() => slabs.end_reserving(asked.remove(0), rng.random()),
                4 => slabs.shrink_reserve(most_rows),
                5 => discarded = slabs.take_for_room(most_rows),
                6 => discarded = slabs.take_discardable(&EVERY_AGE, most_rows),
                _ => slabs.age(),
            }
            handed_out += usize::from(discarded.is_some());
            let mut rows = discarded.into_iter().chain(slabs.reserve.iter().cloned()).flatten();
            assert!(rows.all(|row| taken.iter().all(|extent| !extent.contains(&(row / 16)))));
            assert!(slabs.discardable.iter().all(|set| set.intersection(&slabs.reserve).next().is_none()));
        }
        assert!(handed_out > 1000, "{handed_out}");
    }
}
