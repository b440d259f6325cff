//! Tells the disks which of their bytes a client is about to need. It changes nothing, and no read depends on it.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{Address, BLOCK_BYTES, MemberId};

use super::State;
use super::read::runs_of;

/// Fetching this many unwanted rows costs less than another request.
const BRIDGE_ROWS: u32 = 16;

impl State {
    pub(super) fn prefetch(&self, mut addresses: Vec<Address>) {
        addresses.sort_unstable();
        let mut wanted: BTreeMap<MemberId, Vec<Range<u64>>> = BTreeMap::new();
        for (run, rows) in runs_of(&addresses, |&address| address, BRIDGE_ROWS) {
            let Some(segment) = self.segments.get(&run[0].segment()) else { continue };
            let Some(own) = segment.columns.get(run[0].column()) else { continue };
            let sources = if self.is_sound(own) { std::slice::from_ref(own) } else { &segment.columns };
            for (column, seat) in sources.iter().filter_map(|it| Some((it, self.seat(it.member)?))) {
                let start = seat.label.offset(column.slab, rows.start);
                wanted.entry(column.member).or_default().push(start..start + rows.len() as u64 * BLOCK_BYTES);
            }
        }
        for (member, mut ranges) in wanted {
            ranges.sort_unstable_by_key(|range| range.start);
            if let Some(link) = self.seat(member).filter(|seat| !seat.member.failed).and_then(|seat| seat.link.as_ref())
            {
                link.prefetch(ranges);
            }
        }
    }
}
