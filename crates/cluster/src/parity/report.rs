//! What the parity manager says about the pool: its space, its part of `status`, and how background work has ended.

use std::collections::BTreeMap;

use holdfast_format::{BLOCK_BYTES, ColumnState, Label, Role, SegmentClass};
use holdfast_pool::members::MemberState;
use holdfast_pool::model::{Pool, checkpoint, host, logging, quorum, repairs};
use holdfast_pool::repair::fixes;
use holdfast_pool::segments::{Entry, FastTier, Placed, Reach};

use crate::api::{DiskState, DiskStatus, Error, Health, PoolId, Result, Status, Waiting, Work};
use crate::protocol::parity::{PathReports, SpaceReport};

const WAYS_OUT: &str = "overwrite or delete what `status` lists as lost, or give it up with `pool give-up`";

/// The most work of each kind that has been outstanding since there was last none.
#[derive(Default)]
pub(super) struct Progress(BTreeMap<&'static str, u64>);

fn live_bytes<'a>(segments: impl IntoIterator<Item = &'a Entry>) -> u64 {
    segments.into_iter().map(|segment| u64::from(segment.live) * BLOCK_BYTES).sum()
}

/// Whether the cleaner cannot empty a segment, or may prove unable to.
fn is_held_up(entry: &Entry) -> bool {
    entry.damaged || entry.health().is_pinned()
}

pub(super) fn space(pool: &Pool, is_halted: bool) -> SpaceReport {
    let (space, freed) = (pool.space(), pool.segments.freed_by_next_commit().collect::<Vec<_>>());
    let (limits, reach) = (space.limits(), space.reach());
    let free = space.blocks_in(&space.free_slabs(reach));
    let later = space.free_slabs_with(reach, |id| Placed::slabs_on(id, freed.iter().copied()));
    let held_up = pool.segments.occupied().filter(|entry| is_held_up(entry));
    SpaceReport {
        limits,
        free,
        free_at_most: space.blocks_in(&space.free_slabs(Reach::LastResort)),
        freeing: space.blocks_in(&later) - free,
        floor: space.kept_free(limits),
        pinned: held_up.map(|entry| space.blocks_of(entry).saturating_sub(entry.live.into())).sum(),
        retries: pool.retries(),
        host: host::room(pool),
        commit_due: pool.is_commit_due(),
        roots_due_at: logging::roots_due_at(pool),
        is_fast_crowded: FastTier::of(space).is_crowded(),
        is_at_ease: pool.members.iter().all(|member| member.is_writable() && !member.speed.is_slow())
            && pool.scrub.next().is_none()
            && !pool.segments.has_repairs_under_way(),
        is_halted,
    }
}

fn host_full(member: &MemberState) -> Error {
    Error::HostFull { disk: member.record.name.clone() }
}

/// `None` while work goes on. Otherwise, whether all that was asked for is done.
pub(super) fn outcome(pool: &Pool) -> Option<Result<()>> {
    if let Some(member) = host::blocks_work(pool) {
        return Some(Err(host_full(member)));
    }
    if repairs::is_busy(pool) {
        return None;
    }
    let unfinished = match pool.members.iter().find(|member| member.record.role == Role::Leaving) {
        Some(member) => format!("{} still holds data", member.title()),
        None if pool.segments.occupied().any(|entry| !pool.victims().has_layout(entry)) => {
            format!("some data is not yet stored as {}", pool.sizing.layout)
        }
        None => return Some(pool.abandoned().map_or(Ok(()), |why| Err(Error::Unavailable(why.to_owned())))),
    };
    let why = if pool.segments.occupied().any(is_held_up) {
        format!("some blocks cannot be read, and wait for their disks to answer; if none will, {WAYS_OUT}")
    } else if pool.members.out_of_service() > 0 {
        "another disk is out of service; bring it back or replace it, or call off a removal with `disk clear`"
            .to_owned()
    } else {
        "too little space is free; delete something or add a disk".to_owned()
    };
    Some(Err(Error::Unavailable(format!("{unfinished}: {why}"))))
}

