//! Creates a pool, and prepares a disk to be a member. Nothing is written until every check has passed.

use bytes::Bytes;
use futures_util::future::try_join_all;
use holdfast_device::{Mode, Op, OpenError};
use holdfast_format::{
    BLOCK_BYTES, Label, Layout, Lsn, Member, MemberId, OwnerStamp, PastTerm, PoolId, Role, Root, Term,
};

use super::probe::Found;
use super::survey::Sighting;
use crate::disk::{DiskError, Link, Shelf};
use crate::env::Env;
use crate::{DiskSpec, Error, MAX_DISKS, Options, Refusal, Result, check_name};

const MIN_DISK_BYTES: u64 = 16 << 20;
/// Slabs are made larger until a new pool has no more than this many, which keeps the manifest small.
const MOST_SLABS: u64 = 1 << 16;

pub(crate) fn check_layout(layout: Layout) -> Result<()> {
    match layout {
        Layout::Mirror { copies: ..2 | 5.. } => Err(Error::Invalid("a mirror has 2 to 4 copies".to_owned())),
        _ => Ok(()),
    }
}

pub(crate) fn check_size(options: &Options, disk: &DiskSpec, size_bytes: u64) -> Result<()> {
    let least = options.tuning.min_disk_bytes.unwrap_or(MIN_DISK_BYTES).max(2 << 20);
    if size_bytes >= least {
        return Ok(());
    }
    let message = format!(
        "disk `{}` at {} has {size_bytes} bytes, and a disk needs {} MiB",
        disk.name,
        disk.location,
        least >> 20
    );
    Err(Error::refused(Refusal::BadDisk, message))
}

pub(crate) fn bad_disk(disk: &DiskSpec, why: &OpenError) -> Error {
    let reason = if *why == OpenError::Busy { Refusal::OpenElsewhere } else { Refusal::BadDisk };
    let hint =
        if *why == OpenError::Absent && disk.size.is_none() { "; give a size to create it as a file" } else { "" };
    Error::refused(reason, format!("disk `{}` at {}: {why}{hint}", disk.name, disk.location))
}

pub(crate) fn new_member(disk: &DiskSpec, label: Label, role: Role) -> Member {
    Member {
        id: label.member,
        name: disk.name.clone(),
        location: None,
        former_paths: Vec::new(),
        size_blocks: label.size_blocks,
        role,
        voter: false,
        terms: Default::default(),
        synced_commit: 0,
        distrusted: false,
        failed: false,
        healing: false,
        errors: Default::default(),
    }
}

fn write_failed(disk: &DiskSpec, error: DiskError) -> Error {
    match error {
        DiskError::Full => Error::HostFull { disk: disk.name.clone() },
        _ => bad_disk(disk, &OpenError::Failed("it fails writes".to_owned())),
    }
}

/// Writes the labels, and zeros over the roots and the log, so that a full host cannot refuse those later.
pub(crate) async fn format_member(disk: &DiskSpec, link: &Link, label: Label, stamp: OwnerStamp) -> Result<()> {
    let [head, tail] = [0, label.root_offsets()[1]];
    let zeros = |length: u64| Bytes::from(vec![0; length as usize]);
    let (copy, stamp) = (Bytes::from(label.encode()), Bytes::from(stamp.encode(label.pool)));
    let steps = [
        (head, vec![copy.clone(), stamp, zeros(Label::LOG_OFFSET + label.log_bytes() - 2 * BLOCK_BYTES)]),
        (tail, vec![zeros(label.label_offsets()[1] - tail), copy]),
    ];
    for (offset, buffers) in steps {
        link.submit(Op::Write { offset, buffers, durable: true, uncached: false })
            .await
            .result
            .map_err(|it| write_failed(disk, it))?;
    }
    Ok(())
}

fn check_options(options: &Options) -> Result<()> {
    check_name("pool", &options.name)?;
    check_layout(options.layout)?;
    for (index, disk) in options.disks.iter().enumerate() {
        check_name("disk", &disk.name)?;
        if options.disks[..index].iter().any(|other| other.name == disk.name || other.location == disk.location) {
            return Err(Error::Invalid(format!("disk `{}` at {} is listed twice", disk.name, disk.location)));
        }
    }
    let (layout, serving) = (options.layout, options.disks.iter().filter(|disk| !disk.spare).count());
    if serving < layout.min_disks() || options.disks.len() > MAX_DISKS {
        let least = layout.min_disks();
        return Err(Error::Invalid(format!(
            "{layout} needs {least} to {MAX_DISKS} disks besides spares, and has {serving}"
        )));
    }
    Ok(())
}

