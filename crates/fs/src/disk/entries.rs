//! The names in a directory. An entry keeps its key for life, which is what makes listing stable.

use super::Disk;
use crate::error::intact;
use crate::layout::inode::Inode;
use crate::layout::record::{ENTRIES, Key, SLOTS, decode_entry, encode_entry, entry_keys, validate_name};
use crate::{Entry, Error, Result};

impl Disk {
    /// The entry with this name, or else a key that one could take.
    async fn probe(&mut self, dir: &Inode, name: &[u8]) -> Result<Result<Entry, Option<Key>>> {
        validate_name(name)?;
        let keys = entry_keys(name, self.superblock.seed);
        let mut free = keys.start;
        for (key, value) in self.scan(dir, keys.clone(), SLOTS as usize).await? {
            let entry = decode_entry(key, &value, dir.ino())?;
            if entry.name == name {
                return Ok(Ok(entry));
            }
            if key == free {
                free = free.plus(1);
            }
        }
        Ok(Err(keys.contains(&free).then_some(free)))
    }

    pub async fn entry(&mut self, dir: &Inode, name: &[u8]) -> Result<Option<Entry>> {
        Ok(self.probe(dir, name).await?.ok())
    }

    /// The inode that a name leads to.
    pub async fn child(&mut self, dir: &Inode, name: &[u8]) -> Result<Option<(Entry, Inode)>> {
        let Some(entry) = self.entry(dir, name).await? else { return Ok(None) };
        let inode = self.inode(entry.ino).await?;
        intact!(
            inode.stat.kind == entry.kind && inode.stat.links > 0 && (!inode.is_dir() || inode.parent == dir.ino()),
            "{} disagrees with its entry in {}",
            entry.ino,
            dir.ino()
        );
        Ok(Some((entry, inode)))
    }

    pub async fn entries(&mut self, dir: &Inode, after: u64, limit: usize) -> Result<Vec<Entry>> {
        let keys = Key(after.saturating_add(1)).max(ENTRIES.start)..ENTRIES.end;
        let records = self.scan(dir, keys, limit).await?;
        records.iter().map(|(key, value)| decode_entry(*key, value, dir.ino())).collect()
    }

    pub async fn add_entry(&mut self, dir: &mut Inode, name: &[u8], child: &Inode) -> Result<()> {
        let key = self.probe(dir, name).await?.err().ok_or(Error::Exists)?.ok_or(Error::Full)?;
        self.put_record(dir, key, &encode_entry(name, child.ino(), child.stat.kind)).await?;
        dir.stat.size += 1;
        count_subdirectory(dir, i32::from(child.is_dir()))
    }

    /// Makes an entry lead to another inode.
    pub async fn redirect_entry(&mut self, dir: &mut Inode, entry: &Entry, child: &Inode) -> Result<()> {
        self.put_record(dir, Key(entry.cookie), &encode_entry(&entry.name, child.ino(), child.stat.kind)).await?;
        count_subdirectory(dir, i32::from(child.is_dir()) - i32::from(entry.kind == crate::Kind::Directory))
    }

    pub async fn remove_entry(&mut self, dir: &mut Inode, entry: &Entry) -> Result<()> {
        self.remove_record(dir, Key(entry.cookie)).await?;
        dir.stat.size = dir.stat.size.saturating_sub(1);
        count_subdirectory(dir, -i32::from(entry.kind == crate::Kind::Directory))
    }
}

fn count_subdirectory(dir: &mut Inode, change: i32) -> Result<()> {
    dir.stat.links = dir.stat.links.checked_add_signed(change).ok_or(Error::TooManyLinks)?;
    intact!(dir.stat.links >= 2, "{} has too few links", dir.ino());
    Ok(())
}
