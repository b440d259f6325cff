//! Puts clients' writes into the map, and takes out what deleted volumes and snapshots leave behind.

use std::ops::Range;

use holdfast_format::{BLOCK, Key, Owner, PAGE_ENTRIES, Piece, Value, ViewId};

use super::committer::Committer;
use super::lineage::{Entry, Group, groups};
use super::scan::{Scan, keys_of};
use super::{Books, Listing};
use crate::Result;
use crate::parity::{Message, Stream};
use crate::runtime::breathe;

/// Ranges that are looked up together, between two turns for the clients.
const LOOKUPS: usize = 128;
/// Zeroing heals a scar one entry at a time, so it stops after this many blocks. The rest still reads as an error.
const HEALED_BLOCKS: usize = 1 << 20;

impl Books {
    /// Sets a block of a volume, and yields the change in how many blocks of data the volume reads.
    fn set(&mut self, volume: &Listing, block: u64, old: &[Entry], value: Value) -> i64 {
        let key = Key::new(volume.family, block, volume.layer);
        let had_data = self.lineage.visible(old, volume.layer).is_some_and(|index| old[index].1 != Value::ZERO);
        let mut new = Group::from_slice(old);
        match old.binary_search_by_key(&key, |entry| entry.0) {
            Ok(index) => new[index].1 = value,
            Err(index) => new.insert(index, (key, value)),
        }
        self.regroup(old, new);
        i64::from(value != Value::ZERO) - i64::from(had_data)
    }

    /// Sets blocks, given in order, that all lie within the scan.
    fn set_all(&mut self, volume: &Listing, scan: &Scan, values: impl Iterator<Item = (u64, Value)>) {
        let (mut groups, mut change) = (groups(&scan.entries).peekable(), 0);
        for (block, value) in values {
            while groups.next_if(|group| group[0].0.block() < block).is_some() {}
            change +=
                self.set(volume, block, groups.next_if(|group| group[0].0.block() == block).unwrap_or(&[]), value);
        }
        let head = &mut self.catalog.volumes.get_mut(&volume.name).expect("a listed volume exists").head;
        head.mapped_blocks = head.mapped_blocks.checked_add_signed(change).expect("a block is unmapped once");
    }

    /// Forgets the layers that have neither a name nor an entry, and the families that have no layer.
    pub(super) fn tidy_layers(&mut self) {
        self.reindex();
        let named: rustc_hash::FxHashSet<_> = self.directory.iter().map(|listing| listing.layer).collect();
        let (catalog, mut heirs) = (&mut self.catalog, rustc_hash::FxHashMap::default());
        catalog.layers.retain(|id, layer| {
            layer.parent = layer.parent.and_then(|parent| heirs.get(&parent).copied().unwrap_or(Some(parent)));
            // Under a scar, an empty layer stands for the entries that it may have had.
            let has_lost = self.lineage.views[id] > 0 && !catalog.families[&layer.family].scars.is_empty();
            let stays = layer.entries > 0 || named.contains(id) || has_lost;
            heirs.extend((!stays).then_some((*id, layer.parent)));
            stays
        });
        let peopled: rustc_hash::FxHashSet<_> = catalog.layers.values().map(|layer| layer.family).collect();
        catalog.families.retain(|id, _| peopled.contains(id));
        if !heirs.is_empty() {
            self.reindex();
        }
    }
}

