//! What one mount shows: the live file system, and the volume's snapshots under `.snapshots`.
//!
//! The top 16 bits of a node's number say which tree it is in, and the rest is its inode there.

use fuser::INodeNo;

use super::snapshots::{Number, Snapshots};
use crate::layout::inode::Inode;
use crate::{Entry, Error, FileSystem, Ino, Kind, Result, Stat, Time};

/// No listing has this name, so only those who ask for it find it.
pub const SNAPSHOTS: &[u8] = b".snapshots";
const TREE_SHIFT: u32 = 48;
const LISTING: Ino = Ino((u16::MAX as u64) << TREE_SHIFT);
/// As many as fit in the page that the kernel asks for at a time.
const ENTRIES_AT_ONCE: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Live(Ino),
    /// `.snapshots` itself.
    Listing,
    Snapshot(Number, Ino),
}

impl Place {
    pub fn of(node: u64) -> Self {
        match (node >> TREE_SHIFT) as u16 {
            0 => Self::Live(Ino(node)),
            u16::MAX => Self::Listing,
            number => Self::Snapshot(Number(number), Ino(node & ((1 << TREE_SHIFT) - 1))),
        }
    }

    /// Whether it can come, go or change without the kernel's knowing.
    pub fn is_changeable(self) -> bool {
        matches!(self, Self::Listing | Self::Snapshot(_, Ino::ROOT))
    }
}

/// The number of an inode that is in the same tree as `node`.
fn beside(node: INodeNo, ino: Ino) -> Ino {
    Ino(node.0 >> TREE_SHIFT << TREE_SHIFT | ino.0)
}

/// Only the live tree can be changed.
pub fn live(node: INodeNo) -> Result<Ino> {
    if let Place::Live(ino) = Place::of(node.0) { Ok(ino) } else { Err(Error::ReadOnly) }
}

pub struct Trees {
    pub live: FileSystem,
    pub snapshots: Snapshots,
}

impl Trees {
    /// The file system that a node is in, and its inode there.
    pub async fn resolve(&mut self, node: INodeNo) -> Result<(&mut FileSystem, Ino)> {
        match Place::of(node.0) {
            Place::Live(ino) => Ok((&mut self.live, ino)),
            Place::Snapshot(number, ino) => Ok((self.snapshots.get(number).await?, ino)),
            Place::Listing => Err(Error::IsDirectory),
        }
    }

    /// Gives an inode of the tree of `node` the number and the generation that it has in the mount.
    fn shown(&self, node: INodeNo, stat: Stat) -> Result<Stat> {
        let Place::Snapshot(number, _) = Place::of(node.0) else { return Ok(stat) };
        let generation = stat.generation ^ (self.snapshots.identity(number)?.0 >> 64) as u32;
        Ok(Stat { ino: beside(node, stat.ino), generation, ..stat })
    }

    pub async fn stat(&mut self, node: INodeNo) -> Result<Stat> {
        if Place::of(node.0) == Place::Listing {
            // The kernel reads a directory again when its time has changed. One link tells `find` that the count of
            // subdirectories is not known.
            let owner = self.live.stat(Ino::ROOT).await?.owner;
            return Ok(Stat { links: 1, ..Inode::new(LISTING, Kind::Directory, 0o555, owner, Time::now()).stat });
        }
        let (fs, ino) = self.resolve(node).await?;
        let stat = fs.stat_handle(ino).await?;
        self.shown(node, stat)
    }

    async fn parent(&mut self, dir: INodeNo) -> Result<INodeNo> {
        let parent = match Place::of(dir.0) {
            Place::Listing => Ino::ROOT,
            Place::Snapshot(_, Ino::ROOT) => LISTING,
            _ => {
                let (fs, ino) = self.resolve(dir).await?;
                beside(dir, fs.parent(ino).await?)
            }
        };
        Ok(INodeNo(parent.0))
    }

    /// Holds what it finds until [`Self::forget`]. `.` and `..` come only for a file handle.
    pub async fn lookup(&mut self, dir: INodeNo, name: &[u8]) -> Result<Stat> {
        let stat = match (Place::of(dir.0), name) {
            (_, b".") => self.stat(dir).await?,
            (_, b"..") => {
                let parent = self.parent(dir).await?;
                self.stat(parent).await?
            }
            (Place::Listing, _) => {
                let number = self.snapshots.find(name).await?;
                self.stat(INodeNo(u64::from(number.0) << TREE_SHIFT | Ino::ROOT.0)).await?
            }
            (place, _) => {
                let (fs, ino) = self.resolve(dir).await?;
                let (found, is_listing) =
                    (fs.lookup(ino, name).await, (place, name) == (Place::Live(Ino::ROOT), SNAPSHOTS));
                if found == Err(Error::NotFound) && is_listing && self.snapshots.has_any().await? {
                    return self.stat(INodeNo(LISTING.0)).await;
                }
                self.shown(dir, found?)?
            }
        };
        match Place::of(stat.ino.0) {
            Place::Live(ino) => self.live.hold(ino),
            Place::Snapshot(number, _) => self.snapshots.hold(number),
            Place::Listing => {}
        }
        Ok(stat)
    }

    pub async fn forget(&mut self, node: INodeNo, lookups: u64) -> Result<()> {
        match Place::of(node.0) {
            Place::Live(ino) => return self.live.release(ino, lookups).await,
            Place::Snapshot(number, _) => self.snapshots.release(number, lookups),
            Place::Listing => {}
        }
        Ok(())
    }

    /// Some of the entries after a cookie, with `.` and `..` first.
    pub async fn read_dir(&mut self, dir: INodeNo, after: u64) -> Result<Vec<Entry>> {
        let entry =
            |(name, ino): (String, Ino), cookie| Entry { name: name.into(), ino, kind: Kind::Directory, cookie };
        let mut made_up = vec![(".".to_owned(), Ino(dir.0)), ("..".to_owned(), Ino(self.parent(dir).await?.0))];
        let mut stored = Vec::new();
        if Place::of(dir.0) == Place::Listing {
            // A snapshot has no number before it is looked up.
            made_up.extend(self.snapshots.names().await?.into_iter().zip((1..).map(|index| Ino(LISTING.0 + index))));
        } else {
            let (fs, ino) = self.resolve(dir).await?;
            stored = fs.read_dir(ino, after, ENTRIES_AT_ONCE).await?;
        }
        let made_up = made_up.into_iter().zip(1..).filter(|it| it.1 > after).map(|(it, cookie)| entry(it, cookie));
        Ok(made_up.chain(stored.into_iter().map(|it| Entry { ino: beside(dir, it.ino), ..it })).collect())
    }
}
