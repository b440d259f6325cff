//! Tells the disks which of their bytes a client is about to need. It changes nothing, and no read depends on it.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{Address, BLOCK_BYTES, MemberId};
use holdfast_pool::segments::Entry;

use super::Parity;
use super::read::runs_of;

/// Fetching this many unwanted rows costs less than another request.
const BRIDGE_ROWS: u32 = 16;

pub(super) fn prefetch(parity: &Parity, mut addresses: Vec<Address>) {
    addresses.sort_unstable();
    let (pool, mut wanted) = (parity.pool(), BTreeMap::<MemberId, Vec<Range<u64>>>::new());
    for (run, rows) in runs_of(&addresses, |&address| address, BRIDGE_ROWS) {
        let Some(segment) = pool.segments.get(run[0].segment()) else { continue };
        let Some(own) = segment.columns.get(run[0].column()) else { continue };
        let sources = if Entry::is_sound(own, &pool.members) { std::slice::from_ref(own) } else { &segment.columns };
        for column in sources {
            let Some(member) = pool.members.by_id(column.member).filter(|it| it.is_writable()) else { continue };
            let start = member.label.offset(column.slab, rows.start);
            wanted.entry(column.member).or_default().push(start..start + rows.len() as u64 * BLOCK_BYTES);
        }
    }
    for (member, mut ranges) in wanted {
        ranges.sort_unstable_by_key(|range| range.start);
        if let Some(link) = parity.link_of(member) {
            link.prefetch(ranges);
        }
    }
}
