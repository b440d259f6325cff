//! How far a scrub has got.
//!
//! It goes through the segments in order of id, and moves on only when one has been checked. A disk that was away is
//! checked when it returns, from the segment at which it left.

use std::collections::BTreeMap;

use holdfast_format::{MemberId, ScrubTimes, SegmentId};

/// Tells a check that began before the scrub last went back from one that began after.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ScrubRound(u64);

#[derive(Debug, Clone, Default)]
pub struct Scrub {
    next: Option<SegmentId>,
    round: ScrubRound,
    /// For each member that is away, the first segment that was checked without it.
    missed: BTreeMap<MemberId, SegmentId>,
    times: ScrubTimes,
    /// One has ended since the times were brought up to date, with or without every disk.
    ending: Option<bool>,
}

impl Scrub {
    /// Goes on from the place that the manifest records.
    pub fn resume(next: Option<SegmentId>, missed: Vec<(MemberId, SegmentId)>, times: ScrubTimes) -> Self {
        Self { next, missed: missed.into_iter().collect(), times, ..Self::default() }
    }

    /// The times, if the clock now says this many seconds since 1970.
    pub fn times(&self, now: u64) -> ScrubTimes {
        ScrubTimes {
            ended: self.times.ended.filter(|_| self.ending.is_none()).or(Some(now)),
            finished: if self.ending == Some(true) { Some(now) } else { self.times.finished },
        }
    }

    /// Fixes the times for a manifest.
    pub fn stamp(&mut self, now: u64) -> ScrubTimes {
        (self.times, self.ending) = (self.times(now), None);
        self.times
    }

    /// The members that have yet to be checked, each from a segment on.
    pub fn missed(&self) -> impl Iterator<Item = (MemberId, SegmentId)> {
        self.missed.iter().map(|(&member, &first)| (member, first))
    }

    /// The first segment that is still to be checked, while a scrub is under way.
    pub fn next(&self) -> Option<SegmentId> {
        self.next
    }

    pub fn round(&self) -> ScrubRound {
        self.round
    }

    pub fn start(&mut self) {
        self.go_back_to(SegmentId(0));
    }

    fn go_back_to(&mut self, first: SegmentId) {
        self.next = Some(self.next.map_or(first, |next| next.min(first)));
        self.round.0 += 1;
    }

    /// A segment has been checked, without the members in `absent`.
    pub fn checked(&mut self, segment: SegmentId, round: ScrubRound, absent: impl IntoIterator<Item = MemberId>) {
        for member in absent {
            let first = self.missed.entry(member).or_insert(segment);
            *first = segment.min(*first);
        }
        if round == self.round {
            self.next = self.next.map(|next| next.max(SegmentId(segment.0 + 1)));
        }
    }

    pub fn member_returned(&mut self, member: MemberId) {
        if let Some(first) = self.missed.remove(&member) {
            self.go_back_to(first);
        }
    }

    /// There are no more segments. Yields the members that were away for some of them.
    pub fn finish(&mut self) -> Vec<MemberId> {
        (self.next, self.ending) = (None, self.ending.max(Some(self.missed.is_empty())));
        self.missed.keys().copied().collect()
    }
}
