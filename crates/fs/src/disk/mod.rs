//! The file system's blocks: a cache of what has been accepted, and one transaction on top of it.
//!
//! A transaction becomes one batch, and takes the file system from one consistent state to the next. Until
//! [`Disk::commit`] it touches neither the cache nor the store, so an operation that fails or is dropped half way
//! leaves nothing behind: [`Disk::begin`] discards it.

mod allocate;
mod entries;
mod extents;
mod inodes;
mod pieces;
mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use hashlink::LruCache;
use holdfast_cluster::Edit;
use rustc_hash::FxBuildHasher;

pub use self::allocate::RESERVED_BLOCKS;
use crate::error::intact;
use crate::layout::superblock::{BACKUP, Geometry, PRIMARY, SPARE, Superblock};
use crate::layout::{BLOCK, BLOCK_BYTES, BlockNo, Run, is_blank, is_sealed, seal};
use crate::store::read_joined;
use crate::{Error, Result, Store, Submitted};

/// 32 MiB of metadata.
const CACHED_BLOCKS: usize = 8192;
const CACHED_TAILS: usize = 64;
/// More blocks than any one change to a tree dirties, with its bitmaps, its inode and the superblock.
const STEP_BLOCKS: usize = 24;
const MAX_ZEROED_RUNS: usize = 1024;

#[derive(Default)]
struct Transaction {
    metadata: BTreeMap<BlockNo, Vec<u8>>,
    data: Vec<Edit>,
    data_blocks: usize,
    zeroed: Vec<Run>,
    /// It gives space back, so it may use the reserves of the file system and of the pool.
    deleting: bool,
}

pub struct Disk {
    pub store: Arc<dyn Store>,
    /// As the open transaction has it.
    pub superblock: Superblock,
    committed: Superblock,
    transaction: Transaction,
    cache: LruCache<BlockNo, Bytes, FxBuildHasher>,
    /// Data blocks that were lately written in part, so that appending need not read.
    tails: LruCache<BlockNo, Bytes, FxBuildHasher>,
    /// A batch failed and may or may not have been applied, so only the store knows the state.
    in_doubt: bool,
    must_write_superblocks: bool,
    /// How many batches have been sent.
    pub commits: u64,
}

impl Disk {
    pub fn new(store: Arc<dyn Store>, superblock: Superblock) -> Self {
        Self {
            store,
            superblock,
            committed: superblock,
            transaction: Transaction::default(),
            cache: LruCache::with_hasher(CACHED_BLOCKS, FxBuildHasher),
            tails: LruCache::with_hasher(CACHED_TAILS, FxBuildHasher),
            in_doubt: false,
            must_write_superblocks: false,
            commits: 0,
        }
    }

    /// Opens from the primary superblock. If that is damaged, `may_use_backup` allows the other, and the damage is
    /// yielded too.
    pub async fn open(store: Arc<dyn Store>, may_use_backup: bool) -> Result<(Self, Option<Error>)> {
        if store.size() < SPARE.offset() {
            return Err(Error::NotFormatted);
        }
        let (superblock, damage) = match read_superblock(&*store, PRIMARY).await {
            Ok(superblock) => (superblock, None),
            Err(error) if error.is_damage() || error == Error::NotFormatted => {
                let backup = read_superblock(&*store, BACKUP).await.map_err(|_| error)?;
                let damage = "the superblock is unreadable; `holdfast fs check --repair` restores it from its backup";
                intact!(may_use_backup, "{damage}");
                (backup, Some(Error::Damaged(damage.into())))
            }
            Err(error) => return Err(error),
        };
        let (size_bytes, needed_bytes) = (store.size(), superblock.geometry.blocks * BLOCK);
        if size_bytes < needed_bytes {
            return Err(Error::Shrunk { size_bytes, needed_bytes });
        }
        Ok((Self::new(store, superblock), damage))
    }

