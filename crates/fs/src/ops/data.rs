//! Reads and writes files.
//!
//! Past its end a file's blocks hold only zeros, unless it is marked as being trimmed. So it can be extended by
//! changing its size alone.

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::FileSystem;
use crate::layout::inode::Inode;
use crate::layout::{BLOCK, BLOCK_BYTES};
use crate::{Error, Ino, MAX_FILE_BYTES, Result};

const MAX_WRITE_BYTES: usize = 1 << 20;
/// An extent can be longer than the store will read at once.
const MAX_READ_BLOCKS: u64 = 1024;

impl FileSystem {
    /// A write of at most this many bytes is one batch, unless free space is badly scattered.
    pub fn max_write_bytes(&self) -> usize {
        (self.disk.store.max_batch_bytes() / 2 / BLOCK_BYTES * BLOCK_BYTES).min(MAX_WRITE_BYTES)
    }

    /// Yields fewer than `length` bytes only at the end of the file.
    pub async fn read(&mut self, ino: Ino, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(self.start_read(ino, offset, length).await?.await?.into())
    }

    /// The same as [`read`](Self::read), but other operations can go on while the disks work.
    pub(crate) async fn start_read(
        &mut self,
        ino: Ino,
        offset: u64,
        length: usize,
    ) -> Result<BoxFuture<'static, Result<Bytes>>> {
        self.disk.begin().await?;
        let inode = self.file(ino).await?;
        let length = inode.stat.size.saturating_sub(offset).min(length as u64) as usize;
        let end = offset + length as u64;
        let mut blocks = if length == 0 { 0..0 } else { offset / BLOCK..end.div_ceil(BLOCK) };
        let mut parts = Vec::new();
        while let Some(mut extent) = self.disk.first_mapped(&inode, blocks.clone()).await? {
            extent.run.blocks = extent.run.blocks.min(MAX_READ_BLOCKS);
            let (from, to) = (offset.max(extent.first * BLOCK), end.min(extent.end() * BLOCK));
            let part = self.disk.read(extent.run.start.offset() + from % BLOCK, (to - from) as usize);
            parts.push(((from - offset) as usize, part));
            blocks.start = extent.end();
        }
        // The store must stay attached until the read is done, even if the file system is closed.
        let store = self.disk.store.clone();
        Ok(Box::pin(async move {
            let (_store, mut whole) = (store, Vec::new());
            for (at, part) in parts {
                let part = part.await?;
                if part.len() == length {
                    return Ok(part);
                }
                whole.reserve_exact(length - whole.len());
                whole.resize(at, 0);
                whole.extend_from_slice(&part);
            }
            whole.resize(length, 0);
            Ok(whole.into())
        }))
    }

    /// Yields how much was written, which is short only if a batch after the first failed.
    pub async fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        end_of(offset, data.len() as u64)?;
        let mut done = 0;
        loop {
            match self.write_batch(ino, offset + done as u64, &data[done..]).await {
                Ok(written) if done + written == data.len() => return Ok(data.len()),
                Ok(written) => done += written,
                Err(_) if done > 0 => return Ok(done),
                Err(error) => return Err(error),
            }
        }
    }

    async fn write_batch(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let now = self.begin_change().await?;
        let mut inode = self.trimmed_file(ino).await?;
        if data.is_empty() {
            return Ok(0);
        }
        let mut done = 0;
        while done < data.len() && self.disk.room() > 0 {
            done += self.write_extent(&mut inode, offset + done as u64, &data[done..]).await?;
        }
        inode.stat.size = inode.stat.size.max(offset + done as u64);
        inode.touch(now);
        self.commit(&[&inode]).await?;
        Ok(done)
    }

    /// Writes as much as lies in one extent and fits in the transaction.
    async fn write_extent(&mut self, inode: &mut Inode, offset: u64, data: &[u8]) -> Result<usize> {
        let (first, skip) = (offset / BLOCK, (offset % BLOCK) as usize);
        let blocks = ((skip + data.len()) as u64).div_ceil(BLOCK).min(self.disk.room());
        let (extent, fresh) = self.disk.map(inode, first..first + blocks).await?;
        let length = data.len().min(extent.run.blocks as usize * BLOCK_BYTES - skip);
        self.disk.write_data(extent.run.start, skip, &data[..length], fresh).await?;
        Ok(length)
    }

    /// The first offset from `offset` on that lies in a hole, or in data. The end of the file counts as a hole.
    pub async fn seek(&mut self, ino: Ino, offset: u64, hole: bool) -> Result<Option<u64>> {
        self.disk.begin().await?;
        let inode = self.file(ino).await?;
        if offset >= inode.stat.size {
            return Ok(None);
        }
        let mut blocks = offset / BLOCK..inode.stat.size.div_ceil(BLOCK);
        while let Some(extent) = self.disk.first_mapped(&inode, blocks.clone()).await? {
            if !hole {
                return Ok(Some(offset.max(extent.first * BLOCK)));
            } else if extent.first > blocks.start {
                break;
            }
            blocks.start = extent.end();
        }
        Ok(hole.then(|| (blocks.start * BLOCK).clamp(offset, inode.stat.size)))
    }
}

/// Where a range of a file ends, if a file can reach that far.
pub(super) fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)
}
