//! Checks that a disk can be a member, and writes its labels.

use bytes::Bytes;
use holdfast_device::OpenError;
use holdfast_format::{BLOCK_BYTES, Label, OwnerStamp};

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
    let zeros = |length: u64| Bytes::from(vec![0; length as usize]);
    let (copy, stamp) = (Bytes::from(label.encode()), Bytes::from(stamp.encode(label.pool)));
    let steps = [
        (head, vec![copy.clone(), stamp, zeros(Label::LOG_OFFSET + label.log_bytes() - 2 * BLOCK_BYTES)]),
        (tail, vec![zeros(label.label_offsets()[1] - tail), copy]),
    ];
    for (offset, buffers) in steps {
        link.write_durably(offset, buffers).await.map_err(|it| write_failed(disk, it))?;
    }
    Ok(())
}

/// Puts an owner stamp on a member, and restores its labels.
pub(crate) async fn stamp_member(link: &Link, copies: &Copies, stamp: OwnerStamp) -> Result<(), DiskError> {
    link.write_durably(Label::STAMP_OFFSET, vec![stamp.encode(copies.label.pool).into()]).await?;
    // The last label first: while the first is whole, it says where the last one is.
    for copy in (0..2).rev().filter(|&copy| !copies.whole_labels[copy]) {
        link.write_durably(copies.label.label_offsets()[copy], vec![copies.label.encode().into()]).await?;
    }
    Ok(())
}
