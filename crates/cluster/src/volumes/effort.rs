//! How long making room goes on while it wins nothing.
//!
//! Small gains show only when they add up to a segment, so a round that frees nothing proves little. But each round
//! writes a checkpoint, whose own garbage can be all that the next one finds, and every writer waits meanwhile. So the
//! effort follows what is at stake.

/// The most rounds in a row that may win nothing.
const FRUITLESS_ROUNDS: u64 = 16;

/// What one round of making room starts from, in blocks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Room {
    pub free: u64,
    pub needed: u64,
    pub floor: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Need {
    /// It goes ahead anyway, and borrows what is missing from the floor.
    #[default]
    Write,
    /// It stops unless the floor is whole.
    Reshape,
}

#[derive(Debug, Default)]
pub(super) struct Effort {
    need: Need,
    /// The most that has been free in this attempt, and the rounds since then.
    best: Option<u64>,
    fruitless: u64,
    /// What was missing when an attempt last ran out of rounds, if none has succeeded since.
    shortfall: u64,
}

impl Effort {
    pub fn begin(&mut self, need: Need) {
        (self.need, self.best, self.fruitless) = (need, None, 0);
    }

    pub fn was_fruitless(&self) -> bool {
        self.fruitless > 0
    }

    /// Whether another round is needed and worth making.
    pub fn goes_on(&mut self, Room { free, needed, floor }: Room) -> bool {
        self.fruitless = if Some(free) > self.best { 0 } else { self.fruitless + 1 };
        self.best = self.best.max(Some(free));
        let missing = needed.saturating_sub(free);
        if missing == 0 || self.fruitless >= FRUITLESS_ROUNDS {
            self.shortfall = missing;
            return false;
        }
        let rounds = if self.need == Need::Reshape && free < floor {
            FRUITLESS_ROUNDS
        } else if missing <= self.shortfall {
            // The pool has been writing with this little.
            1
        } else {
            // All the rounds are spent before half of the floor is.
            (2 * FRUITLESS_ROUNDS * missing).div_ceil(floor.max(1))
        };
        self.fruitless < rounds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds(effort: &mut Effort, free: impl Fn(u64) -> u64, needed: u64) -> usize {
        effort.begin(effort.need);
        (0..).take_while(|&round| effort.goes_on(Room { free: free(round), needed, floor: 400 })).count()
    }

    #[test]
    fn fruitless_rounds_follow_what_is_at_stake() {
        let effort = &mut Effort::default();
        assert_eq!([400, 410, 450, 600].map(|needed| rounds(effort, |_| 400, needed)), [0, 1, 4, 16]);
        for (need, expected) in [(Need::Write, 1), (Need::Reshape, 16)] {
            assert_eq!(rounds(&mut Effort { need, ..Effort::default() }, |_| 399, 410), expected);
        }
    }

    #[test]
    fn an_attempt_that_failed_is_repeated_only_if_more_is_missing_or_one_has_succeeded() {
        let effort = &mut Effort::default();
        assert_eq!([200, 200, 199, 500, 200].map(|free| rounds(effort, |_| free, 450)), [16, 1, 16, 0, 16]);
    }

    #[test]
    fn a_reshape_gets_all_its_rounds_after_a_write_has_done_without() {
        let effort = &mut Effort::default();
        assert_eq!(rounds(effort, |_| 200, 450), 16);
        effort.need = Need::Reshape;
        assert_eq!(rounds(effort, |_| 200, 450), 16);
    }

    #[test]
    fn rounds_that_win_go_on_until_there_is_enough() {
        assert_eq!(rounds(&mut Effort::default(), |round| 400 + round, 450), 50);
    }
}