pub(super) fn status(pool: &Pool, halted: Option<&Error>, paths: &PathReports, progress: &mut Progress) -> Status {
    let members = || pool.members.iter().chain(pool.members.departing());
    let disks: Vec<DiskStatus> = members().map(|member| disk_status(pool, member, paths)).collect();
    let waiting: Vec<Waiting> = pool.members.iter().filter_map(|member| waiting_for(pool, member)).collect();
    let stopped = halted.filter(|why| **why != Error::ReadOnly).map(Error::to_string).or(quorum::check(pool).err());
    let stopped = stopped.or_else(|| host::blocks_clients(pool).map(|member| host_full(member).to_string()));

    let mut problems: Vec<String> = stopped.iter().map(|why| format!("the pool cannot write: {why}")).collect();
    problems.extend(members().zip(&disks).filter_map(|(member, disk)| disk_problem(member, disk)));
    problems.extend(host::blocks_work(pool).map(|member| format!("background work waits: {}", host_full(member))));
    problems.extend(waiting.iter().map(|Waiting { disk, path, bytes }| {
        format!(
            "{} KiB wait for disk `{disk}` at {path}, and are tried again until it answers; if it never will, {WAYS_OUT}",
            bytes >> 10
        )
    }));
    if let exposed @ 1.. = live_bytes(pool.segments.occupied().filter(|entry| is_exposed(pool, entry))) {
        problems.push(format!("{} MiB of data lack their full redundancy", exposed.div_ceil(1 << 20)));
    } else if problems.is_empty() && halted.is_none() && logging::doubts_a_member(pool) {
        problems.push("the latest writes are being verified, on a disk that was away".to_owned());
    } else if problems.is_empty() && halted.is_none() && !are_records_whole(pool) {
        problems.push("the pool's own records are being brought up to date".to_owned());
    }
    Status {
        name: pool.terms.root.name.clone(),
        id: PoolId(pool.id.0),
        layout: pool.sizing.layout.to_string(),
        redundancy: pool.sizing.layout.redundancy(),
        health: match (stopped, problems.is_empty()) {
            (Some(_), _) => Health::Failed,
            (None, false) => Health::Degraded,
            (None, true) => Health::Healthy,
        },
        problems,
        notes: pool
            .members
            .iter()
            .flat_map(|member| notes_on(pool, member, paths))
            .chain(note_on_fast_disks(pool))
            .collect(),
        capacity_bytes: pool.space().limits().capacity * BLOCK_BYTES,
        disks,
        waiting,
        work: if halted.is_none() { work(pool, progress) } else { Vec::new() },
        ..Status::default()
    }
}

/// What is left in the segments that cannot be emptied, where this member is away, fails, or is kept only for them.
fn waiting_for(pool: &Pool, member: &MemberState) -> Option<Waiting> {
    let waits = |entry: &&Entry| {
        let column = entry.column_of(member.id()).map(|index| entry.columns[index]);
        is_held_up(entry) && column.is_some_and(|it| !member.is_online() || member.is_draining() || it.has_failed())
    };
    let bytes = live_bytes(pool.segments.occupied().filter(waits));
    let path = pool.memory().locations.of(member.id());
    (bytes > 0).then(|| Waiting { disk: member.record.name.clone(), path: path.to_owned(), bytes })
}

/// Whether a member has columns to catch up on, or to receive from the disk that it replaces.
fn is_rebuilding(pool: &Pool, member: &MemberState) -> bool {
    let is_predecessor = |it: &&MemberState| it.record.role == Role::Leaving && it.record.name == member.record.name;
    let predecessors: Vec<_> = pool.members.iter().filter(is_predecessor).map(MemberState::id).collect();
    let mut columns = pool.segments.occupied().filter(|entry| !entry.damaged).flat_map(|entry| &entry.columns);
    columns.any(|it| predecessors.contains(&it.member) || (it.member == member.id() && it.state != ColumnState::Good))
}

fn disk_status(pool: &Pool, member: &MemberState, paths: &PathReports) -> DiskStatus {
    let (record, label, path) = (&member.record, member.label, pool.memory().locations.of(member.id()));
    let state = match record.role {
        _ if !member.is_online() => DiskState::Missing,
        _ if record.failed => DiskState::Failed,
        Role::Spare => DiskState::Spare,
        Role::Leaving => DiskState::Leaving,
        Role::Joining { .. } => DiskState::Rebuilding,
        Role::Data if record.is_suspect() => DiskState::Suspect,
        Role::Data if is_rebuilding(pool, member) => DiskState::Rebuilding,
        Role::Data => DiskState::Online,
    };
    let detail = match paths.get(path) {
        Some(report) if !member.is_online() => {
            report.absence.clone().unwrap_or_else(|| "it is being checked".to_owned())
        }
        None if !member.is_online() => "the topology does not list it".to_owned(),
        _ => String::new(),
    };
    DiskStatus {
        name: record.name.clone(),
        path: path.to_owned(),
        state,
        detail,
        spare: record.role == Role::Spare,
        fast: record.fast,
        slow: member.is_online() && member.speed.is_slow(),
        leaving: record.role == Role::Leaving || pool.members.successor_of(member.id()).is_some(),
        listed: record.location.is_none(),
        size_bytes: label.size_bytes(),
        allocated_bytes: member.used_slabs() * label.slab_bytes(),
        retired_bytes: member.retired_slabs() * label.slab_bytes(),
        read_errors: record.errors.read,
        write_errors: record.errors.write,
        checksum_errors: record.errors.checksum,
        repairs: record.errors.repairs,
    }
}

