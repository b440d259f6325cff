//! The values that operations take and yield.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The longest name, in bytes.
pub const MAX_NAME_BYTES: usize = 255;
/// The longest target of a symbolic link.
pub const MAX_TARGET_BYTES: usize = 4095;
/// The largest value of an extended attribute.
pub const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
/// The largest file.
pub const MAX_FILE_BYTES: u64 = 1 << 60;

/// An inode's number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
}

impl std::fmt::Display for Ino {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// What an inode is. The values are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File = 1,
    Directory = 2,
    Symlink = 3,
    Fifo = 4,
    Socket = 5,
    CharDevice = 6,
    BlockDevice = 7,
}

impl Kind {
    pub(crate) fn decode(byte: u8) -> Option<Self> {
        use Kind::*;
        [File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice].into_iter().find(|&kind| kind as u8 == byte)
    }
}

/// A moment, counted from the Unix epoch. `nanos` is below one second and always counts forward.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    /// The host's clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

/// Who owns an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// What `stat` tells of an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stat {
    pub ino: Ino,
    /// Tells it from the inodes that had its number before.
    pub generation: u32,
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    pub links: u32,
    pub owner: Owner,
    /// The device number of a device file.
    pub device: u32,
    /// The length of a file or of a link's target. For a directory, the number of its entries.
    pub size: u64,
    /// The 4 KiB blocks that it holds, index included.
    pub blocks: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
}

/// What to create.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum New<'a> {
    File,
    Directory,
    Symlink(&'a [u8]),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

/// The mode that is asked for a new inode. The mask applies unless the directory has a default ACL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NewMode {
    pub mode: u16,
    pub umask: u16,
}

impl From<u16> for NewMode {
    fn from(mode: u16) -> Self {
        Self { mode, umask: 0 }
    }
}

/// Changes to an inode, made together. `None` leaves a field as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct SetStat {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

/// What a rename does when the new name is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    /// Swaps the two names, which must both exist.
    Exchange,
}

/// What setting an extended attribute expects to find.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    Any,
    Absent,
    Present,
}

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Lists the entries after this one, whatever has been added or removed since. Between 2^60 and 2^61.
    pub cookie: u64,
}

/// What `statfs` tells. Blocks are of 4 KiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    pub blocks: u64,
    pub free_blocks: u64,
    /// The free blocks, less the few that are kept for punching holes.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}
