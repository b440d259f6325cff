//! Finds out what a disk holds, without writing to it.

use std::fmt;

use futures_util::future::{join, join_all};
use holdfast_format::{BLOCK, BLOCK_BYTES, DecodeError, Label, OwnerStamp, ROOT_BYTES, Root, StampBlock, Version};

use super::{Part, other_use};
use crate::protocol::disk::Link;

/// A disk is blank if this much at each end is zeros. File systems, partition tables and RAID labels lie there.
const BLANK_BYTES: u64 = 1 << 20;

pub(crate) enum Found {
    Member(Box<Copies>),
    /// It has a member's label, but something else has been put on it since.
    Reused(&'static str, Box<Copies>),
    Blank,
    /// It holds something else, named here.
    Foreign(&'static str),
    Newer(Version),
    Unreadable,
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(copies) => match copies.newest() {
                Some(root) => write!(f, "it belongs to another pool, `{}`", root.name),
                None => write!(f, "it belongs to another pool"),
            },
            Self::Reused(what, _) => write!(f, "it has been put to another use, and holds {what}"),
            Self::Blank => write!(f, "it is blank"),
            Self::Foreign(what) => write!(f, "it holds {what}"),
            Self::Newer(version) => {
                write!(f, "it has format version {version}, which is newer than this program knows")
            }
            Self::Unreadable => write!(f, "it cannot be read"),
        }
    }
}

/// A member's label, and the state of the two copies of its label and of its root.
pub(crate) struct Copies {
    pub label: Label,
    pub whole_labels: [bool; 2],
    pub has_spare_label: bool,
    /// Another copy of its label names a different member, so one of them was written to the wrong disk.
    pub has_rival_label: bool,
    pub stamp: Option<OwnerStamp>,
    pub roots: [Result<Root, DecodeError>; 2],
    /// Reading a copy of the root gave an error, so that copy may be whole and newer than any other.
    has_unread_root: bool,
    /// A copy of its label or its root is damaged, or was so lately that no root says so yet, or it has had another use.
    pub is_damaged: bool,
    pub other_use: Option<&'static str>,
}

impl Copies {
    pub async fn read(link: &Link, label: Label) -> Self {
        let ([first, last], [head, tail], room) = (label.label_offsets(), label.root_offsets(), ROOT_BYTES as usize);
        let places = [(first, BLOCK), (last, BLOCK), (head, room), (tail, room), (Label::STAMP_OFFSET, BLOCK)];
        let read =
            join_all(places.map(async |(offset, length)| link.read(offset, length).await.unwrap_or_default())).await;
        let encoded = label.encode();
        let whole_labels = [read[0] == encoded, read[1] == encoded];
        let roots = [&read[2], &read[3]].map(|bytes| Root::decode(bytes, label.pool));
        let stamped = StampBlock::decode(&read[4], label.pool).ok();
        let damaged_at = stamped.as_ref().and_then(|block| block.damaged_at);
        let is_unrecorded = damaged_at.is_some_and(|then| roots.iter().flatten().all(|root| root.generation <= then));
        let parts: Vec<Part> = places.iter().zip(&read).map(|(&(offset, _), bytes)| Part { offset, bytes }).collect();
        let other_use = other_use(&parts, link.size_bytes);
        let has_broken_copy = whole_labels.contains(&false) || roots.iter().any(Result::is_err);
        let spare = &read[2][read[2].len().saturating_sub(BLOCK)..];
        let is_rival = |bytes: &[u8]| Label::decode(bytes).is_ok_and(|other| other.member != label.member);
        Self {
            label,
            stamp: stamped.map(|block| block.stamp),
            whole_labels,
            has_spare_label: read[2].ends_with(&encoded),
            has_rival_label: is_rival(&read[1]) || is_rival(spare),
            has_unread_root: read[2].is_empty() || read[3].is_empty(),
            is_damaged: has_broken_copy || is_unrecorded || other_use.is_some(),
            other_use,
            roots,
        }
    }

