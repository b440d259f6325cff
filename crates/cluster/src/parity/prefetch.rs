//! Tells the disks which of their bytes a client is about to need. It changes nothing, and no read depends on it.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{Address, BLOCK_BYTES, Column, MemberId};
use holdfast_pool::segments::Entry;
use holdfast_raid::{STRIPE_ROWS, Shape};

use super::Parity;
use super::hedge::{TURN_ROWS, can_do_without, usual_column};
use super::read::runs_of;

/// Fetching this many unwanted rows costs less than another request.
const BRIDGE_ROWS: u32 = 16;
/// A hard disk passes over a stripe of parity, or two, in any case.
const BRIDGE_ROWS_ROTATING: u32 = 2 * STRIPE_ROWS + BRIDGE_ROWS;

pub(super) fn prefetch(parity: &Parity, mut addresses: Vec<Address>) {
    addresses.sort_unstable();
    let (pool, mut wanted) = (parity.pool(), BTreeMap::<MemberId, Vec<Range<u64>>>::new());
    let bridge = if parity.env.has_rotating_disk() { BRIDGE_ROWS_ROTATING } else { BRIDGE_ROWS };
    let is_mirror = |address: &Address| pool.segments.get(address.segment()).is_some_and(|it| Shape::of(it).data == 1);
    let turns = addresses.chunk_by(|a, b| a.row() / TURN_ROWS == b.row() / TURN_ROWS || !is_mirror(a));
    for (run, rows) in turns.flat_map(|turn| runs_of(turn, |&address| address, bridge)) {
        let Some(segment) = pool.segments.get(run[0].segment()) else { continue };
        let Some(own) = usual_column(&pool, segment, run[0]) else { continue };
        let is_slow = pool.members.by_id(own.member).is_some_and(|member| member.speed.is_slow());
        let is_source = |column: &&Column| match column.member == own.member {
            _ if !Entry::is_sound(&own, &pool.members) => true,
            is_own if is_slow && can_do_without(&pool, segment, own.member) => !is_own,
            is_own => is_own,
        };
        for column in segment.columns.iter().filter(is_source) {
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