fn disk_problem(member: &MemberState, disk: &DiskStatus) -> Option<String> {
    let DiskStatus { name, detail, .. } = disk;
    let cure = match disk.allocated_bytes {
        0 => format!("`disk remove {name}`"),
        _ => format!("`disk replace {name} PATH`"),
    };
    Some(match disk.state {
        _ if member.is_writable() && member.record.is_suspect() => {
            format!("disk `{name}` has been damaged, and is suspect until the running pool has scrubbed it")
        }
        _ if member.is_writable() => return None,
        _ if matches!(member.record.role, Role::Joining { .. }) => {
            format!("{} is out of service ({detail}); the old disk stays", member.title())
        }
        _ if disk.leaving => format!("disk `{name}` is out of service, and its data is being rebuilt elsewhere"),
        DiskState::Failed => format!("disk `{name}` kept failing and is out; {cure}, or `disk clear {name}`"),
        _ => format!("disk `{name}` is missing ({detail}); bring it back, or {cure}"),
    })
}

fn notes_on(pool: &Pool, member: &MemberState, paths: &PathReports) -> Vec<String> {
    let report = paths.get(pool.memory().locations.of(member.id())).filter(|_| member.is_online());
    let (Some(report), label, mut notes) = (report, member.label, Vec::new()) else { return Vec::new() };
    let (title, sector_bytes) = (member.title(), report.sector_bytes);
    if (Label { size_blocks: report.size_bytes / BLOCK_BYTES, ..label }).slabs() > label.slabs() {
        let more = (report.size_bytes - label.size_bytes()) >> 20;
        notes.push(format!("{title} has grown by {more} MiB, which the pool uses from its next start"));
    }
    if member.speed.is_slow() {
        notes.push(format!(
            "{title} is much slower than the others, so reads, the log and new data avoid it where they can"
        ));
    }
    if u64::from(sector_bytes) > BLOCK_BYTES {
        notes.push(format!(
            "{title} has sectors of {sector_bytes} bytes, so a power cut that tears one can damage flushed data; \
             replace it with a disk whose sectors have {BLOCK_BYTES} bytes at most"
        ));
    }
    notes
}

fn note_on_fast_disks(pool: &Pool) -> Option<String> {
    let tier = FastTier::of(pool.space());
    pool.members.iter().find(|member| member.record.fast && member.serves())?;
    let records = || pool.segments.occupied().filter(|entry| entry.class != SegmentClass::Data);
    let (held, all) = (live_bytes(records().filter(|entry| entry.class == SegmentClass::Fast)), live_bytes(records()));
    let (usable, needed) = (tier.disks(), tier.copies());
    let shortage = match tier.has_room() {
        true => String::new(),
        false if usable < needed => {
            format!("; {needed} are needed and {usable} can be used, so the other disks stand in")
        }
        false => "; they are full, so the other disks take the rest".to_owned(),
    };
    let log = if usable >= needed { "the log, and " } else { "" };
    Some(format!(
        "the fast disks hold {log}{} KiB of the {} KiB of the pool's own records{shortage}",
        held >> 10,
        all >> 10
    ))
}

fn is_exposed(pool: &Pool, entry: &Entry) -> bool {
    entry.damaged
        || usize::from(entry.parity) < pool.sizing.layout.redundancy()
        || entry.columns.iter().any(|column| !Entry::is_sound(column, &pool.members) || column.has_failed())
}

/// Whether the root and the manifest have their full redundancy on the members as they are now.
fn are_records_whole(pool: &Pool) -> bool {
    let mut columns = pool.terms.root.manifest_segments.iter().flat_map(|segment| &segment.columns);
    pool.terms.is_settled(&pool.members) && columns.all(|it| it.state == ColumnState::Good)
}

fn work(pool: &Pool, progress: &mut Progress) -> Vec<Work> {
    let has_fixes =
        |entry: &&Entry| entry.health().may_be_repaired() && !fixes(pool.space(), &pool.segments, entry).is_empty();
    let (repairing, moving) =
        (live_bytes(pool.segments.occupied().filter(has_fixes)), live_bytes(pool.victims().misfits()));
    let is_replacing = pool.members.replacement().is_some();
    let is_rebuilding = pool.members.iter().any(|member| member.is_draining() && !member.is_writable());
    let is_leaving = !checkpoint::emptied_members(pool).is_empty() || !pool.members.departing().is_empty();
    let outstanding = [
        ("rebuild", if is_replacing { 0 } else { repairing } + if is_rebuilding { moving } else { 0 }),
        ("replace", if is_replacing { repairing.max(1) } else { 0 }),
        ("reshape", if is_rebuilding { 0 } else { moving }.max(is_leaving.into())),
        ("verify", live_bytes(pool.segments.occupied().filter(|entry| entry.health().is_unverified()))),
        ("scrub", pool.scrub.next().map_or(0, |next| live_bytes(pool.segments.occupied_from(next)).max(1))),
    ];
    let work = outstanding.into_iter().filter_map(|(kind, left)| {
        let peak = progress.0.entry(kind).or_default();
        *peak = if left == 0 { 0 } else { left.max(*peak) };
        (left > 0).then(|| Work { kind: kind.to_owned(), done_bytes: *peak - left, total_bytes: *peak })
    });
    work.collect()
}
