//! Keeps a read from waiting for a slow disk: it picks among a mirror's copies, and reconstructs what is late.
//!
//! Nothing here finds or repairs damage. A block that it does not get is left to [`super::read`], which tries everything.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::pin::pin;
use std::rc::Weak;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use holdfast_device::Op;
use holdfast_format::{Address, BLOCK, Column, ColumnState, MemberId, Segment, SegmentId};
use holdfast_pool::health::Access;
use holdfast_pool::model::{Pool, slowness};
use holdfast_pool::repair::{Proof, solve_cell};
use holdfast_pool::segments::Entry;
use holdfast_raid::Shape;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::Parity;
use super::read::{Sources, WINDOW_BLOCKS, note_unreadable, nth_block, patience_for, read_cells};
use crate::protocol::disk::{DiskError, Link, Outcome};

/// A read is late when it has taken this long, and so many times what is typical of the other disks.
const LATE_AFTER: Duration = Duration::from_millis(20);
const LATE_AFTER_ROTATING: Duration = Duration::from_millis(100);
const LATE_FACTOR: u32 = 4;
/// One read in so many may be hedged, and so many in a burst.
const READS_PER_HEDGE: u32 = 32;
const BURST: u32 = 64;
/// A mirror's copies take turns for this many rows each, so that a long read keeps them all streaming.
pub(super) const TURN_ROWS: u32 = 4096;
/// A read up to this long goes to another copy if its own has so many more reads outstanding.
const SHORT_ROWS: usize = 32;
const LOAD_MARGIN: u32 = 2;

pub(super) type Found = SmallVec<[Option<Bytes>; 1]>;

pub(super) struct Hedging {
    /// For the tasks that see overtaken reads to their end.
    parity: Weak<Parity>,
    /// Each read adds one, and a hedge takes [`READS_PER_HEDGE`].
    budget: Cell<u32>,
    /// The reads that each member has been sent from here, and that have not been taken in.
    outstanding: RefCell<FxHashMap<MemberId, u32>>,
}

impl Hedging {
    pub fn new(parity: Weak<Parity>) -> Self {
        Self { parity, budget: Cell::new(BURST * READS_PER_HEDGE), outstanding: RefCell::default() }
    }

    fn load(&self, member: MemberId) -> u32 {
        self.outstanding.borrow().get(&member).copied().unwrap_or(0)
    }

    fn spend(&self) -> bool {
        self.budget.get().checked_sub(READS_PER_HEDGE).map(|left| self.budget.set(left)).is_some()
    }
}

fn is_prompt(pool: &Pool, column: &Column) -> bool {
    column.state == ColumnState::Good
        && pool.members.by_id(column.member).is_some_and(|member| member.is_writable() && !member.speed.is_slow())
}

/// The column in which a block is read unless that is busy. In a mirror it need not be the one that its address names.
pub(super) fn usual_column(pool: &Pool, segment: &Segment, address: Address) -> Option<Column> {
    let own = *segment.columns.get(address.column())?;
    if Shape::of(segment).data > 1 {
        return Some(own);
    }
    let (count, turn) = (segment.columns.len(), address.column() + (address.row() / TURN_ROWS) as usize);
    (turn..turn + count).map(|index| segment.columns[index % count]).find(|it| is_prompt(pool, it)).or(Some(own))
}

/// Whether the other columns can stand in for this one, without a slow disk among them.
pub(super) fn can_do_without(pool: &Pool, entry: &Entry, member: MemberId) -> bool {
    let others = || entry.columns.iter().filter(|column| column.member != member);
    let is_slow = |column: &Column| pool.members.by_id(column.member).is_some_and(|it| it.speed.is_slow());
    others().filter(|column| is_prompt(pool, column)).count() >= Shape::of(entry).data && !others().any(is_slow)
}

/// Some rows of one column, on their way from its disk.
pub(super) struct Sent<F> {
    source: Source,
    answer: F,
}

struct Source {
    segment: SegmentId,
    column: Column,
    link: Link,
    top: u32,
}

impl Source {
    fn take_in(&self, parity: &Parity, outcome: Outcome) -> Option<Bytes> {
        let member = self.column.member;
        parity.hedging.outstanding.borrow_mut().entry(member).and_modify(|count| *count -= 1);
        let result = parity.take_in(member, &self.link, Some(Access::Read), Some(self.segment), outcome);
        // Asking again would cost a second time-out.
        if result == Err(DiskError::TimedOut) {
            note_unreadable(parity, self.segment, self.column, DiskError::TimedOut);
        }
        result.ok()
    }
}

/// How a run of blocks is being read.
pub(super) enum Reading<F> {
    Sent(Sent<F>),
    /// From the other columns, since this member is slow.
    Around(MemberId),
}

