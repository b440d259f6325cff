//! The encoding of map entries, in leaves and in the journal. A block that follows its neighbour takes nine bytes,
//! or 41 if it is encrypted.
//!
//! Entries lie in key order, in *chunks*. Each entry is written as its difference from those before it in its chunk, so
//! a search decodes one chunk and not the whole page.

use smallvec::SmallVec;

use crate::{Address, Checksum, DecodeError, Key, Pointer, Seal, Value};

pub type Entry = (Key, Value);

/// A chunk ends once it has this many entries and spans this many blocks.
const CHUNK_ENTRIES: u8 = 32;
const CHUNK_BLOCKS: u8 = 8;

// An entry starts with a tag. Its bits 0 and 1 give the block.
const SAME_BLOCK: u8 = 0;
const NEXT_BLOCK: u8 = 1;
const LATER_BLOCK: u8 = 2;
const ANY_BLOCK: u8 = 3;
// Bits 2 to 4 give the layer, as its place in the order in which the chunk's layers first appear.
const FAR_TRACK: usize = 7;
// Bits 5 to 7 give the value.
const NEXT_ROW: u8 = 0;
const SAME_SEGMENT: u8 = 1;
const ANY_ADDRESS: u8 = 2;
const MARKS: [(u8, Value); 3] = [(3, Value::ZERO), (4, Value::REMOVED), (5, Value::LOST)];
/// An encrypted block in the next row.
const SEALED_NEXT_ROW: u8 = 6;
/// A further byte has the address's code in bits 0 and 1, and above those the way in which the block is stored.
const EXTENDED: u8 = 7;
const SEALED: u8 = 1;
/// The next block in the next row, in the chunk's first layer. Only its checksum follows.
const RUN_TAG: u8 = NEXT_BLOCK | NEXT_ROW << 5;
const RUN_ENTRY_BYTES: usize = 9;
const SEALED_RUN_TAG: u8 = NEXT_BLOCK | SEALED_NEXT_ROW << 5;

/// What the entries so far in a chunk have said.
#[derive(Default)]
struct Context {
    /// The family and the block of the last entry.
    high: u64,
    /// Each layer, and the last address in it.
    tracks: SmallVec<[(u64, Address); 8]>,
}

fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

impl Context {
    fn encode(&mut self, out: &mut Vec<u8>, (key, value): Entry) {
        let (tag_at, (high, layer)) = (out.len(), key.parts());
        out.push(0);
        let step = match high - self.high {
            _ if self.tracks.is_empty() || high >> 40 != self.high >> 40 => {
                put_varint(out, key.family().0.into());
                put_varint(out, key.block());
                ANY_BLOCK
            }
            0 => SAME_BLOCK,
            1 => NEXT_BLOCK,
            distance => {
                put_varint(out, distance);
                LATER_BLOCK
            }
        };
        self.high = high;

        let track = self.tracks.iter().position(|track| track.0 == layer).unwrap_or(self.tracks.len());
        if track >= FAR_TRACK {
            out.push(track as u8);
        }
        if track == self.tracks.len() {
            put_varint(out, layer);
            self.tracks.push((layer, Address(0)));
        }

        let code = match value.pointer() {
            Some(Pointer { address, checksum }) => {
                let start = out.len();
                let code = put_address(out, std::mem::replace(&mut self.tracks[track].1, address), address);
                out.extend_from_slice(&checksum.0.to_le_bytes());
                value.seal().map_or(code, |seal| put_seal(out, start, code, seal))
            }
            None => MARKS.iter().find(|mark| mark.1 == value).expect("a value is a pointer or a mark").0,
        };
        out[tag_at] = step | (track.min(FAR_TRACK) as u8) << 2 | code << 5;
    }
}

fn put_address(out: &mut Vec<u8>, last: Address, address: Address) -> u8 {
    if address.0 == last.0 + 1 {
        return NEXT_ROW;
    }
    let is_near = address.segment() == last.segment();
    if !is_near {
        put_varint(out, address.segment().0.into());
    }
    out.push(address.column() as u8);
    put_varint(out, address.row().into());
    if is_near { SAME_SEGMENT } else { ANY_ADDRESS }
}

/// Takes the code of the address that begins at `start`, and yields the one for the tag.
fn put_seal(out: &mut Vec<u8>, start: usize, code: u8, seal: Seal) -> u8 {
    out.extend_from_slice(&seal.0);
    if code == NEXT_ROW {
        return SEALED_NEXT_ROW;
    }
    out.insert(start, code | SEALED << 2);
    EXTENDED
}

/// Appends as many of the entries as leave `out` no longer than `most_bytes`, and yields how many. Their keys ascend.
pub fn encode(out: &mut Vec<u8>, entries: &[Entry], most_bytes: usize) -> usize {
    assert!(entries.is_sorted_by(|a, b| a.0 < b.0), "entries are stored in key order");
    let (mut context, mut count_at, mut blocks) = (Context::default(), None, 0);
    for (index, &entry) in entries.iter().enumerate() {
        let before = out.len();
        let has_room = |&at: &usize| out[at] < CHUNK_ENTRIES || (blocks < CHUNK_BLOCKS && out[at] < u8::MAX);
        let at = count_at.filter(has_room).unwrap_or(before);
        if at == before {
            (context, count_at, blocks) = (Context::default(), Some(at), 0);
            out.push(0);
        }
        blocks += u8::from(entry.0.parts().0 != context.high);
        context.encode(out, entry);
        if out.len() > most_bytes {
            out.truncate(before);
            return index;
        }
        out[at] += 1;
    }
    entries.len()
}

