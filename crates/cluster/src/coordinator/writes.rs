//! Turns writes at any byte address into records of whole blocks.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use holdfast_format::{BLOCK, BLOCK_BYTES, Lsn, Piece, Pieces, Record, ViewId, ZEROS};

use super::locks::Claim;
use super::{Coordinator, blocks_of, cipher};
use crate::api::{Access, Edit, Error, Result};
use crate::protocol::volumes::{Cost, Message};
use crate::protocol::{Answer, Attachment, Notice, RequestId, Write};

fn parts(edit: &Edit) -> (u64, u64, Option<&Bytes>) {
    match edit {
        Edit::Write { offset, data } | Edit::Sealed { offset, data, .. } => (*offset, data.len() as u64, Some(data)),
        Edit::Zero { offset, length } => (*offset, *length, None),
    }
}

impl Coordinator {
    pub(super) async fn write(&self, id: RequestId, attachment: &Attachment, write: Write) -> Result<Answer> {
        let blocks = write.edits.iter().map(parts).map(|(offset, length, _)| blocks_of(offset, length)).collect();
        let hold =
            self.locks.claim(Claim { view: attachment.view, blocks, writes: true, is_ordered: write.batch.is_some() });
        let hold = hold.granted().await;
        let applied = self.apply(id, attachment, &write).await;
        if let (Err(why), Some(series)) = (&applied, write.batch) {
            attachment.fail_series(series, why);
        }
        drop(hold);
        let last = applied?;
        if write.fua || self.env.is_write_through() {
            self.make_durable(last).await?;
        }
        Ok(Answer::Done)
    }

    pub(super) fn try_write(&self, attachment: &Attachment, block: u64, data: &Bytes) -> Option<()> {
        let (view, count) = (attachment.view, data.len() as u64 / BLOCK_BYTES);
        self.check(attachment, block * BLOCK_BYTES, data.len() as u64, |_| ()).ok()?;
        let is_plain =
            !self.env.is_write_through() && count <= self.longest_record() && !self.ledger().has_unreadable_pages;
        if !is_plain
            || data.chunks(BLOCK).any(is_zeros)
            || !self.locks.is_free(&Claim::range(view, block..block + count, true))
        {
            return None;
        }
        let mut pieces = Pieces::from([Piece::new(block, count, Some(data.clone()))]);
        let cost = self.admit_now(attachment, &pieces)?;
        cipher::encrypt(attachment, &mut pieces).ok()?;
        self.take_effect(None, view, pieces, cost);
        Some(())
    }

    /// A plain write need not survive a crash whole, so one of more blocks than this is spread over checkpoints.
    fn longest_record(&self) -> u64 {
        self.batch_blocks().max(2) / 2
    }

    fn take_effect(&self, id: Option<RequestId>, view: ViewId, pieces: Pieces, cost: Cost) {
        let record = Arc::new(Record { lsn: Lsn(self.ledger().last.0 + 1), view, pieces });
        self.env.notify(Notice::Applied(id, record.clone()));
        self.enter(record, cost);
    }

    async fn apply(&self, id: RequestId, attachment: &Attachment, write: &Write) -> Result<Lsn> {
        write.batch.map_or(Ok(()), |series| attachment.check_series(series))?;
        let (view, mut pieces) = (attachment.view, Pieces::with_capacity(write.edits.len()));
        for edit in &write.edits {
            let (offset, length, data) = parts(edit);
            let is_at_end = self.check(attachment, offset, length, |listing| offset + length == listing.size_bytes)?;
            match edit {
                Edit::Sealed { data, seals, .. } => {
                    push_with_holes(&mut pieces, received(attachment, offset, data, seals)?)
                }
                _ => self.add_pieces(attachment, &mut pieces, offset..offset + length, data, is_at_end).await?,
            }
        }
        if pieces.is_empty() {
            return Ok(self.ledger().last);
        }
        let written: u64 = pieces.iter().filter(|piece| piece.data.is_some()).map(|piece| piece.count).sum();
        if write.batch.is_some() && written * BLOCK_BYTES > self.env.gauge.max_batch_bytes() as u64 {
            return Err(Error::Invalid(format!(
                "a batch writes at most {} bytes in this pool",
                self.env.gauge.max_batch_bytes()
            )));
        }
        if self.ledger().has_unreadable_pages {
            let runs = pieces.iter().map(|piece| piece.block..piece.end()).collect();
            if !self.volumes.ask(|reply| Message::IsWritable(view, runs, reply)).await {
                return Err(Error::Lost);
            }
        }
        let frees = write.edits.iter().any(|edit| matches!(edit, Edit::Zero { .. }));
        let (_admission, cost) = self.admit(attachment, &pieces, frees).await?;
        cipher::encrypt(attachment, &mut pieces)?;

        let longest = self.longest_record();
        let groups = if write.batch.is_some() || written <= longest { vec![pieces] } else { split(&pieces, longest) };
        let count = groups.len();
        for (pieces, index) in groups.into_iter().zip(1..) {
            self.take_effect(Some(id), view, pieces, if index == count { cost } else { Cost::default() });
        }
        // A write that is too long for the replay ring is safe only in a checkpoint. No other may pass it meanwhile,
        // since a replay stops at the first write that is missing.
        if self.env.ring_blocks.get().is_some_and(|room| room > 0 && self.ledger().unsaved_weight > room) {
            Box::pin(self.checkpoint_all()).await?;
        }
        Ok(self.ledger().last)
    }

