//! Reads and block status.

use std::ops::Range;
use std::time::Duration;

use bytes::Buf;
use holdfast_format::{BLOCK_BYTES, StoredBlock, ViewId};
use tokio::time::Instant;

use super::locks::{Claim, Hold};
use super::{Coordinator, blocks_of, cipher};
use crate::api::{Error, Extent, Result};
use crate::protocol::cache::Message;
use crate::protocol::parity::ReadFault;
use crate::protocol::{Answer, Attachment};

const RETRY_EVERY: Duration = Duration::from_millis(50);

impl Coordinator {
    async fn hold_for_reading(&self, attachment: &Attachment, offset: u64, length: u64) -> Result<Hold> {
        let hold = self.locks.claim(Claim::range(attachment.view, blocks_of(offset, length), false)).granted().await;
        self.check(attachment, offset, length, |_| hold)
    }

    /// The blocks that a range of bytes touches.
    async fn read_blocks(&self, attachment: &Attachment, offset: u64, length: usize) -> Result<Vec<StoredBlock>> {
        let _hold = self.hold_for_reading(attachment, offset, length as u64).await?;
        let blocks = blocks_of(offset, length as u64);
        if blocks.is_empty() {
            return Ok(Vec::new());
        }
        let _permit = self.read_blocks.acquire_many((blocks.end - blocks.start) as u32).await;
        self.fetch(attachment.view, blocks).await
    }

    pub(super) async fn read(&self, attachment: &Attachment, offset: u64, length: usize) -> Result<Answer> {
        let blocks = self.read_blocks(attachment, offset, length).await?;
        if blocks.is_empty() {
            return Ok(Answer::Data(Vec::new()));
        }
        let (mut pieces, end) = (self.decrypt(attachment, offset / BLOCK_BYTES, blocks)?, offset + length as u64);
        let last = pieces.last_mut().expect("there is a block");
        last.truncate(last.len() - (end.next_multiple_of(BLOCK_BYTES) - end) as usize);
        pieces[0].advance((offset % BLOCK_BYTES) as usize);
        Ok(Answer::Data(pieces))
    }

    /// Without the key, it can only be seen whether a block has a seal.
    pub(super) async fn read_stored(&self, attachment: &Attachment, offset: u64, length: usize) -> Result<Answer> {
        let blocks = self.read_blocks(attachment, offset, length).await?;
        let is_odd =
            |block: &StoredBlock| block.seal.is_some() != attachment.is_encrypted && *block != StoredBlock::HOLE;
        match blocks.iter().position(is_odd) {
            Some(index) => Err(self.not_authentic(attachment, offset / BLOCK_BYTES + index as u64)),
            None => Ok(Answer::Stored(blocks)),
        }
    }

    pub(super) fn try_read(&self, attachment: &Attachment, block: u64, out: &mut Vec<u8>) -> Option<()> {
        self.check(attachment, block * BLOCK_BYTES, BLOCK_BYTES, |_| ()).ok()?;
        if !self.locks.is_free(&Claim::range(attachment.view, block..block + 1, false)) {
            return None;
        }
        let (key, start) = (attachment.key().ok()?, out.len());
        let seal = self.cache().call(|cache| cache.read_now(attachment.view, block, out))?;
        cipher::open(key.as_ref(), block, seal, &mut out[start..]).then_some(())
    }

    /// Reads whole blocks that the caller holds. If a disk has only just gone, this waits a while for its return.
    pub(super) async fn fetch(&self, view: ViewId, blocks: Range<u64>) -> Result<Vec<StoredBlock>> {
        self.read_patiently(|| self.ask_cache(|reply| Message::Read(view, blocks.clone(), reply))).await
    }

    /// Tries a read again for as long as its fault may pass.
    pub(super) async fn read_patiently<T, F>(&self, read: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, ReadFault>>,
    {
        let mut first_failure = None;
        loop {
            let fault = match read().await {
                Ok(value) => return Ok(value),
                Err(ReadFault::Corrupt) => return Err(Error::Lost),
                Err(fault) => fault,
            };
            let halted = self.ledger().halted.clone();
            // An outage soon either passes or halts the pool.
            let may_pass = fault == ReadFault::Disturbed || (fault == ReadFault::Outage && !self.is_overdue());
            if !may_pass || first_failure.get_or_insert_with(Instant::now).elapsed() >= self.env.outage_patience() {
                // While the pool is halted, nothing tries to get such a block back, so it cannot be called lost.
                return Err(match halted {
                    None if fault == ReadFault::Outage => Error::Unavailable("too many disks are away".to_owned()),
                    None | Some(Error::ReadOnly) => Error::Lost,
                    Some(why) => Error::Unavailable(why.to_string()),
                });
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }

    pub(super) async fn extents(&self, attachment: &Attachment, offset: u64, length: u64) -> Result<Answer> {
        let _hold = self.hold_for_reading(attachment, offset, length).await?;
        if length == 0 {
            return Err(Error::Invalid("block status needs a length".to_owned()));
        }
        let mut extents: Vec<Extent> = Vec::new();
        for (blocks, is_data) in
            self.ask_cache(|reply| Message::Map(attachment.view, blocks_of(offset, length), reply)).await
        {
            let length = (blocks.end * BLOCK_BYTES).min(offset + length) - (blocks.start * BLOCK_BYTES).max(offset);
            match extents.last_mut() {
                Some(last) if last.hole != is_data => last.length += length,
                _ => extents.push(Extent { length, hole: !is_data }),
            }
        }
        Ok(Answer::Extents(extents))
    }
}
