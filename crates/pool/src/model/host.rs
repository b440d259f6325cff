//! The reserve that sparse members keep on their host, so that a full host leaves a way out.
//!
//! Each has a *floor*, which is enough to delete and to clean. On top of that lie the *claims* of those who are about to
//! write. A write is admitted only if the reserve covers it, so an acknowledged write always finds room.

use holdfast_format::{MemberId, Role};
use holdfast_raid::placement;

use super::{Action, Pool, faults};
use crate::members::MemberState;

/// The rows that the checkpoints of a deletion take: a base, and more for a large map.
const BASE_ROWS: u64 = 1024;
const MOST_MAP_ROWS: u64 = 16_384;
/// With less than this beyond the floor, clients count as unable to write.
const LEAST_USEFUL_BLOCKS: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claimant {
    Clients,
    /// Background work that moves data.
    Cleaner,
}

/// In blocks of data.
#[derive(Debug, Clone, Copy, Default)]
pub struct Claims {
    clients: u64,
    cleaner: u64,
    /// The member whose host has last refused to fill the reserve.
    refused: Option<MemberId>,
    /// The member whose host keeps background work waiting.
    awaited: Option<MemberId>,
}

/// What the reserve covers, in blocks of data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct HostRoom {
    /// Beyond the floor. It is negative if the floor is not whole.
    pub spare: i64,
    pub floor: u64,
    /// The host has refused to cover the claims.
    pub is_short: bool,
}

impl HostRoom {
    pub const UNLIMITED: Self = Self { spare: i64::MAX / 2, floor: 0, is_short: false };

    /// What frees space may dip into the floor, or a full file system could not delete.
    pub fn covers(self, blocks: u64, frees: bool) -> bool {
        blocks as i64 <= self.spare + if frees { self.floor as i64 * 3 / 4 } else { 0 }
    }
}

/// What clients keep claimed while they are quiet.
pub fn idle_claim(batch_blocks: u64) -> u64 {
    batch_blocks.min(LEAST_USEFUL_BLOCKS)
}

fn keeps_reserve(member: &MemberState) -> bool {
    let is_written = member.serves() || matches!(member.record.role, Role::Joining { .. });
    member.is_sparse && member.is_writable() && is_written
}

/// The members whose reserve could still grow. The others have all their free space set aside.
fn growing(pool: &Pool) -> impl Iterator<Item = &MemberState> {
    pool.members.iter().filter(|it| keeps_reserve(it) && it.slabs.next_to_reserve(it.label.slabs(), 1).is_some())
}

/// Turns blocks of data into rows of a member and back, allowing for summaries and the map.
#[derive(Clone, Copy)]
struct Width(u64);

impl Width {
    fn of(pool: &Pool) -> Self {
        let disks = pool.members.iter().filter(|it| it.takes_data() && it.is_writable() && it.has_room()).count();
        Self(placement::widest(pool.sizing.layout, disks) as u64)
    }

    fn rows(self, blocks: u64) -> u64 {
        (blocks * 8).div_ceil(self.0 * 7)
    }

    fn blocks(self, rows: i64) -> i64 {
        (rows * self.0 as i64 * 7).div_euclid(8)
    }
}

/// The cleaner has to move a segment's live blocks before that frees anything, so the floor holds a slab, or the
/// live blocks of the fullest segment.
pub fn floor_rows(pool: &Pool) -> u64 {
    let (sizing, width) = (&pool.sizing, Width::of(pool));
    let (used, slab) = (width.rows(sizing.used_blocks), u64::from(sizing.slab_rows));
    // In a mirror, each block of the manifest takes a whole row.
    let manifest = width.rows(4 * sizing.manifest_blocks).max(2 * sizing.manifest_blocks);
    let records = BASE_ROWS.min(2 * slab * pool.space().column_slabs()) + manifest;
    used.min(slab.max(width.rows(sizing.long.most_live))) + records + (used / 128).min(MOST_MAP_ROWS)
}

/// The rows that each member is to keep.
pub fn wanted_rows(pool: &Pool) -> u64 {
    let Claims { clients, cleaner, awaited, .. } = pool.claims;
    let background = if awaited.is_some() { pool.space().limits().batch } else { cleaner };
    floor_rows(pool) + Width::of(pool).rows(clients + background)
}

/// The rows that the poorest member keeps, unless none could keep more.
pub fn level(pool: &Pool) -> Option<u64> {
    growing(pool).map(|member| member.slabs.reserved_rows()).min()
}

/// The members that keep fewer rows than this, each with how many fewer.
pub fn below(pool: &Pool, rows: u64) -> Vec<(MemberId, u64)> {
    let missing = growing(pool).map(|member| (member.id(), rows.saturating_sub(member.slabs.reserved_rows())));
    missing.filter(|&(_, missing)| missing > 0).collect()
}

pub fn shrink_reserves(pool: &mut Pool, rows: u64) {
    for member in pool.members.iter_mut() {
        let rows = if keeps_reserve(member) { rows } else { 0 };
        member.slabs.shrink_reserve(rows);
    }
}

/// What is left for clients.
pub fn room(pool: &Pool) -> HostRoom {
    let Some(level) = level(pool) else { return HostRoom::UNLIMITED };
    let (floor, width) = (floor_rows(pool) as i64, Width::of(pool));
    let spare = width.blocks(level as i64 - floor) - pool.claims.cleaner as i64;
    HostRoom { spare, floor: width.blocks(floor) as u64, is_short: pool.claims.refused.is_some() }
}

pub fn claim(pool: &mut Pool, claimant: Claimant, blocks: u64) {
    match claimant {
        Claimant::Clients => pool.claims.clients = blocks,
        Claimant::Cleaner => pool.claims.cleaner = blocks,
    }
}

/// The reserves have been filled, or as far as the host of this member allows.
pub fn filled(pool: &mut Pool, refused: Option<MemberId>) {
    pool.claims.refused = refused;
    if refused.is_none() && pool.claims.awaited.take().is_some() {
        faults::retry(pool);
    }
}

/// Background work has found no room under a member. It gives up its claim, and is woken when there is room.
pub fn keep_waiting(pool: &mut Pool, member: MemberId) {
    pool.claims.cleaner = 0;
    if pool.claims.awaited.replace(member).is_none() {
        pool.act(Action::Wake);
    }
}

pub fn refused(pool: &Pool) -> Option<&MemberState> {
    pool.members.by_id(pool.claims.refused?)
}

/// The member whose host keeps clients from writing.
pub fn blocks_clients(pool: &Pool) -> Option<&MemberState> {
    refused(pool).filter(|_| !room(pool).covers(idle_claim(pool.space().limits().batch), false))
}

/// The member whose host keeps background work waiting.
pub fn blocks_work(pool: &Pool) -> Option<&MemberState> {
    pool.members.by_id(pool.claims.awaited?)
}