/// Starts reading the rows of a run, whose first block is at `address`. `None` if its column is no source.
pub(super) fn start(parity: &Parity, address: Address, rows: Range<u32>) -> Option<Reading<impl Answer + use<>>> {
    let (pool, hedging) = (parity.pool(), &parity.hedging);
    let entry = pool.segments.get(address.segment())?;
    let mut column = usual_column(&pool, entry, address)?;
    if Shape::of(entry).data == 1 && rows.len() <= SHORT_ROWS {
        let idlest = entry.columns.iter().filter(|it| is_prompt(&pool, it)).min_by_key(|it| hedging.load(it.member));
        let is_better = |it: &&Column| hedging.load(it.member) + LOAD_MARGIN <= hedging.load(column.member);
        column = idlest.filter(is_better).copied().unwrap_or(column);
    }
    let patience = patience_for(&pool, entry, column)?;
    let is_avoided = pool.members.by_id(column.member)?.speed.is_slow() && can_do_without(&pool, entry, column.member);
    // One read at a time still goes to a slow disk, and shows when it has recovered.
    if is_avoided && hedging.load(column.member) > 0 {
        return Some(Reading::Around(column.member));
    }
    let (link, offset) = parity.locate(column, rows.start)?;
    hedging.budget.update(|budget| (budget + 1).min(BURST * READS_PER_HEDGE));
    *hedging.outstanding.borrow_mut().entry(column.member).or_default() += 1;
    let answer = link.submit(Op::Read { offset, length: rows.len() * BLOCK, uncached: false }, patience);
    let sent = Sent { source: Source { segment: entry.id, column, link, top: rows.start }, answer };
    if is_avoided {
        drop(see_through(parity, sent));
        return Some(Reading::Around(column.member));
    }
    Some(Reading::Sent(sent))
}

pub(super) trait Answer: Future<Output = Outcome> + Unpin + 'static {}

impl<F: Future<Output = Outcome> + Unpin + 'static> Answer for F {}

/// Leaves a read to a task of its own, so that its time and any error count although nobody waits for it.
fn see_through(parity: &Parity, Sent { source, answer }: Sent<impl Answer>) -> oneshot::Receiver<Bytes> {
    let (sender, receiver) = oneshot::channel();
    if let Some(owned) = parity.hedging.parity.upgrade() {
        parity.scope.spawn(async move {
            let outcome = answer.await;
            // Whoever would have read the row again, and had its column moved, has gone on.
            if sender.is_closed() && outcome.result == Err(DiskError::Io) {
                note_unreadable(&owned, source.segment, source.column, DiskError::Io);
            }
            if let Some(bytes) = source.take_in(&owned, outcome) {
                let _ = sender.send(bytes);
            }
        });
    }
    receiver
}

fn proven(wants: &[(Address, Proof)], bytes: Option<Bytes>, top: u32) -> Found {
    let block = |(address, proof): &(Address, Proof)| {
        Some(nth_block(bytes.as_ref()?, (address.row() - top) as usize)).filter(|block| proof.holds(block))
    };
    wants.iter().map(block).collect()
}

/// The blocks of a run whose reading `began` then, as far as they have been got.
pub(super) async fn finish(
    parity: &Parity,
    wants: &[(Address, Proof)],
    reading: Reading<impl Answer>,
    began: Instant,
) -> Found {
    let mut sent = match reading {
        Reading::Sent(sent) => sent,
        Reading::Around(member) => return Box::pin(read_around(parity, wants, member)).await,
    };
    let outcome = match timeout_at(began + LATE_AFTER, &mut sent.answer).await {
        Ok(outcome) => outcome,
        Err(_) => return Box::pin(hedge(parity, wants, sent, began)).await,
    };
    proven(wants, sent.source.take_in(parity, outcome), sent.source.top)
}

async fn hedge(parity: &Parity, wants: &[(Address, Proof)], sent: Sent<impl Answer>, began: Instant) -> Found {
    let Source { segment, column: Column { member, .. }, top, .. } = sent.source;
    let least = if sent.source.link.traits.rotates { LATE_AFTER_ROTATING } else { LATE_AFTER };
    let mut answer = see_through(parity, sent);
    // The others may fall behind too while it waits.
    let late_at = || {
        let peers = slowness::typical_of_peers(&parity.pool(), member, Access::Read);
        began + least.max(peers.unwrap_or_default() * LATE_FACTOR)
    };
    while late_at() > Instant::now() {
        if let Ok(bytes) = timeout_at(late_at(), &mut answer).await {
            return proven(wants, bytes.ok(), top);
        }
    }
    let has_others = |pool: &Pool| pool.segments.get(segment).is_some_and(|entry| can_do_without(pool, entry, member));
    if has_others(&parity.pool()) && parity.hedging.spend() {
        match select(&mut answer, pin!(read_around(parity, wants, member))).await {
            Either::Left((bytes, _)) => return proven(wants, bytes.ok(), top),
            Either::Right((found, _)) if found.iter().all(Option::is_some) => return found,
            Either::Right(_) => {}
        }
    }
    proven(wants, answer.await.ok(), top)
}

/// Works out blocks of one segment, in order of row, without a member.
async fn read_around(parity: &Parity, wants: &[(Address, Proof)], member: MemberId) -> Found {
    let segment = parity.pool().segments.get(wants[0].0.segment()).map(|entry| Segment::clone(entry));
    let Some(segment) = segment else { return wants.iter().map(|_| None).collect() };
    let (shape, mut found) = (Shape::of(&segment), Found::new());
    for wants in wants.chunks(WINDOW_BLOCKS / shape.width()) {
        let rows: Vec<u32> = wants.iter().map(|want| want.0.row()).collect();
        let columns =
            read_cells(parity, &segment, &rows, Sources { without: Some(member), ..Sources::default() }).await;
        found.extend(wants.iter().enumerate().map(|(at, &(address, proof))| {
            let want = shape.cell(address.row(), address.column()).filter(|&cell| cell < shape.data)?;
            let cells: SmallVec<[_; 16]> =
                (0..shape.width()).map(|cell| columns[shape.column(address.row(), cell)][at].as_deref().ok()).collect();
            match cells[want].filter(|own| proof.holds(own)) {
                Some(own) => Some(Bytes::copy_from_slice(own)),
                None => solve_cell(shape, &cells, want, proof).map(Bytes::from),
            }
        }));
    }
    parity.env.stats().hedged_blocks += found.iter().flatten().count() as u64;
    found
}
