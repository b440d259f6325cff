//! Checks that a disk can be a member, and writes its labels.

use bytes::Bytes;
use holdfast_device::OpenError;
use holdfast_format::{BLOCK_BYTES, Label, OwnerStamp, ROOT_BYTES, Root, StampBlock};

use super::Copies;
use crate::api::{DiskSpec, Error, Options, Refusal, Result};
use crate::protocol::disk::{DiskError, Link};

const MIN_DISK_BYTES: u64 = 16 << 20;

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

/// A power cut could tear the neighbours of a block that is being written, which the format takes to be safe.
pub(crate) fn check_sectors(disk: &DiskSpec, link: &Link, is_forced: bool) -> Result<()> {
    let sector_bytes = link.traits.sector_bytes;
    if u64::from(sector_bytes) <= BLOCK_BYTES || is_forced {
        return Ok(());
    }
    let message = format!(
        "disk `{}` at {} has sectors of {sector_bytes} bytes, and with more than {BLOCK_BYTES} a power cut can damage \
         flushed data; use another disk, or `--force` if this one never tears a sector",
        disk.name, disk.location
    );
    Err(Error::refused(Refusal::BadDisk, message))
}

pub(crate) fn bad_disk(disk: &DiskSpec, why: &OpenError) -> Error {
    let reason = if *why == OpenError::Busy { Refusal::OpenElsewhere } else { Refusal::BadDisk };
    let hint =
        if *why == OpenError::Absent && disk.size.is_none() { "; give a size to create it as a file" } else { "" };
    Error::refused(reason, format!("disk `{}` at {}: {why}{hint}", disk.name, disk.location))
}

pub(crate) fn write_failed(disk: &DiskSpec, error: DiskError) -> Error {
    match error {
        DiskError::Full => Error::HostFull { disk: disk.name.clone() },
        _ => bad_disk(disk, &OpenError::Failed("it fails writes".to_owned())),
    }
}

/// Writes the labels, and zeros over the roots and the log, so that a full host cannot refuse those later.
pub(crate) async fn format_member(disk: &DiskSpec, link: &Link, label: Label, stamp: OwnerStamp) -> Result<()> {
    let [head, tail] = [0, label.root_offsets()[1]];
    let (copy, stamp) = (Bytes::from(label.encode()), StampBlock { stamp, damaged_at: None }.encode(label.pool).into());
    let steps = [
        (head, vec![copy.clone(), stamp, zeros(ROOT_BYTES - BLOCK_BYTES), copy.clone(), zeros(label.log_bytes())]),
        (tail, vec![zeros(label.label_offsets()[1] - tail), copy]),
    ];
    for (offset, buffers) in steps {
        link.write_durably(offset, buffers).await.map_err(|it| write_failed(disk, it))?;
    }
    Ok(())
}

fn zeros(length: u64) -> Bytes {
    vec![0; length as usize].into()
}

/// Puts the stamp of the pool's newest `root` on a member, and restores its labels.
pub(crate) async fn stamp_member(link: &Link, copies: &Copies, root: &Root) -> Result<(), DiskError> {
    let block = StampBlock { stamp: root.stamp, damaged_at: copies.is_damaged.then_some(root.generation) };
    link.write_durably(Label::STAMP_OFFSET, vec![block.encode(copies.label.pool).into()]).await?;
    // The last label before the first: while the first is whole, it says where the last one is.
    let ([first, last], [is_first_whole, is_last_whole]) = (copies.label.label_offsets(), copies.whole_labels);
    for (offset, is_whole) in
        [(last, is_last_whole), (first, is_first_whole), (Label::SPARE_OFFSET, copies.has_spare_label)]
    {
        if !is_whole {
            link.write_durably(offset, vec![copies.label.encode().into()]).await?;
        }
    }
    Ok(())
}

/// Zeroes what is not a whole root in the roots' places. With the stamp and labels, that leaves no sign of another use.
pub(crate) async fn erase_other_use(link: &Link, copies: &Copies) -> Result<(), DiskError> {
    let [head, tail] = copies.label.root_offsets();
    for (place, root) in [head..Label::SPARE_OFFSET, tail..tail + ROOT_BYTES].into_iter().zip(&copies.roots) {
        let start = place.start + root.as_ref().map_or(0, |root| root.encode(copies.label.pool).len() as u64);
        if start < place.end {
            link.write_durably(start, vec![zeros(place.end - start)]).await?;
        }
    }
    Ok(())
}
