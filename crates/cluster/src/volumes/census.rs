//! Passes over the whole map: to recount it, to audit it, and to say what deleting each snapshot would free.

use std::collections::BTreeMap;

use holdfast_format::{BLOCK_BYTES, Checksum, Key, LayerId, Owner, Pointer, Value};
use rustc_hash::FxHashMap;

use super::lineage::{Entry, Group, groups, sums};
use super::scan::{PageFault, Place};
use super::{Books, Volumes};
use crate::parity::{self, Message};
use crate::runtime::breathe;
use crate::{Error, Result, Usage};

/// Every count that is kept as the map changes, taken afresh.
#[derive(Default)]
pub(super) struct Census {
    segments: parity::Census,
    tree_pages: u64,
    data_blocks: u64,
    entries: BTreeMap<LayerId, u64>,
    /// Blocks of data that a view at each layer reads.
    mapped: BTreeMap<LayerId, i64>,
    /// Entries that no view reads and that no reclaiming is due to find.
    leaked: u64,
}

impl Volumes {
    /// Calls `visit` for each group, passing over what is under unreadable pages. Yields the first of those.
    async fn visit_groups(&self, mut visit: impl FnMut(&Books, &[Entry])) -> Option<PageFault> {
        let (mut from, mut end, mut first_fault) = (Key::MIN, Key::MAX, None);
        while from < Key::MAX {
            let _era = self.enter_era();
            let scanned = self.scan(from..end, |books, scan| {
                groups(&scan.entries).for_each(|group| visit(books, group));
                scan.end
            });
            (from, end) = match scanned.await {
                Ok(reached) => (reached, Key::MAX),
                Err(fault) => {
                    let keys = fault.place.keys.clone();
                    first_fault.get_or_insert(fault);
                    if from < keys.start { (from, keys.start) } else { (keys.end, Key::MAX) }
                }
            };
            breathe().await;
        }
        first_fault
    }

    /// Calls `visit` for each block that the map or the journal refers to. Only the committer's turn keeps this exact.
    pub(super) async fn visit_blocks(&self, mut visit: impl FnMut(Owner, Pointer)) -> Option<PageFault> {
        let mut places: Vec<Place> = self.books().tree.map(Place::root).into_iter().collect();
        while let Some(place) = places.pop() {
            visit(Owner::Page(place.keys.start), place.pointer);
            let Ok(page) = self.pages(std::slice::from_ref(&place)).await.remove(0) else { continue };
            let children = (0..page.count()).map(|index| place.child(&page, index));
            match page.level() {
                0 => {}
                1 => children.for_each(|leaf| visit(Owner::Page(leaf.keys.start), leaf.pointer)),
                _ => places.extend(children),
            }
        }
        for address in self.books().journal.iter().flat_map(|run| run.blocks.clone()) {
            visit(Owner::Blob, Pointer { address, checksum: Checksum(0) });
        }
        let data = |_: &Books, group: &[Entry]| {
            group
                .iter()
                .filter_map(|&(key, value)| Some((key, value.pointer()?)))
                .for_each(|(key, it)| visit(Owner::Data(key), it));
        };
        self.visit_groups(data).await
    }

    pub(super) async fn census(&self) -> Result<Census, PageFault> {
        let mut census = Census::default();
        let count_block = |owner, pointer: Pointer| {
            *census.segments.entry(pointer.address.segment()).or_default() += 1;
            census.tree_pages += u64::from(matches!(owner, Owner::Page(_)));
            census.data_blocks += u64::from(matches!(owner, Owner::Data(_)));
        };
        self.visit_blocks(count_block).await.map_or(Ok(()), Err)?;
        let count_group = |books: &Books, group: &[Entry]| {
            let is_data = |index: usize| i64::from(group[index].1 != Value::ZERO);
            for (index, hidden) in books.lineage.hidden(group).into_iter().enumerate() {
                *census.entries.entry(group[index].0.layer()).or_default() += 1;
                *census.mapped.entry(group[index].0.layer()).or_default() += is_data(index) - hidden.map_or(0, is_data);
            }
            let (family, block) = (group[0].0.family(), group[0].0.block());
            if books
                .catalog
                .families
                .get(&family)
                .is_none_or(|it| !it.reclaim_again && it.reclaim_from.is_none_or(|from| block < from))
            {
                let mut kept = Group::from_slice(group);
                books.lineage.prune(&mut kept, books.is_scarred(family, block));
                census.leaked += (group.len() - kept.len()) as u64;
            }
        };
        self.visit_groups(count_group).await.map_or(Ok(()), Err)?;
        for (id, layer) in &self.books().catalog.layers {
            let inherited = layer.parent.map_or(0, |parent| census.mapped[&parent]);
            *census.mapped.entry(*id).or_default() += inherited;
        }
        Ok(census)
    }

