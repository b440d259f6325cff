//! What a volume or snapshot may hold.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use super::block::{Block, Effect, Patch, ZEROS};
use super::doubt::{Answers, Question};
use super::origin::Origin;
use super::{BLOCK, Edit, Identity, Loss, Tick};

#[derive(Default)]
pub struct Image {
    pub size: u64,
    /// The volume that it descends from.
    pub family: Origin,
    /// For a snapshot, as it was first listed.
    pub identity: Option<Identity>,
    /// How many batches were submitted.
    pub batches: u64,
    /// A block that is not here holds zeros.
    blocks: BTreeMap<u64, Block>,
    /// The blocks that a crash may change.
    unflushed: BTreeSet<u64>,
}

/// Splits a byte range into block numbers, each with its part of the block and its part of the range.
pub fn pieces(offset: u64, length: u64) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    (offset / BLOCK..(offset + length).div_ceil(BLOCK)).map(move |number| {
        let (start, end) = (offset.max(number * BLOCK), (offset + length).min((number + 1) * BLOCK));
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (number, from(number * BLOCK), from(offset))
    })
}

impl Image {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn durable_copy(&self) -> Self {
        let blocks = self.blocks.iter().map(|(&number, block)| (number, block.durable_copy())).collect();
        Self { blocks, family: self.family.clone(), ..Self::new(self.size) }
    }

    pub fn contents(&self, number: u64) -> impl Iterator<Item = &Bytes> {
        self.blocks.get(&number).into_iter().flat_map(Block::contents)
    }

    /// As [`Self::contents`], with the zeros of a block that was never written.
    pub fn versions(&self, number: u64) -> impl Iterator<Item = &[u8]> {
        self.contents(number).map(|data| &data[..]).chain((!self.blocks.contains_key(&number)).then_some(&ZEROS[..]))
    }

    pub fn last_write(&self, number: u64) -> Option<&Origin> {
        self.blocks.get(&number)?.last_write.as_ref()
    }

    /// Yields the blocks that it touched.
    pub fn write(&mut self, edits: &[Edit], effect: &Effect) -> Vec<u64> {
        let mut patches: BTreeMap<u64, Vec<Patch>> = BTreeMap::new();
        for edit in edits {
            for (number, in_block, in_edit) in pieces(edit.offset, edit.length) {
                let zeros = Bytes::from_static(&ZEROS[in_block.clone()]);
                let data = edit.data.as_ref().map_or(zeros, |data| data.slice(in_edit));
                patches.entry(number).or_default().push(Patch { at: in_block.start, data });
            }
        }
        for (&number, patches) in &patches {
            self.blocks.entry(number).or_default().write(patches, effect);
            self.unflushed.insert(number);
        }
        patches.into_keys().collect()
    }

    pub fn flush(&mut self, asked: Tick, batches: bool) {
        self.unflushed.retain(|number| self.blocks.get_mut(number).is_some_and(|block| block.flush(asked, batches)));
    }

    pub fn crash(&mut self, loss: Loss, survivors: Question) {
        self.unflushed.retain(|number| self.blocks.get_mut(number).is_some_and(|block| block.crash(loss, survivors)));
    }

    pub fn resize(&mut self, size: u64) {
        // Growing writes zeros to the rest of what was the last block.
        if let Some(last) = self.blocks.get_mut(&(self.size / BLOCK)) {
            last.touch();
        }
        self.size = size;
        self.blocks.split_off(&size.div_ceil(BLOCK));
        if let Some(last) = self.blocks.get_mut(&(size / BLOCK)) {
            last.truncate((size % BLOCK) as usize);
        }
    }

    /// These blocks take the contents that they have in `other`, if the answer is yes.
    pub fn maybe_copy(&mut self, other: &Self, numbers: impl IntoIterator<Item = u64>, question: Question) {
        let zeros = Block::default();
        for number in numbers {
            self.blocks.entry(number).or_default().maybe_become(other.blocks.get(&number).unwrap_or(&zeros), question);
        }
    }

    /// Checks one block's part of a read.
    pub fn observe(
        &mut self,
        number: u64,
        bytes: Range<usize>,
        found: &[u8],
        answers: &mut Answers,
    ) -> Result<(), String> {
        match self.blocks.get_mut(&number) {
            Some(block) => block.observe(bytes, found, answers),
            None => Block::default().observe(bytes, found, answers),
        }
    }
}
