//! Which of a member's slabs are taken, and what the host holds under the free ones.
//!
//! Rows are counted here from the first row of the first slab. Every row that this module hands out to be discarded
//! lies in a free slab, and taking a slab withdraws its rows from everything here.

use std::collections::BTreeSet;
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
    retired: BTreeSet<Slab>,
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

    pub fn in_use(&self) -> u32 {
        self.taken.in_use()
    }

    pub fn retired(&self) -> &BTreeSet<Slab> {
        &self.retired
    }

    fn rows(&self, slabs: Range<u32>) -> Rows {
        u64::from(slabs.start) * self.slab_rows..u64::from(slabs.end) * self.slab_rows
    }

    /// The lowest free slab.
    pub(crate) fn take(&mut self) -> Slab {
        let slab = self.taken.take();
        self.reserve.remove(self.rows(slab..slab + 1));
        self.withdraw(self.rows(slab..slab + 1));
        Slab(slab)
    }

    /// Takes a stored slab at an opening, and says whether it was free.
    pub(crate) fn claim(&mut self, slab: Slab) -> bool {
        self.taken.claim(slab.0)
    }

    /// Every stored slab has been claimed, out of so many.
    pub(crate) fn opened(&mut self, slabs: u32) {
        self.discardable[Age::Unknown as usize] = self.taken.free_from_the_top(slabs).map(|it| self.rows(it)).collect();
    }

    pub(crate) fn give_back(&mut self, slab: Slab) {
        self.taken.give_back(slab.0);
        let rows = self.rows(slab.0..slab.0 + 1);
        self.discardable[Age::Fresh as usize].insert(rows);
    }

    /// Keeps a slab that is taken from being used again.
    pub(crate) fn retire(&mut self, slab: Slab) {
        self.retired.insert(slab);
    }

    pub(crate) fn restore_retired(&mut self) {
        for slab in std::mem::take(&mut self.retired) {
            self.give_back(slab);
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
        let slabs = (rows.start / self.slab_rows) as u32..rows.end.div_ceil(self.slab_rows) as u32;
        assert!(slabs.into_iter().all(|slab| self.taken.is_free(slab)), "only free rows are discarded");
    }

    pub fn reserved_rows(&self) -> u64 {
        self.reserve.iter().map(|run| run.end - run.start).sum()
    }

    /// The free rows that the reserve takes next, out of so many slabs. The highest are the last to be needed.
    pub fn next_to_reserve(&self, slabs: u32, most_rows: u64) -> Option<Rows> {
        let run = self.taken.free_from_the_top(slabs).find_map(|free| self.reserve.gaps(&self.rows(free)).last())?;
        Some(run.start.max(run.end.saturating_sub(most_rows))..run.end)
    }

    /// The host is being asked for these rows, so they are not to be discarded.
    pub fn begin_reserving(&mut self, rows: Rows) {
        self.withdraw(rows);
    }

    /// Takes note of the host's answer, for those of the rows that are still free. A refusal may leave a part allocated.
    pub fn end_reserving(&mut self, rows: Rows, is_granted: bool) {
        for slab in (rows.start / self.slab_rows) as u32..rows.end.div_ceil(self.slab_rows) as u32 {
            let whole = self.rows(slab..slab + 1);
            let part = whole.start.max(rows.start)..whole.end.min(rows.end);
            if !self.taken.is_free(slab) {
                continue;
            }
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
        for slab in [slabs.take(), slabs.take()] {
            slabs.give_back(slab);
        }
        slabs.age();
        assert_eq!((slabs.take_discardable(&[Age::Old], 100), slabs.take()), (None, Slab(0)));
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
            let most_rows = rng.random_range(1..40);
            let mut discarded = None;
            match rng.random_range(0..8) {
                0 if taken.len() < 12 => taken.push(slabs.take()),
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
            assert!(rows.all(|row| !taken.contains(&Slab((row / 16) as u32))));
            assert!(slabs.discardable.iter().all(|set| set.intersection(&slabs.reserve).next().is_none()));
        }
        assert!(handed_out > 1000, "{handed_out}");
    }
}