    pub(super) fn adopt(&self, mut census: Census) {
        let books = &mut *self.books();
        books
            .unmapped
            .iter()
            .flatten()
            .for_each(|pointer| *census.segments.entry(pointer.address.segment()).or_default() += 1);
        (books.tree_pages, books.catalog.data_blocks) = (census.tree_pages, census.data_blocks);
        books
            .catalog
            .layers
            .iter_mut()
            .for_each(|(id, layer)| layer.entries = census.entries.get(id).copied().unwrap_or(0));
        for view in books.catalog.volumes.values_mut().flat_map(|it| it.snapshots.values_mut().chain([&mut it.head])) {
            view.mapped_blocks = census.mapped[&view.layer] as u64;
        }
        books.catalog.families.values_mut().for_each(super::changes::start_reclaiming_in);
        books.released.clear();
        self.parity.tell(Message::Recount(census.segments));
    }

    pub(super) async fn audit(&self) -> Result<Vec<String>> {
        let _turn = self.turn.lock().await;
        let census = self.census().await.map_err(|_| Error::Lost)?;
        let mut findings = Vec::new();
        {
            let books = self.books();
            let mut compare = |what: String, kept: u64, counted: u64| {
                findings
                    .extend((kept != counted).then(|| format!("{what}: {kept} on record and {counted} in the map")));
            };
            compare("map pages".to_owned(), books.tree_pages, census.tree_pages);
            compare("data blocks".to_owned(), books.catalog.data_blocks, census.data_blocks);
            compare("entries that nothing reads".to_owned(), 0, census.leaked);
            compare(
                "entries".to_owned(),
                books.catalog.layers.values().map(|it| it.entries).sum(),
                census.entries.values().sum(),
            );
            for (id, layer) in &books.catalog.layers {
                compare(format!("entries of {id:?}"), layer.entries, census.entries.get(id).copied().unwrap_or(0));
            }
            for view in books.catalog.volumes.values().flat_map(|it| it.snapshots.values().chain([&it.head])) {
                compare(format!("blocks of {:?}", view.id), view.mapped_blocks, census.mapped[&view.layer] as u64);
            }
        }
        findings.extend(self.parity.ask(|reply| Message::Audit(census.segments, reply)).await);
        Ok(findings)
    }

    /// A block's readers are all one view, or all of one volume, exactly when the spread of their numbers is zero.
    pub(super) async fn usage(&self) -> Result<Vec<Usage>> {
        let catalog = self.books().catalog.clone();
        let mut rows = Vec::new();
        for (name, volume) in &catalog.volumes {
            let mut snapshots: Vec<_> =
                volume.snapshots.iter().map(|(name, view)| (Some(name.clone()), view)).collect();
            snapshots.sort_by_key(|(_, view)| view.id);
            let head_row = rows.len() as i64;
            rows.extend([(None, &volume.head)].into_iter().chain(snapshots).map(|(snapshot, view)| {
                let (size_bytes, used_bytes) = (view.size_bytes, view.mapped_blocks * BLOCK_BYTES);
                (view.layer, head_row, Usage { volume: name.clone(), snapshot, size_bytes, used_bytes, frees_bytes: 0 })
            }));
        }
        let weigh = |weight: fn(i64, i64) -> i64| {
            sums(&catalog.layers, rows.iter().zip(0..).map(|(it, row)| (it.0, weight(row, it.1))))
        };
        let weights = [weigh(|_, _| 1), weigh(|row, _| row), weigh(|_, head| head), weigh(|_, head| head * head)];
        let (mut alone, mut within): (FxHashMap<i64, u64>, FxHashMap<i64, u64>) = Default::default();
        let tally = |books: &Books, group: &[Entry]| {
            let [count, row, head, squares] = weights.each_ref().map(|sums| books.lineage.readers(group, sums));
            for index in (0..group.len()).filter(|&index| group[index].1 != Value::ZERO && count[index] > 0) {
                if count[index] == 1 {
                    *alone.entry(row[index]).or_default() += BLOCK_BYTES;
                }
                if i128::from(count[index]) * i128::from(squares[index]) == i128::from(head[index]).pow(2) {
                    *within.entry(head[index] / count[index]).or_default() += BLOCK_BYTES;
                }
            }
        };
        // What an unreadable page holds cannot be counted, and must not keep the rest from being listed.
        self.visit_groups(tally).await;
        let finish = |((_, head, usage), row): ((LayerId, i64, Usage), i64)| {
            let frees = if row == head { &within } else { &alone };
            Usage { frees_bytes: frees.get(&row).copied().unwrap_or(0), ..usage }
        };
        Ok(rows.into_iter().zip(0..).map(finish).collect())
    }
}
