//! The operator's changes to members and layout. Each is checked first, and takes effect with the next commit.

use holdfast_format::{Label, Layout, MemberId, Role, checksum};
use holdfast_raid::placement;

use super::{Action, Pool, Severity, faults, suspicion};
use crate::members::{LinkId, MemberState, Presence, new_record};
use crate::segments::{LongSegments, Reach};

pub const MAX_DISKS: usize = 64;
/// Disks that may be members beyond that, while they are drained.
const MOST_LEAVING: usize = 4;
const FORMER_PATHS: usize = 4;

/// Why a change was not made.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    NoSuchDisk(String),
    NameTaken(String),
    TooManyDisks,
    /// Other work is under way, or the layout does not allow it.
    Conflict(String),
    NoSpace {
        missing_blocks: u64,
    },
    /// The data fits, but too few slabs are free to start moving it. Clean, and ask again.
    NeedsRoom {
        missing_blocks: u64,
    },
}

/// A disk that has been formatted to join the pool.
#[derive(Debug, Clone)]
pub struct NewDisk<'a> {
    pub name: &'a str,
    pub path: &'a str,
    pub label: Label,
    pub link: LinkId,
    pub is_sparse: bool,
    pub is_fast: bool,
}

/// How a new disk is to take another's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Succession {
    source: MemberId,
    role: Role,
    /// The new disk is of the old one's kind.
    pub is_fast: bool,
}

pub fn check_add(pool: &Pool, name: &str) -> Result<(), Refusal> {
    if pool.members.named(name).is_some() {
        return Err(Refusal::NameTaken(name.to_owned()));
    }
    if pool.members.len() >= MAX_DISKS { Err(Refusal::TooManyDisks) } else { Ok(()) }
}

pub fn add(pool: &mut Pool, disk: &NewDisk, is_spare: bool) {
    join(pool, disk, if is_spare { Role::Spare } else { Role::Data }, Vec::new());
    changed(pool, format!("disk `{}` was added", disk.name));
}

pub fn check_replace(pool: &mut Pool, name: &str, label: Label) -> Result<Succession, Refusal> {
    let index = named(pool, name)?;
    seal_long_segments(pool);
    let (source, space) = (&pool.members[index], pool.space());
    if pool.members.replacement().is_some() {
        return Err(Refusal::Conflict("another replacement is under way; wait for it to end".to_owned()));
    }
    if source.record.role == Role::Leaving || pool.members.len() >= MAX_DISKS + MOST_LEAVING {
        return Err(Refusal::Conflict(format!("disk `{name}` or others are still being drained; wait for that")));
    }
    let (is_fast, holds_data) = (source.record.fast, source.record.role == Role::Data && !source.record.fast);
    if holds_data && label.slabs() < source.usable_slabs() {
        let (mut slabs, mut free) = (space.nominal_slabs(), space.free_slabs(Reach::Degraded));
        let uncopied = LongSegments::measure(&pool.segments, &pool.sizing, Some((source.label, label))).uncopied_slabs;
        (slabs[index], free[index]) = (label.slabs(), label.slabs().saturating_sub(source.used_slabs() - uncopied));
        check_fit(pool, pool.sizing.layout, &slabs, &free)?;
    }
    let is_copied = holds_data && source.is_writable();
    let role = if is_copied { Role::Joining { source: source.id() } } else { source.record.role };
    Ok(Succession { source: source.id(), role, is_fast })
}

pub fn replace(pool: &mut Pool, disk: &NewDisk, Succession { source, role, .. }: Succession) {
    let mut former_paths = vec![checksum(pool.memory.locations.of(source).as_bytes())];
    if let Some(MemberState { record, .. }) = pool.members.by_id_mut(source) {
        former_paths.extend(record.former_paths.iter().take(FORMER_PATHS - 1));
        (record.healing, record.role) =
            (false, if matches!(role, Role::Joining { .. }) { Role::Data } else { Role::Leaving });
    }
    join(pool, disk, role, former_paths);
    changed(pool, format!("replacing disk `{}` with {}", disk.name, disk.path));
}

pub fn remove(pool: &mut Pool, name: &str) -> Result<(), Refusal> {
    let index = named(pool, name)?;
    if pool.members[index].record.role == Role::Data && !pool.members[index].record.fast {
        check_can_reshape(pool, pool.sizing.layout, Some(index))?;
        seal_long_segments(pool);
        let (mut slabs, mut free) = (pool.space().nominal_slabs(), pool.space().free_slabs(Reach::Writable));
        (slabs[index], free[index]) = (0, 0);
        check_fit(pool, pool.sizing.layout, &slabs, &free)?;
    }
    let record = &mut pool.members[index].record;
    (record.role, record.healing) = (Role::Leaving, false);
    changed(pool, format!("draining disk `{name}`"));
    Ok(())
}