/// Yields the entries from the start of a chunk on. It ends at a count of zero, or at the first flaw.
pub struct Decoder<'a> {
    bytes: &'a [u8],
    /// The entries that the chunk still has.
    left: u8,
    context: Context,
}

impl<'a> Decoder<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, left: 0, context: Context::default() }
    }

    /// Passes over those of the next entries that come before `key` and only continue a run, as most do.
    #[inline]
    pub(crate) fn skip_run_before(&mut self, key: Key) {
        let Some(track) = self.context.tracks.first_mut() else { return };
        let most = key.parts().0.saturating_sub(self.context.high + 1).min(self.left.into()) as usize;
        let (tag, length) = match self.bytes.first() {
            Some(&SEALED_RUN_TAG) => (SEALED_RUN_TAG, RUN_ENTRY_BYTES + Seal::BYTES),
            _ => (RUN_TAG, RUN_ENTRY_BYTES),
        };
        let count = self.bytes.chunks_exact(length).take(most).take_while(|it| it[0] == tag).count();
        (self.bytes, self.left) = (&self.bytes[count * length..], self.left - count as u8);
        (self.context.high, track.1) = (self.context.high + count as u64, Address(track.1.0 + count as u64));
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.bytes.split_first_chunk()?;
        self.bytes = rest;
        Some(*head)
    }

    /// Fails for a number of more than so many bits.
    #[inline]
    fn varint(&mut self, bits: u32) -> Option<u64> {
        let mut value = 0;
        for shift in (0..bits).step_by(7) {
            let [byte] = self.take()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return (value >> bits == 0).then_some(value);
            }
        }
        None
    }

    #[inline]
    fn entry(&mut self) -> Option<Entry> {
        let [tag] = self.take()?;
        self.context.high = match tag & 3 {
            SAME_BLOCK => self.context.high,
            NEXT_BLOCK => self.context.high + 1,
            LATER_BLOCK => self.context.high + self.varint(40)?,
            _ => self.varint(16)? << 40 | self.varint(40)?,
        };
        let track = match usize::from(tag >> 2 & 7) {
            FAR_TRACK => self.take::<1>()?[0].into(),
            track => track,
        };
        if track == self.context.tracks.len() {
            let layer = self.varint(40)?;
            self.context.tracks.push((layer, Address(0)));
        }
        let &(layer, last) = self.context.tracks.get(track)?;
        let key = Key::from_parts(self.context.high, layer);
        let (code, is_sealed) = match tag >> 5 {
            SEALED_NEXT_ROW => (NEXT_ROW, true),
            EXTENDED => {
                let [more] = self.take().filter(|[more]| more >> 2 == SEALED && more & 3 <= ANY_ADDRESS)?;
                (more & 3, true)
            }
            code => (code, false),
        };
        let address = match code {
            NEXT_ROW => Address(last.0.checked_add(1)?),
            code @ (SAME_SEGMENT | ANY_ADDRESS) => {
                let segment = if code == SAME_SEGMENT { last.0 >> 32 } else { self.varint(32)? };
                Address(segment << 32 | u64::from(self.take::<1>()?[0]) << 24 | self.varint(24)?)
            }
            code => return Some((key, MARKS.iter().find(|mark| mark.0 == code)?.1)),
        };
        self.context.tracks[track].1 = address;
        let pointer = Pointer { address, checksum: Checksum(u64::from_le_bytes(self.take()?)) };
        let value = Value::new(pointer, if is_sealed { Some(Seal(self.take()?).present()?) } else { None });
        value.pointer().map(|_| (key, value))
    }
}

impl Iterator for Decoder<'_> {
    type Item = Entry;

    #[inline]
    fn next(&mut self) -> Option<Entry> {
        if self.left == 0 {
            self.left = *self.bytes.first().filter(|&&count| count > 0)?;
            (self.bytes, self.context.high) = (&self.bytes[1..], 0);
            self.context.tracks.clear();
        }
        let Some(entry) = self.entry() else {
            self.bytes = &[];
            return None;
        };
        self.left -= 1;
        Some(entry)
    }
}

/// Checks every entry and shows it to `visit`, with the offset of its chunk if it is the first there.
pub(crate) fn check(bytes: &[u8], mut visit: impl FnMut(Entry, Option<usize>)) -> Result<(), DecodeError> {
    let (mut decoder, mut last) = (Decoder::new(bytes), None);
    loop {
        let start = (decoder.left == 0).then(|| bytes.len() - decoder.bytes.len());
        match decoder.next() {
            Some(entry) if entry.0.is_sane() && last.replace(entry.0) < Some(entry.0) => visit(entry, start),
            None if decoder.left == 0 => return Ok(()),
            _ => return Err(DecodeError::Damaged),
        }
    }
}

pub fn decode(bytes: &[u8]) -> Result<Vec<Entry>, DecodeError> {
    let mut entries = Vec::new();
    check(bytes, |entry, _| entries.push(entry)).map(|()| entries)
}
