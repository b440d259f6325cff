//! An inode: fixed fields, then the root of its tree.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::node::Node;
use crate::error::intact;
use crate::{Error, Ino, Kind, MAX_FILE_BYTES, Owner, Result, Stat, Time};

pub const INODES_PER_BLOCK: u64 = 15;
const INODE_BYTES: usize = 272;
/// The room for the root's records.
pub const ROOT_BYTES: usize = 190;
pub const MODE_BITS: u16 = 0o7777;
pub const SET_GROUP: u16 = 0o2000;

/// Where a slot lies in a block of the inode table. A free slot is all zeros.
pub fn slot_bytes(slot: usize) -> Range<usize> {
    slot * INODE_BYTES..(slot + 1) * INODE_BYTES
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inode {
    pub stat: Stat,
    /// The directory that holds a directory. For other kinds it means nothing.
    pub parent: Ino,
    /// A truncation has yet to free the blocks past the end, and they may hold old data.
    pub trimming: bool,
    pub root: Node,
}

impl Inode {
    pub fn new(ino: Ino, kind: Kind, mode: u16, owner: Owner, now: Time) -> Self {
        let stat = Stat {
            ino,
            generation: 0,
            kind,
            mode: mode & MODE_BITS,
            links: if kind == Kind::Directory { 2 } else { 1 },
            owner,
            device: 0,
            size: 0,
            blocks: 0,
            accessed: now,
            modified: now,
            changed: now,
        };
        Self { stat, parent: Ino::ROOT, trimming: false, root: Node::default() }
    }

    pub fn ino(&self) -> Ino {
        self.stat.ino
    }

    pub fn is_dir(&self) -> bool {
        self.stat.kind == Kind::Directory
    }

    /// Whether a crash now would leave it with something to free.
    pub fn is_orphan(&self) -> bool {
        self.stat.links == 0 || self.trimming
    }

    /// Records a change of its contents.
    pub fn touch(&mut self, now: Time) {
        (self.stat.modified, self.stat.changed) = (now, now);
    }

    pub fn encode(&self, mut slot: &mut [u8]) {
        let stat = &self.stat;
        slot.put_u8(stat.kind as u8);
        slot.put_u8(self.trimming.into());
        slot.put_u16_le(stat.mode);
        // The generation lies in a field that the inode's kind has no use for.
        let (device, parent) = match self.is_dir() {
            true => (stat.generation, self.parent.0),
            false => (stat.device, u64::from(stat.generation) << 32),
        };
        for field in [stat.links, stat.owner.uid, stat.owner.gid, device] {
            slot.put_u32_le(field);
        }
        for field in [stat.size, stat.blocks, parent] {
            slot.put_u64_le(field);
        }
        for time in [stat.accessed, stat.modified, stat.changed] {
            slot.put_i64_le(time.seconds);
            slot.put_u32_le(time.nanos);
        }
        slot.put_u8(self.root.level);
        slot.put_u8(self.root.body().len() as u8);
        slot.put_slice(self.root.body());
        slot.fill(0);
    }

    pub fn decode(ino: Ino, mut slot: &[u8]) -> Result<Self> {
        let kind = Kind::decode(slot.get_u8()).ok_or_else(|| Error::Damaged(format!("{ino} is free or malformed")))?;
        let (flags, mode) = (slot.get_u8(), slot.get_u16_le());
        let [links, uid, gid, device] = [(); 4].map(|()| slot.get_u32_le());
        let [size, blocks, parent] = [(); 3].map(|()| slot.get_u64_le());
        let times = [(); 3].map(|()| Time { seconds: slot.get_i64_le(), nanos: slot.get_u32_le() });
        let (level, length) = (slot.get_u8(), usize::from(slot.get_u8()));
        intact!(
            flags <= u8::from(kind == Kind::File)
                && mode <= MODE_BITS
                && size.max(blocks) <= MAX_FILE_BYTES
                && times.iter().all(|time| time.nanos < 1_000_000_000)
                && length <= ROOT_BYTES,
            "{ino} holds impossible values"
        );
        let [accessed, modified, changed] = times;
        let owner = Owner { uid, gid };
        let (generation, device, parent) =
            if kind == Kind::Directory { (device, 0, Ino(parent)) } else { ((parent >> 32) as u32, device, Ino::ROOT) };
        Ok(Self {
            stat: Stat { ino, generation, kind, mode, links, owner, device, size, blocks, accessed, modified, changed },
            parent,
            trimming: flags == 1,
            root: Node::parse(level, &slot[..length], ino)?,
        })
    }
}