/// Trusts a disk again, and calls off its removal.
pub fn clear(pool: &mut Pool, name: &str) -> Result<(), Refusal> {
    let index = named(pool, name)?;
    if pool.members[index].record.failed {
        suspicion::member_restored(pool, pool.members[index].id());
    }
    let member = &mut pool.members[index];
    (member.record.failed, member.record.errors, member.health) = Default::default();
    if member.record.role == Role::Leaving && !member.record.healing {
        member.record.role = Role::Data;
    }
    member.slabs.restore_retired();
    pool.memory.unwritable.retain(|extent| extent.member != member.record.id);
    changed(pool, format!("the errors of disk `{name}` were cleared"));
    Ok(())
}

pub fn convert(pool: &mut Pool, layout: Layout) -> Result<(), Refusal> {
    let old = pool.sizing.layout;
    if layout == old {
        changed(pool, format!("the layout stays {layout}"));
        return Ok(());
    }
    check_can_reshape(pool, layout, None)?;
    seal_long_segments(pool);
    check_fit(pool, layout, &pool.space().nominal_slabs(), &pool.space().free_slabs(Reach::Writable))?;
    pool.sizing.layout = layout;
    changed(pool, format!("converting from {old} to {layout}"));
    Ok(())
}

pub fn scrub(pool: &mut Pool) {
    pool.scrub.start();
    changed(pool, "a scrub started".to_owned());
}

fn changed(pool: &mut Pool, text: String) {
    pool.report(Severity::Info, text);
    pool.segments.seal_all(&mut pool.members);
    pool.measure_long_segments();
    pool.outbox.abandoned = None;
    pool.act(Action::HandOver);
    faults::retry(pool);
}

fn join(pool: &mut Pool, disk: &NewDisk, role: Role, former_paths: Vec<holdfast_format::Checksum>) {
    let mut member = MemberState::new(new_record(disk.name, disk.label, role), disk.label, Presence::Online(disk.link));
    (member.record.location, member.record.former_paths) = (Some(disk.path.to_owned()), former_paths);
    (member.is_sparse, member.record.fast) = (disk.is_sparse, disk.is_fast);
    pool.memory.locations.joined(member.id(), disk.path);
    pool.members.push(member);
}

fn named(pool: &Pool, name: &str) -> Result<usize, Refusal> {
    pool.members.named(name).ok_or_else(|| Refusal::NoSuchDisk(name.to_owned()))
}

/// An open segment may be larger than the whole pool is about to be. Sealed, it loses its tail and can be cleaned.
fn seal_long_segments(pool: &mut Pool) {
    pool.segments.seal_if(&mut pool.members, |entry| entry.taken_slabs() > 1);
    pool.measure_long_segments();
}

/// Whether the data fits in `slabs`, and `free` slabs are enough for the cleaner to start moving it.
fn check_fit(pool: &Pool, layout: Layout, slabs: &[u64], free: &[u64]) -> Result<(), Refusal> {
    let limits = pool.space().limits_of(layout, slabs);
    if let missing_blocks @ 1.. = pool.sizing.promised_blocks.max(1).saturating_sub(limits.capacity) {
        return Err(Refusal::NoSpace { missing_blocks });
    }
    let free = placement::capacity(layout, free) * u64::from(pool.sizing.slab_rows);
    match pool.space().floor(limits).saturating_sub(free) {
        0 => Ok(()),
        missing_blocks => Err(Refusal::NeedsRoom { missing_blocks }),
    }
}

/// A change that moves data starts only when it can give that data its full redundancy.
fn check_can_reshape(pool: &Pool, layout: Layout, without: Option<usize>) -> Result<(), Refusal> {
    let others = pool.members.iter().enumerate().filter(|&(index, _)| Some(index) != without);
    let staying: Vec<&MemberState> = others.map(|(_, member)| member).filter(|member| member.takes_data()).collect();
    let (disks, least) = (staying.len(), layout.min_disks());
    let conflict = if pool.members.replacement().is_some() {
        "a replacement is under way; wait for it to end".to_owned()
    } else if let Some(member) = staying.iter().find(|member| !member.is_writable()) {
        format!("disk `{}` is out of service; bring it back, or `disk replace` it first", member.record.name)
    } else if disks < least {
        format!("{layout} needs {least} disks and would have {disks}; `disk add` one first")
    } else {
        return Ok(());
    };
    Err(Refusal::Conflict(conflict))
}