    /// Starts a transaction, and discards any that was not committed.
    pub async fn begin(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.transaction).data.is_empty() {
            self.tails.clear();
        }
        if self.in_doubt {
            self.forget();
            self.committed = Superblock::decode(&self.read(0, BLOCK_BYTES).await?, PRIMARY)?;
            self.in_doubt = false;
        }
        self.superblock = self.committed;
        Ok(())
    }

    pub fn read(&self, offset: u64, length: usize) -> Submitted<Bytes> {
        read_joined(&*self.store, offset, length)
    }

    /// Empties the caches.
    pub fn forget(&mut self) {
        self.cache.clear();
        self.tails.clear();
    }

    pub fn forget_cached(&mut self, blocks: std::ops::Range<BlockNo>) {
        (blocks.start.0..blocks.end.0).for_each(|at| _ = self.cache.remove(&BlockNo(at)));
    }

    /// Sends the transaction as one batch, and starts another of the same sort. It waits for the answer, since only then
    /// would the batch outlive the process.
    pub async fn commit(&mut self) -> Result<()> {
        let next = Transaction { deleting: self.transaction.deleting, ..Transaction::default() };
        let Transaction { metadata, data, mut zeroed, deleting, .. } = std::mem::replace(&mut self.transaction, next);
        if deleting && zeroed.is_empty() {
            zeroed.push(Run::one(SPARE));
        }
        (self.in_doubt, self.commits) = (true, self.commits + 1);

        // A block may be freed and taken again in one transaction, so the zeros go first.
        let mut edits = Vec::with_capacity(zeroed.len() + data.len() + metadata.len() + 2);
        edits.extend(zeroed.into_iter().map(zero));
        edits.extend(data);
        for (at, mut block) in metadata {
            let blank = is_blank(&block);
            seal(&mut block, at, self.superblock.seed);
            let data = Bytes::from(block);
            edits.push(if blank { zero(Run::one(at)) } else { write(at, data.clone()) });
            self.cache.insert(at, data);
        }
        let (old, new) = (self.committed, self.superblock);
        let writes_both = std::mem::take(&mut self.must_write_superblocks);
        if new != old || writes_both {
            edits.push(write(PRIMARY, new.encode(PRIMARY).into()));
        }
        if (new.geometry, new.open_groups) != (old.geometry, old.open_groups) || writes_both {
            edits.push(write(BACKUP, new.encode(BACKUP).into()));
        }
        self.store.batch(edits).await?;
        (self.committed, self.in_doubt) = (new, false);
        Ok(())
    }

    /// Extends the file system to the end of the store, in a batch of its own.
    pub async fn take_in_growth(&mut self) -> Result<()> {
        let (old, new) = (self.superblock.geometry.blocks, Geometry::blocks_of(self.store.size()));
        if new <= old {
            return Ok(());
        }
        self.zero(Run { start: BlockNo(old), blocks: new - old });
        self.superblock.geometry.blocks = new;
        self.commit().await
    }

    /// Commits, with both copies of the superblock written whatever they held.
    pub async fn mark_repair(&mut self, is_under_way: bool) -> Result<()> {
        (self.superblock.is_being_repaired, self.must_write_superblocks) = (is_under_way, true);
        self.commit().await
    }

    /// Marks the transaction as one that gives space back.
    pub fn set_deleting(&mut self) {
        self.transaction.deleting = true;
    }

    /// How many data blocks the transaction can take along with one more change to a tree. At 0 it must be committed.
    pub fn room(&self) -> u64 {
        let transaction = &self.transaction;
        if transaction.zeroed.len() >= MAX_ZEROED_RUNS {
            return 0;
        }
        let spent = transaction.metadata.len() + transaction.data_blocks + STEP_BLOCKS;
        (self.store.max_batch_bytes() / BLOCK_BYTES).saturating_sub(spent) as u64
    }

    /// A block of metadata, verified or else blank.
    pub async fn block(&mut self, at: BlockNo) -> Result<&[u8]> {
        if let Some(block) = self.transaction.metadata.get(&at) {
            return Ok(block);
        }
        if !self.cache.contains_key(&at) {
            let block = self.read(at.offset(), BLOCK_BYTES).await?;
            intact!(is_sealed(&block, at, self.superblock.seed) || is_blank(&block), "{at} fails its checksum");
            // A copy, because the store may have handed out a slice of something larger.
            self.cache.insert(at, Bytes::copy_from_slice(&block));
        }
        Ok(self.cache.get(&at).expect("it has just been cached"))
    }

    async fn block_mut(&mut self, at: BlockNo) -> Result<&mut [u8]> {
        let block = match self.transaction.metadata.remove(&at) {
            Some(block) => block,
            None => self.block(at).await?.to_vec(),
        };
        Ok(self.transaction.metadata.entry(at).or_insert(block))
    }

    pub fn put_block(&mut self, at: BlockNo, block: Vec<u8>) {
        self.transaction.metadata.insert(at, block);
    }

    fn drop_block(&mut self, at: BlockNo) {
        self.transaction.metadata.remove(&at);
        self.cache.remove(&at);
    }

    /// Makes blocks read as zeros, and gives their space back to the pool.
    pub fn zero(&mut self, run: Run) {
        self.tails.retain(|&at, _| !run.contains(at));
        match self.transaction.zeroed.last_mut() {
            Some(last) if last.end() == run.start => last.blocks += run.blocks,
            _ => self.transaction.zeroed.push(run),
        }
    }

    /// Writes file data, `skip` bytes into the block `start`. The rest of the first and last block is kept, unless
    /// the blocks are `fresh`. The store gets whole blocks, so it never has to read in order to apply a batch.
    pub async fn write_data(&mut self, start: BlockNo, skip: usize, data: &[u8], fresh: bool) -> Result<()> {
        let end = skip + data.len();
        let run = Run { start, blocks: end.div_ceil(BLOCK_BYTES) as u64 };
        let (last, cut) = (start.plus(run.blocks - 1), end % BLOCK_BYTES);
        let mut blocks = Vec::with_capacity(end.next_multiple_of(BLOCK_BYTES));
        if skip > 0 && !fresh {
            blocks.extend_from_slice(&self.data_block(start).await?[..skip]);
        }
        blocks.resize(skip, 0);
        blocks.extend_from_slice(data);
        if cut > 0 && !fresh {
            blocks.extend_from_slice(&self.data_block(last).await?[cut..]);
        }
        blocks.resize(end.next_multiple_of(BLOCK_BYTES), 0);

        self.tails.retain(|&at, _| !run.contains(at));
        if cut > 0 {
            self.tails.insert(last, Bytes::copy_from_slice(&blocks[blocks.len() - BLOCK_BYTES..]));
        }
        self.transaction.data_blocks += run.blocks as usize;
        self.transaction.data.push(write(start, blocks.into()));
        Ok(())
    }

    async fn data_block(&mut self, at: BlockNo) -> Result<Bytes> {
        if let Some(block) = self.tails.get(&at) {
            return Ok(block.clone());
        }
        let block = Bytes::copy_from_slice(&self.read(at.offset(), BLOCK_BYTES).await?);
        self.tails.insert(at, block.clone());
        Ok(block)
    }
}

async fn read_superblock(store: &dyn Store, at: BlockNo) -> Result<Superblock> {
    Superblock::decode(&store.read(at.offset(), BLOCK_BYTES).await?.concat(), at)
}

fn write(at: BlockNo, data: Bytes) -> Edit {
    Edit::Write { offset: at.offset(), data }
}

fn zero(run: Run) -> Edit {
    Edit::Zero { offset: run.start.offset(), length: run.blocks * BLOCK }
}