    async fn add_pieces(
        &self,
        attachment: &Attachment,
        pieces: &mut Pieces,
        bytes: Range<u64>,
        data: Option<&Bytes>,
        is_at_end: bool,
    ) -> Result<()> {
        let mut at = bytes.start;
        while at < bytes.end {
            let (block, within, whole) =
                (at / BLOCK_BYTES, (at % BLOCK_BYTES) as usize, (bytes.end - at) / BLOCK_BYTES);
            let is_whole = within == 0 && whole > 0;
            let length = if is_whole { whole * BLOCK_BYTES } else { (bytes.end - at).min((BLOCK - within) as u64) };
            let part = data.map(|data| data.slice((at - bytes.start) as usize..(at + length - bytes.start) as usize));
            at += length;
            if is_whole {
                push_with_holes(pieces, Piece::new(block, whole, part));
                continue;
            }
            let old = match pieces.iter().rfind(|piece| (piece.block..piece.end()).contains(&block)) {
                // All that the volume has of its last block is replaced, which must work even if that is lost.
                _ if within == 0 && is_at_end => None,
                Some(piece) => piece.clip(block, block + 1).data,
                None => {
                    let stored = Box::pin(self.fetch(attachment.view, block..block + 1)).await?;
                    self.decrypt(attachment, block, stored)?.pop()
                }
            };
            let mut new = old.map_or_else(|| BytesMut::zeroed(BLOCK), |old| BytesMut::from(&old[..]));
            match &part {
                Some(part) => new[within..][..part.len()].copy_from_slice(part),
                None => new[within..][..length as usize].fill(0),
            }
            pieces.push(Piece::new(block, 1, (!is_zeros(&new)).then(|| new.freeze())));
        }
        Ok(())
    }
}

/// Blocks that another pool has encrypted.
fn received(attachment: &Attachment, offset: u64, data: &Bytes, seals: &Bytes) -> Result<Piece> {
    let (block, count) = (offset / BLOCK_BYTES, data.len() as u64 / BLOCK_BYTES);
    let piece = Piece { block, count, data: Some(data.clone()), seals: Some(seals.clone()) };
    let is_sealed_or_hole = |(block, data)| piece.seal_of(block).is_none() == is_zeros(data);
    let is_valid = attachment.is_encrypted
        && matches!(attachment.access, Access::Receive(_))
        && offset.is_multiple_of(BLOCK_BYTES)
        && piece.is_sane()
        && (block..).zip(data.chunks(BLOCK)).all(is_sealed_or_hole);
    if !is_valid {
        return Err(Error::Invalid("an encrypted replica, and no other, receives whole blocks with seals".to_owned()));
    }
    Ok(piece)
}

fn is_zeros(block: &[u8]) -> bool {
    block[0] == 0 && block == ZEROS
}

/// Appends a piece, with its blocks of zeros as holes so that they take no space.
fn push_with_holes(pieces: &mut Pieces, piece: Piece) {
    let Some(data) = piece.data.as_ref().filter(|data| data.chunks(BLOCK).any(is_zeros)) else {
        return pieces.push(piece);
    };
    let (holes, mut block) = (data.chunks(BLOCK).map(is_zeros).collect::<Vec<_>>(), piece.block);
    for run in holes.chunk_by(|a, b| a == b) {
        let count = run.len() as u64;
        // A slice would keep the zeros in memory, where nothing counts them.
        pieces.push(if run[0] { Piece::new(block, count, None) } else { piece.clip(block, block + count).detached() });
        block += count;
    }
}

fn split(pieces: &[Piece], longest: u64) -> Vec<Pieces> {
    let parts = pieces.iter().flat_map(|piece| {
        let step = if piece.data.is_some() { longest } else { piece.count };
        (piece.block..piece.end()).step_by(step as usize).map(move |block| piece.clip(block, block + step))
    });
    // The cache keeps a record of one block as it is, so that must not be a slice of the whole write.
    parts.map(|piece| [if piece.count == 1 { piece.detached() } else { piece }].into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_of_one_block_lets_go_of_the_whole_write() {
        let data = Bytes::from(vec![1; 5 * BLOCK]);
        let mut groups = split(&[Piece::new(0, 5, Some(data.clone()))], 2);
        assert_eq!(groups.iter().map(|group| group[0].count).collect::<Vec<_>>(), [2, 2, 1]);
        groups.drain(..2);
        assert!(data.is_unique());
    }
}
