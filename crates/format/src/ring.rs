//! The replay ring: acknowledged writes in memory that outlives the process.
//!
//! A header is followed by an area in which entries lie end to end and wrap around. A reader finds them by their tags,
//! and believes only their checksums. So whenever the writer dies, each entry is whole or absent.

use bytes::Bytes;
use twox_hash::XxHash3_64;

use crate::{BLOCK, Lsn, Piece, Pieces, Record, Root, Seal, ViewId, field};

/// The header's size, and the alignment of entries.
pub const UNIT_BYTES: usize = 64;
/// A tag, a checksum, the write's number, its volume and its count of pieces.
const ENTRY_HEAD_BYTES: usize = 40;
const PIECE_BYTES: usize = 16;
const HAS_DATA: u64 = 1 << 63;
const HAS_SEALS: u64 = 1 << 62;
/// The most that one block takes, when it is an entry of its own and has a seal.
const MOST_BLOCK_BYTES: usize = BLOCK + 2 * UNIT_BYTES;
/// It goes into every key, so a ring of another layout is ignored.
const VERSION: u64 = 1;

/// The size of a ring that holds any records of this total weight.
pub fn bytes_for(weight: u64) -> usize {
    UNIT_BYTES + weight as usize * MOST_BLOCK_BYTES
}

/// The total weight that a ring of this size always holds.
pub fn weight_in(bytes: usize) -> u64 {
    (bytes.saturating_sub(UNIT_BYTES) / MOST_BLOCK_BYTES) as u64
}

/// The part of a ring of this size that holds entries.
pub fn area_bytes(bytes: usize) -> usize {
    bytes.saturating_sub(UNIT_BYTES) / UNIT_BYTES * UNIT_BYTES
}

fn word(bytes: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(field(bytes, 8 * index))
}

/// Ties entries to the roots that they follow. It changes when an opening has checkpointed what it replayed, and with
/// each administrative change. So a ring is never replayed onto a pool that has moved on, or onto an older copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct RingKey(u64);

/// What a ring holds under one key.
#[derive(Debug, Default)]
pub struct Contents {
    /// In no order.
    pub records: Vec<Record>,
    /// The last write that the header says was entered.
    pub last: Option<Lsn>,
}

impl RingKey {
    pub fn of(root: &Root) -> Self {
        Self(XxHash3_64::oneshot([VERSION, root.log_id, root.change_token].map(u64::to_le_bytes).as_flattened()))
    }

    /// The start of the ring, once `last` has been entered.
    pub fn header(self, last: Lsn) -> [u8; 16] {
        let sum = XxHash3_64::oneshot_with_seed(self.0, &last.0.to_le_bytes());
        field([last.0, sum].map(u64::to_le_bytes).as_flattened(), 0)
    }

    /// Makes `head` the start of a record's entry. It has the seals, and the data of the pieces follows it.
    pub fn encode_head(self, record: &Record, head: &mut Vec<u8>) {
        head.clear();
        let words = [self.0, 0, record.lsn.0, record.view.0, record.pieces.len() as u64];
        head.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
        for Piece { block, count, data, seals } in &record.pieces {
            let flags = data.as_ref().map_or(0, |_| HAS_DATA) | seals.as_ref().map_or(0, |_| HAS_SEALS);
            head.extend_from_slice([*block, count | flags].map(u64::to_le_bytes).as_flattened());
        }
        for seals in record.pieces.iter().filter_map(|piece| piece.seals.as_deref()) {
            head.extend_from_slice(seals);
        }
        head.resize(head.len().next_multiple_of(UNIT_BYTES), 0);
        let sum = self.checksum(head, &record.pieces);
        head[8..16].copy_from_slice(&sum.to_le_bytes());
    }

    fn checksum(self, head: &[u8], pieces: &[Piece]) -> u64 {
        let data = pieces.iter().filter_map(|piece| piece.data.as_deref());
        data.fold(XxHash3_64::oneshot_with_seed(self.0, &head[16..]), XxHash3_64::oneshot_with_seed)
    }

    /// The whole entries of the writes that follow `after`.
    pub fn decode(self, ring: &[u8], after: Lsn) -> Contents {
        let Some(area) = ring.get(UNIT_BYTES..UNIT_BYTES + area_bytes(ring.len())) else { return Contents::default() };
        let (mut records, mut at) = (Vec::new(), 0);
        while at < area.len() {
            let is_wanted = word(&area[at..], 0) == self.0 && word(&area[at..], 2) > after.0;
            let entry = if is_wanted { self.decode_entry(area, at) } else { None };
            at += entry.as_ref().map_or(UNIT_BYTES, |&(_, length)| length);
            records.extend(entry.map(|(record, _)| record));
        }
        let last = Lsn(word(ring, 0));
        Contents { records, last: ring.starts_with(&self.header(last)).then_some(last) }
    }

    /// Also yields the entry's length.
    fn decode_entry(self, area: &[u8], start: usize) -> Option<(Record, usize)> {
        let mut taken = 0usize;
        let mut take = |length: usize| {
            let from = (start + taken) % area.len();
            taken = taken.checked_add(length).filter(|&taken| taken <= area.len())?;
            let before_the_end = length.min(area.len() - from);
            Some([&area[from..from + before_the_end], &area[..length - before_the_end]].concat())
        };
        let count = usize::try_from(word(&area[start..], 4)).ok().filter(|&count| count <= area.len() / PIECE_BYTES)?;
        let (mut head, mut pieces) = (take(ENTRY_HEAD_BYTES + count * PIECE_BYTES)?, Pieces::new());
        let described = head[ENTRY_HEAD_BYTES..].chunks(PIECE_BYTES).map(|it| (word(it, 0), word(it, 1)));
        let described: Vec<_> = described.collect();
        let length = |count: u64, each: usize| usize::try_from(count).ok()?.checked_mul(each);
        for &(block, flagged) in &described {
            let mut piece = Piece::new(block, flagged & !(HAS_DATA | HAS_SEALS), None);
            if flagged & HAS_SEALS != 0 {
                let seals = take(length(piece.count, Seal::BYTES)?)?;
                head.extend_from_slice(&seals);
                piece.seals = Some(seals.into());
            }
            pieces.push(piece);
        }
        head.extend(take(head.len().next_multiple_of(UNIT_BYTES) - head.len())?);
        for (piece, _) in pieces.iter_mut().zip(described).filter(|(_, (_, flagged))| flagged & HAS_DATA != 0) {
            piece.data = Some(Bytes::from(take(length(piece.count, BLOCK)?)?));
        }
        let is_whole = pieces.iter().all(Piece::is_sane) && self.checksum(&head, &pieces) == word(&head, 1);
        is_whole.then(|| (Record { lsn: Lsn(word(&head, 2)), view: ViewId(word(&head, 3)), pieces }, taken))
    }
}
