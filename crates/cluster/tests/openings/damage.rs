//! Damage to the members of a stopped pool: accidents, which checksums catch, and forged records, which pass them.

use std::collections::BTreeSet;
use std::ops::Range;

use holdfast_cluster::Regions;
use holdfast_device::sim::Medium;
use holdfast_format::{Label, Root};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand_chacha::ChaCha8Rng;
use twox_hash::XxHash3_64;

use crate::contents::is_user_data;
use crate::history::History;
use crate::machine::Image;
use crate::{BLOCK, BLOCK_BYTES};

/// An envelope has a magic, a checksum, a version and a length before its payload.
const HEADER: usize = 20;

/// A damaged copy of a pool, and how far the damage goes.
pub struct Damaged {
    pub image: Image,
    /// The indices of the members that an accident struck.
    pub struck: BTreeSet<usize>,
    /// An accident struck outside the slabs, where it may have taken the newest root or log record.
    pub reaches_records: bool,
    pub is_forged: bool,
}

impl Damaged {
    pub fn draw(history: &History, rng: &mut ChaCha8Rng) -> Self {
        let image = history.image.clone();
        let members = image.members.len();
        let mut damaged = Self { image, struck: BTreeSet::new(), reaches_records: false, is_forged: rng.random() };
        if damaged.is_forged {
            forge(&mut damaged.image, rng);
        }
        let count = rng.random_range(usize::from(!damaged.is_forged)..=members);
        let count = if rng.random() { count } else { count.min(history.redundancy.max(1)) };
        let victims = (0..members).sample(rng, count);
        for _ in 0..[1, 2, 4, 16].choose(rng).copied().unwrap() {
            let Some(&first) = victims.choose(rng) else { break };
            let block = choose_block(&history.image.members[first].1, rng);
            if rng.random_ratio(2, 3) {
                damaged.strike(history, first, block, rng);
                continue;
            }
            // The same place on every victim holds the copies of a record, and often a whole row.
            for &member in &victims {
                damaged.strike(history, member, block, rng);
            }
        }
        damaged
    }

    fn strike(&mut self, history: &History, member: usize, block: u64, rng: &mut ChaCha8Rng) {
        let (whole, medium) = (&history.image.members[member].1, &mut self.image.members[member].1);
        let offset = block * BLOCK_BYTES;
        let length = BLOCK * [1, 1, 1, 2, 16, 300].choose(rng).unwrap();
        let mut writes = Vec::new();
        let kind = ["flip", "zero", "swap", "misdirect", "stale", "truncate"][rng.random_range(0..16) / 3];
        println!("{kind} at block {block} of member {member}, with a length of {length}");
        match kind {
            "flip" => {
                let mut bytes = medium.block(block).to_vec();
                let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(BLOCK - 1);
                bytes[rng.random_range(0..=used)] ^= 1 << rng.random_range(0..8);
                writes.push((offset, bytes));
            }
            "zero" => writes.push((offset, vec![0; length])),
            "swap" => {
                let other = choose_block(whole, rng);
                writes.push((offset, medium.block(other).to_vec()));
                writes.push((other * BLOCK_BYTES, medium.block(block).to_vec()));
            }
            "misdirect" => {
                let source = &history.image.members.choose(rng).unwrap().1;
                writes.push((offset, source.block(choose_block(source, rng)).to_vec()));
            }
            "stale" => {
                let earlier = &history.earlier_image.members[member].1;
                if rng.random_ratio(1, 4) {
                    (*medium, self.reaches_records) = (earlier.clone(), true);
                } else {
                    writes.push((offset, earlier.read(offset, length).to_vec()));
                }
            }
            _ => {
                medium.resize(medium.size().min(offset + rng.random_range(0..2) * 512));
                self.reaches_records = true;
            }
        }
        let slabs = Regions::of_member(whole.block(0)).unwrap().slabs;
        for (offset, bytes) in writes {
            self.reaches_records |= offset < slabs.start || offset + bytes.len() as u64 > slabs.end;
            medium.overwrite(offset, &bytes);
        }
        self.struck.insert(member);
    }
}