    pub fn newest(&self) -> Option<&Root> {
        self.roots.iter().flatten().max_by_key(|root| root.generation)
    }

    fn is_newest(&self, copy: usize) -> bool {
        self.roots[copy].as_ref().ok() == self.newest()
    }

    /// The copy of the root that can be overwritten without losing the newest.
    pub fn first_to_write(&self) -> usize {
        usize::from(!self.is_newest(1))
    }

    /// How many of the four copies are damaged or out of date.
    pub fn flaws(&self) -> u64 {
        let roots = (0..2).map(|copy| self.roots[copy].is_ok() && self.is_newest(copy));
        roots.chain(self.whole_labels).filter(|is_whole| !is_whole).count() as u64
    }

    /// Moves the far end out to a new size, unless the only newest root is there. The labels are then due a rewrite.
    pub fn grow(&mut self, size_blocks: u64) {
        if size_blocks > self.label.size_blocks && self.is_newest(0) {
            self.label.size_blocks = size_blocks;
            (self.whole_labels, self.has_spare_label, self.roots[1]) = ([false; 2], false, Err(DecodeError::Absent));
        }
    }
}

async fn read_label(link: &Link, offset: u64) -> Result<Label, DecodeError> {
    Label::decode(&link.read(offset, BLOCK).await.map_err(|_| DecodeError::Damaged)?)
}

/// The first label decides. Failing that, the last: where one of the `known` members has it, or at the disk's end.
/// Failing that, the spare.
pub(crate) async fn probe(link: &Link, known: &[Label]) -> Found {
    let end = link.size_bytes / BLOCK_BYTES * BLOCK_BYTES;
    let mut label = read_label(link, 0).await;
    let ends = known.iter().map(|label| (label.size_bytes(), Some(label.pool))).chain([(end, None)]);
    for (size, pool) in ends.filter(|&(size, _)| size > 0) {
        if matches!(label, Ok(_) | Err(DecodeError::Newer(_))) {
            break;
        }
        label = read_label(link, size - BLOCK_BYTES).await;
        if label.is_ok_and(|label| label.size_bytes() != size || pool.is_some_and(|pool| pool != label.pool)) {
            label = Err(DecodeError::Damaged);
        }
    }
    if !matches!(label, Ok(_) | Err(DecodeError::Newer(_))) {
        label = read_label(link, Label::SPARE_OFFSET).await;
    }
    match label {
        Ok(label) => {
            let copies = Copies::read(link, label).await;
            let newer = copies.roots.iter().find_map(|root| match root {
                Err(DecodeError::Newer(version)) => Some(Found::Newer(*version)),
                _ => None,
            });
            // Taken for a member with no root, it would be overwritten with what the others hold, however old.
            let is_unknown = (copies.has_unread_root && copies.newest().is_none()) || link.ending().is_some();
            newer.unwrap_or(match copies.other_use {
                _ if is_unknown => Found::Unreadable,
                Some(what) => Found::Reused(what, Box::new(copies)),
                None => Found::Member(Box::new(copies)),
            })
        }
        Err(DecodeError::Newer(version)) => Found::Newer(version),
        Err(_) => sniff(link, end).await,
    }
}

async fn sniff(link: &Link, end: u64) -> Found {
    let length = BLANK_BYTES.min(end);
    if length == 0 {
        return if link.size_bytes == 0 { Found::Blank } else { Found::Foreign("other data") };
    }
    let (Ok(head), Ok(tail)) = join(link.read(0, length as usize), link.read(end - length, length as usize)).await
    else {
        return Found::Unreadable;
    };
    if head.iter().chain(&tail).fold(0, |any, byte| any | byte) == 0 {
        return Found::Blank;
    }
    let parts = [Part { offset: 0, bytes: &head }, Part { offset: end - length, bytes: &tail }];
    Found::Foreign(match other_use(&parts, link.size_bytes) {
        Some(what) => what,
        None if head[510..].starts_with(b"\x55\xaa") => "a partition table or a boot sector",
        None if head.starts_with(b"HFlb") => "a damaged label of a pool",
        None => "other data",
    })
}
