//! Notices reads that follow one another, and says how far to read ahead of them.

use std::collections::VecDeque;
use std::ops::Range;

use holdfast_format::ViewId;

const STREAMS: usize = 16;
/// Two reads in a row may be one that the client has split.
const LEAST_READS: u64 = 3;
/// The window is a multiple of what the stream has read, within these bounds.
const SHORTEST_WINDOW: u64 = 32;
const LONGEST_WINDOW: u64 = 8192;
/// Each step may cost every arm a seek to each place where some of its blocks lie, so hard disks take longer steps.
const LONGEST_WINDOW_ROTATING: u64 = 65_536;
/// Requests that are sent together may arrive out of order, by this many blocks at most.
const MOST_SLACK: u64 = 1024;

struct Stream {
    view: ViewId,
    next: u64,
    reads: u64,
    blocks: u64,
    /// Where the blocks that have been asked for end.
    horizon: u64,
}

impl Stream {
    fn leads_to(&self, view: ViewId, block: u64) -> bool {
        let slack = if self.reads < LEAST_READS { 1 } else { (self.blocks / 2).min(MOST_SLACK) };
        self.next.abs_diff(block) <= slack && self.view == view
    }
}

/// The most recent first.
#[derive(Default)]
pub(super) struct Streams(VecDeque<Stream>);

impl Streams {
    /// Takes note of a read that goes to the disks, and yields the blocks to read ahead, if any are due.
    pub fn follow(&mut self, view: ViewId, read: &Range<u64>, rotates: bool) -> Option<Range<u64>> {
        let known = self.0.iter().position(|it| it.leads_to(view, read.start)).and_then(|index| self.0.remove(index));
        let mut stream = known.unwrap_or(Stream { view, next: read.start, reads: 0, blocks: 0, horizon: 0 });
        stream.reads += u64::from(read.end > stream.next);
        stream.blocks += read.end.saturating_sub(stream.next.max(read.start));
        stream.next = stream.next.max(read.end);

        let (growth, longest, steps) = if rotates { (4, LONGEST_WINDOW_ROTATING, 2) } else { (2, LONGEST_WINDOW, 4) };
        let window = (growth * stream.blocks).clamp(SHORTEST_WINDOW, longest);
        let ahead = stream.horizon.max(stream.next)..stream.next + window;
        // Long steps let scattered blocks that are neighbours on a disk be fetched together.
        let is_due = stream.reads >= LEAST_READS && ahead.start + window / steps <= ahead.end;
        if is_due {
            stream.horizon = ahead.end;
        }
        self.0.truncate(STREAMS - 1);
        self.0.push_front(stream);
        is_due.then_some(ahead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ahead_of(starts: impl IntoIterator<Item = u64>, length: u64) -> Vec<Range<u64>> {
        let mut streams = Streams::default();
        starts.into_iter().filter_map(|start| streams.follow(ViewId(1), &(start..start + length), false)).collect()
    }

    #[test]
    fn a_stream_is_read_ahead_of_once_and_without_gaps() {
        for length in [1, 256] {
            let ahead = ahead_of((0..5000).map(|index| index * length), length);
            assert_eq!(ahead[0].start, 3 * length);
            assert!(ahead.windows(2).all(|pair| pair[0].end == pair[1].start), "{ahead:?}");
            assert!((5000 * length + 1..=5000 * length + LONGEST_WINDOW).contains(&ahead[ahead.len() - 1].end));
        }
    }

    #[test]
    fn streams_may_be_interleaved_or_slightly_out_of_order() {
        assert_eq!(ahead_of([0, 900, 8, 908, 16, 916], 8), [24..72, 924..972]);
        assert_eq!(ahead_of([0, 8, 16, 32, 24, 40], 8), [24..72, 72..104, 104..128]);
    }

    #[test]
    fn scattered_repeated_and_split_reads_are_not_read_ahead_of() {
        assert_eq!(ahead_of((0..1000).map(|index| index * 7919 % 100_003), 1), []);
        assert_eq!(ahead_of([5; 100], 1), []);
        assert_eq!(ahead_of([0, 32, 5000, 5032, 900, 932], 32), []);
    }
}