/// A written block. Most blocks are user data, so the pool's own records are favoured.
fn choose_block(medium: &Medium, rng: &mut ChaCha8Rng) -> u64 {
    let slabs = Regions::of_member(medium.block(0)).unwrap().slabs;
    let class = rng.random_range(0..4);
    let is_wanted = |&block: &u64| {
        let (bytes, is_in_slabs) = (medium.block(block), slabs.contains(&(block * BLOCK_BYTES)));
        match class {
            0 => true,
            1 => !is_in_slabs && bytes.starts_with(b"HF"),
            _ => is_in_slabs && !is_user_data(bytes) && bytes != [0; BLOCK],
        }
    };
    medium.written().into_iter().filter(is_wanted).choose(rng).unwrap_or(0)
}

/// Changes fields of one kind of record, on one member or on all, and puts the checksums right.
fn forge(image: &mut Image, rng: &mut ChaCha8Rng) {
    let first = &image.members[0].1;
    let label = Label::decode(first.block(0)).unwrap();
    let regions = Regions::of_member(first.block(0)).unwrap();
    let root = first.read(regions.roots[0].start, (regions.roots[0].end - regions.roots[0].start) as usize);
    let log_id = Root::decode(&root, label.pool).map_or(0, |root| root.log_id);
    let (magic, seed) = match rng.random_range(0..10) {
        0 | 1 => (b"HFlb", 0),
        2 => (b"HFow", label.pool.0),
        3..6 if log_id != 0 => (b"HFlg", log_id),
        _ => (b"HFrt", label.pool.0),
    };
    let only = rng.random_ratio(1, 4).then(|| rng.random_range(0..image.members.len()));
    let edits_seed = rng.random();
    println!("forge {} on member {only:?}", magic.escape_ascii());
    for (index, (_, medium)) in image.members.iter_mut().enumerate() {
        for offset in medium.written().into_iter().map(|block| block * BLOCK_BYTES) {
            if only.is_some_and(|only| only != index) || regions.slabs.contains(&offset) {
                continue;
            }
            let Some(mut record) = unseal(medium, offset, magic, seed) else { continue };
            // Equal copies get equal changes.
            let mut edits: ChaCha8Rng = rand::SeedableRng::seed_from_u64(edits_seed);
            for _ in 0..edits.random_range(1..=2) {
                change_field(&mut record, magic == b"HFlg", &mut edits);
            }
            let length = (record.len() - HEADER) as u32;
            record[16..HEADER].copy_from_slice(&length.to_le_bytes());
            let checksum = XxHash3_64::oneshot_with_seed(seed, &record[12..]);
            record[4..12].copy_from_slice(&checksum.to_le_bytes());
            medium.overwrite(offset, &record);
        }
    }
}

/// The envelope and payload at this offset, if a whole record of that kind is there.
fn unseal(medium: &Medium, offset: u64, magic: &[u8; 4], seed: u64) -> Option<Vec<u8>> {
    let header = medium.read(offset, HEADER);
    if !header.starts_with(magic) {
        return None;
    }
    let length = u32::from_le_bytes(header[16..].try_into().unwrap()) as usize;
    let record = medium.read(offset, HEADER + length.min(4 << 20)).to_vec();
    (record[4..12] == XxHash3_64::oneshot_with_seed(seed, &record[12..]).to_le_bytes()).then_some(record)
}

/// Nearly every field of a payload is a varint. This replaces one of them, whatever it means.
fn change_field(record: &mut Vec<u8>, is_log: bool, rng: &mut ChaCha8Rng) {
    let mut fields: Vec<Range<usize>> = Vec::new();
    // After its first fields, a log record is mostly a client's bytes.
    for bytes in record[HEADER..].split_inclusive(|&byte| byte < 0x80).take(if is_log { 8 } else { usize::MAX }) {
        let start = fields.last().map_or(HEADER, |last| last.end);
        fields.push(start..start + bytes.len());
    }
    let field = fields.choose(rng).unwrap().clone();
    let old = record[field.clone()].iter().rev().fold(0u64, |value, byte| value << 7 | u64::from(byte & 0x7f));
    let power = 1u64 << rng.random_range(0..64);
    let nearby = [old.wrapping_add(1), old.wrapping_sub(1), old.wrapping_mul(2), old / 2];
    let extreme = [0, 1, rng.random_range(2..128), power, power - 1, u32::MAX.into(), u64::MAX];
    let new = *[&nearby[..], &extreme].concat().choose(rng).unwrap();
    println!("  the field at byte {} goes from {old} to {new}", field.start - HEADER);
    record.splice(field, holdfast_format::encode(&new));
}