/// The slab and log sizes for disks of these sizes, in blocks.
fn geometry(layout: Layout, mut sizes: Vec<u64>) -> (u32, u32) {
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let (typical, smallest, total) = (sizes[layout.redundancy()], sizes[sizes.len() - 1], sizes.iter().sum::<u64>());
    let mut slab = 1 << (typical / 192).min(smallest / 8).clamp(8, 1024).ilog2();
    while total / slab > MOST_SLABS && smallest / slab >= 4 && slab < u64::from(Label::MAX_SLAB_BLOCKS) {
        slab *= 2;
    }
    (slab as u32, (smallest / 64).clamp(16, Label::MAX_LOG_BLOCKS.into()) as u32)
}

pub(super) async fn create(env: &Env, shelf: &Shelf, sightings: &[Sighting]) -> Result<()> {
    let options = &env.options;
    check_options(options)?;
    let mut occupied = Vec::new();
    for Sighting { bay, seen } in sightings {
        let disk = &bay.spec;
        match (seen, disk.size) {
            (Err(OpenError::Absent), Some(size)) => check_size(options, disk, size)?,
            (Err(why), _) => return Err(bad_disk(disk, why)),
            (Ok((_, found @ Found::Unreadable)), _) => {
                return Err(bad_disk(disk, &OpenError::Failed(found.to_string())));
            }
            (Ok((_, found)), _) if !matches!(found, Found::Blank) && !options.force => {
                occupied.push(format!("disk `{}` at {}: {found}", disk.name, disk.location));
            }
            (Ok((link, _)), _) => check_size(options, disk, link.size_bytes)?,
        }
    }
    if !occupied.is_empty() {
        let message =
            format!("{}. Nothing was changed; `up --force` overwrites that with a new pool", occupied.join("; "));
        return Err(Error::refused(Refusal::Foreign, message));
    }
    let mut created = Vec::new();
    let result = async {
        for Sighting { bay, .. } in sightings.iter().filter(|it| it.seen.is_err()) {
            shelf.close(bay.id, env.options.io_timeout).await;
            created.push(shelf.add(bay.spec.clone(), Mode::Create { size: bay.spec.size.unwrap_or(0) }).await);
        }
        write_pool(env, shelf).await
    };
    let result = result.await;
    for bay in created.iter().filter(|_| result.is_err()) {
        shelf.close(bay.id, env.options.io_timeout).await;
        shelf.provider.discard(&bay.spec.location);
    }
    result
}

async fn write_pool(env: &Env, shelf: &Shelf) -> Result<()> {
    let options = &env.options;
    let link = |disk: &DiskSpec| {
        let bay = shelf.at(&disk.location);
        let why = bay.as_ref().and_then(|bay| bay.absence()).unwrap_or(OpenError::Absent);
        bay.and_then(|bay| bay.link()).ok_or_else(|| bad_disk(disk, &why))
    };
    let links = options.disks.iter().map(link).collect::<Result<Vec<Link>>>()?;
    let (slab_blocks, log_blocks) =
        geometry(options.layout, links.iter().map(|link| link.size_bytes / BLOCK_BYTES).collect());
    let (pool, term, first_id) = (PoolId(env.nonce()), Term(env.nonce()), env.nonce() as u32);
    let label = |(link, index): (&Link, u32)| {
        let member = MemberId(first_id.wrapping_add(index));
        Label { pool, member, size_blocks: link.size_bytes / BLOCK_BYTES, slab_blocks, log_blocks }
    };
    let labels: Vec<Label> = links.iter().zip(0..).map(label).collect();
    let disks = || options.disks.iter().zip(&links).zip(labels.iter().copied());
    let role = |disk: &DiskSpec| if disk.spare { Role::Spare } else { Role::Data };
    let root = Root {
        name: options.name.clone(),
        layout: options.layout,
        generation: 0,
        commit: 0,
        anchor: term,
        history: vec![PastTerm { term, last_commit: 0 }],
        departed: Vec::new(),
        stamp: OwnerStamp::default(),
        members: disks().map(|((disk, _), label)| new_member(disk, label, role(disk))).collect(),
        lsn: Lsn(0),
        log_id: 0,
        change_token: 0,
        manifest: None,
        carriers: Vec::new(),
    };
    try_join_all(disks().map(|((disk, link), label)| format_member(disk, link, label, root.stamp))).await?;
    let root = Bytes::from(root.encode(pool));
    for ((disk, link), label) in disks() {
        link.write_durably(label.root_offsets()[0], root.clone()).await.map_err(|it| write_failed(disk, it))?;
    }
    env.event(format!("created pool `{}`", options.name));
    Ok(())
}
