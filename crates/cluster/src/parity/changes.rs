//! The operator's changes to members and layout: the reading and writing that they need before the model takes them.

use holdfast_format::{BLOCK_BYTES, Label, MemberId, Root};
use holdfast_pool::model::changes::{self, NewDisk, Refusal as Objection};

use super::Parity;
use super::rejoin::scrub_labels;
use crate::api::{Change, DiskSpec, Error, MAX_DISKS, Refusal, Result, check_layout};
use crate::labels::{Found, check_sectors, check_size, format_member, probe};
use crate::protocol::disk::Link;
use crate::protocol::parity::{MemberChange, Verdict};

/// The root remembers where a new disk is, and has only so much room.
const MAX_LOCATION_BYTES: usize = 512;

pub(super) async fn change(parity: &Parity, request: MemberChange) -> Result<Verdict> {
    parity.check_running()?;
    parity.update(|pool| pool.sizing.promised_blocks = request.promised_blocks);
    let made = match (request.change, request.link) {
        (Change::AddDisk { disk, overwrite }, Some(link)) => add(parity, &disk, link, overwrite).await?,
        (Change::ReplaceDisk { disk, overwrite }, Some(link)) => replace(parity, &disk, link, overwrite).await?,
        (Change::RemoveDisk { name }, _) => parity.update(|pool| changes::remove(pool, &name)),
        (Change::ClearDisk { name }, _) => parity.update(|pool| changes::clear(pool, &name)),
        (Change::Convert { layout }, _) => {
            check_layout(layout)?;
            parity.update(|pool| changes::convert(pool, layout))
        }
        (Change::Scrub, _) => {
            scrub_labels(parity).await;
            parity.update(changes::scrub);
            Ok(())
        }
        (other, _) => unreachable!("{other:?} is no change of members"),
    };
    let kind = "disk".to_owned();
    match made {
        Ok(()) => Ok(Verdict::Made),
        Err(Objection::NeedsRoom { missing_blocks }) => Ok(Verdict::NeedsRoom { missing_blocks }),
        Err(Objection::NoSpace { missing_blocks }) => {
            Err(Error::NoSpace { missing_bytes: missing_blocks * BLOCK_BYTES })
        }
        Err(Objection::NoSuchDisk(name)) => Err(Error::NotFound { kind, name }),
        Err(Objection::NameTaken(name)) => Err(Error::Exists { kind, name }),
        Err(Objection::TooManyDisks) => Err(Error::Invalid(format!("a pool has at most {MAX_DISKS} disks"))),
        Err(Objection::Conflict(message)) => Err(Error::refused(Refusal::Conflict, message)),
    }
}

/// The outer error is the disk's, and the inner one the model's.
async fn add(parity: &Parity, disk: &DiskSpec, link: Link, overwrite: bool) -> Result<Result<(), Objection>> {
    if let Err(objection) = changes::check_add(&parity.pool(), &disk.name) {
        return Ok(Err(objection));
    }
    let label = vet(parity, disk, &link, overwrite).await?;
    let new = format(parity, disk, link, label).await?;
    parity.update(|pool| changes::add(pool, &new, disk.spare));
    Ok(Ok(()))
}

async fn replace(parity: &Parity, disk: &DiskSpec, link: Link, overwrite: bool) -> Result<Result<(), Objection>> {
    let label = vet(parity, disk, &link, overwrite).await?;
    let succession = match parity.update(|pool| changes::check_replace(pool, &disk.name, label)) {
        Ok(succession) => succession,
        Err(objection) => return Ok(Err(objection)),
    };
    let new = NewDisk { is_fast: succession.is_fast, ..format(parity, disk, link, label).await? };
    parity.update(|pool| changes::replace(pool, &new, succession));
    Ok(Ok(()))
}

/// Checks, without writing, that a disk may join. Yields its label.
async fn vet(parity: &Parity, disk: &DiskSpec, link: &Link, overwrite: bool) -> Result<Label> {
    disk.check()?;
    if disk.location.len() > MAX_LOCATION_BYTES {
        return Err(Error::Invalid(format!("a disk's path has at most {MAX_LOCATION_BYTES} bytes")));
    }
    check_size(&parity.env.options, disk, link.size_bytes)?;
    check_sectors(disk, link, overwrite)?;
    let found = probe(link, &[]).await;
    let id = parity.update(|pool| {
        loop {
            let id = MemberId(pool.nonce() as u32);
            if pool.members.by_id(id).is_none() {
                return id;
            }
        }
    });
    let pool = parity.pool();
    let ours = match &found {
        Found::Member(copies) if copies.label.pool == pool.id => Some(copies),
        _ => None,
    };
    let member = ours.and_then(|copies| pool.members.by_id(copies.label.member));
    let member = member.or_else(|| pool.members.iter().find(|member| member.link() == Some(link.id)));
    if let Some(member) = member.filter(|it| !overwrite || it.record.name != disk.name || it.is_online()) {
        let message = format!("{} is already the pool's disk `{}`", disk.location, member.record.name);
        return Err(Error::refused(Refusal::Conflict, message));
    }
    let is_past = |root: &Root| pool.terms.root.covers(MemberId::default(), root);
    let is_ours_to_reuse = ours.is_some_and(|copies| copies.newest().is_none_or(is_past));
    if !matches!(found, Found::Blank) && !is_ours_to_reuse && !overwrite {
        return Err(Error::refused(Refusal::Foreign, format!("{}: {found}; `--force` overwrites it", disk.location)));
    }
    let label = Label { member: id, size_blocks: link.size_bytes / BLOCK_BYTES, ..pool.members[0].label };
    if label.slabs() == 0 {
        let message =
            format!("{} is too small for one of this pool's slabs of {} bytes", disk.location, label.slab_bytes());
        return Err(Error::refused(Refusal::BadDisk, message));
    }
    Ok(label)
}

async fn format<'a>(parity: &Parity, disk: &'a DiskSpec, link: Link, label: Label) -> Result<NewDisk<'a>> {
    let stamp = parity.pool().terms.root.stamp;
    format_member(disk, &link, label, stamp).await?;
    let new = NewDisk {
        name: &disk.name,
        path: &disk.location,
        label,
        link: link.id,
        is_sparse: link.traits.can_allocate,
        is_fast: disk.fast,
    };
    parity.links.borrow_mut().insert(link.id, link);
    Ok(new)
}