impl Committer {
    /// Writes the pieces' data and points the map at it.
    pub async fn apply(&mut self, pieces: &[(ViewId, Piece)]) -> Result<()> {
        let directory = self.books().directory.clone();
        let pieces = || pieces.iter().filter_map(|(view, piece)| Some((directory.get(*view)?, piece)));
        let (mut blocks, mut runs) = (Vec::new(), Vec::new());
        for (volume, piece) in pieces() {
            let Some(data) = &piece.data else { continue };
            runs.push((volume, piece.block..piece.end(), blocks.len()));
            blocks.extend((piece.block..piece.end()).zip((0..).step_by(BLOCK)).map(|(block, at)| {
                (Owner::Data(Key::new(volume.family, block, volume.layer)), data.slice(at..at + BLOCK))
            }));
        }
        let pointers = self.parity.ask(|reply| Message::Write(Stream::Fresh, blocks, reply)).await?;
        self.books().unmapped = pointers.iter().copied().map(Some).collect();

        // Volumes of one family may set the same block, so one batch of lookups serves one volume.
        for batch in runs.chunk_by(|a, b| a.0.id == b.0.id).flat_map(|runs| runs.chunks(LOOKUPS)) {
            let mut batch = batch.to_vec();
            while !batch.is_empty() {
                let ranges: Vec<_> = batch.iter().map(|(volume, blocks, _)| keys_of(volume.family, blocks)).collect();
                for ((volume, blocks, first), scan) in batch.iter_mut().zip(self.insist(&ranges).await?) {
                    let done = blocks.start..scan.end.block();
                    self.books().set_all(
                        volume,
                        &scan,
                        done.clone().zip(pointers[*first..].iter().map(|&it| it.into())),
                    );
                    let next = *first + done.clone().count();
                    self.books().unmapped[*first..next].fill(None);
                    (blocks.start, *first) = (done.end, next);
                }
                batch.retain(|(_, blocks, _)| !blocks.is_empty());
                breathe().await;
            }
        }
        for (volume, piece) in pieces().filter(|(_, piece)| piece.data.is_none()) {
            self.zero(volume, piece.block..piece.end()).await?;
        }
        Ok(())
    }

    /// Costs what the range has mapped, however long it is.
    pub async fn zero(&mut self, volume: &Listing, mut blocks: Range<u64>) -> Result<()> {
        while !blocks.is_empty() {
            let scan = self.insist(&[keys_of(volume.family, &blocks)]).await?.remove(0);
            {
                let (books, end) = (&mut *self.books(), scan.end.block());
                let has_data = |group: &&[Entry]| {
                    books.lineage.visible(group, volume.layer).is_some_and(|at| group[at].1 != Value::ZERO)
                };
                let mut due: Vec<u64> =
                    groups(&scan.entries).filter(has_data).map(|group| group[0].0.block()).collect();
                let scars = &books.catalog.families[&volume.family].scars;
                due.extend(
                    scars
                        .iter()
                        .flat_map(|it| it.blocks.start.max(blocks.start)..it.blocks.end.min(end))
                        .take(HEALED_BLOCKS),
                );
                due.sort_unstable();
                due.dedup();
                books.set_all(volume, &scan, due.into_iter().map(|block| (block, Value::ZERO)));
                blocks.start = end;
            }
            self.bound_changes().await?;
            breathe().await;
        }
        Ok(())
    }

    /// Drops some of the entries that no view reads. Says whether there is anything to commit.
    pub async fn reclaim(&mut self) -> Result<bool> {
        let limit = self.journal_limit() / 8;
        for _ in 0..4 {
            let due = {
                let families = &self.books().catalog.families;
                families
                    .range(self.reclaimed..)
                    .chain(families)
                    .find_map(|(&id, family)| Some((id, family.reclaim_from?)))
            };
            let Some((family, from)) = due else { break };
            // Families take turns, a pass each.
            self.reclaimed = family;
            let scan = self.insist(&[keys_of(family, &(from..Key::END_BLOCK))]).await?.remove(0);
            let is_finished = scan.end.block() == Key::END_BLOCK;
            {
                let books = &mut *self.books();
                groups(&scan.entries).for_each(|group| books.regroup(group, Group::from_slice(group)));
                let record = books.catalog.families.entry(family).or_default();
                record.reclaim_from = if is_finished {
                    std::mem::take(&mut record.reclaim_again).then_some(0)
                } else {
                    Some(scan.end.block())
                };

                if is_finished {
                    books.tidy_layers();
                }
            }
            if is_finished {
                self.reclaimed.0 += 1;
            }
            if is_finished || self.books().unjournalled.len() >= limit.max(PAGE_ENTRIES) {
                return Ok(true);
            }
            breathe().await;
        }
        Ok(false)
    }
}
