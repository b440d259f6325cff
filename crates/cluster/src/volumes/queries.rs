//! What the volume manager answers without changing anything: reads, block status, the cost of a write, status.

use std::ops::Range;

use bytes::Bytes;
use holdfast_format::{BLOCK_BYTES, Key, LostBlock, Piece, Pointer, Value, ViewId, ZEROS};
use smallvec::SmallVec;

use super::lineage::groups;
use super::losses::MOST_LOST_BLOCKS;
use super::scan::{Scan, keys_of};
use super::{Books, Mapped, Runs, Space, Volumes};
use crate::parity::{Message, ReadFault};
use crate::{Health, Status, VolumeStatus, Work};

/// What a write does to the pool's space, in blocks.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cost {
    /// Newly used.
    pub taken: u64,
    /// The part of that which the volume had not reserved.
    pub unreserved: u64,
    /// Zeroed, and read by no other view.
    pub freed: u64,
    /// Zeroed, and kept for another view. Each takes an entry in the map.
    pub hidden: u64,
}

impl Cost {
    /// What so many new entries add to the space that is used.
    pub fn map_blocks(entries: u64) -> u64 {
        entries.div_ceil(64)
    }
}

impl std::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            taken: self.taken + other.taken,
            unreserved: self.unreserved + other.unreserved,
            freed: self.freed + other.freed,
            hidden: self.hidden + other.hidden,
        }
    }
}

impl std::ops::Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            taken: self.taken - other.taken,
            unreserved: self.unreserved - other.unreserved,
            freed: self.freed - other.freed,
            hidden: self.hidden - other.hidden,
        }
    }
}

type Found = SmallVec<[(Key, Pointer); 2]>;

impl Books {
    /// Appends the blocks of data that a view reads in a scan that began at block `from`.
    fn resolve(&self, view: ViewId, from: u64, scan: &Scan, found: &mut Found) -> Result<(), ReadFault> {
        let view = self.directory.get(view).filter(|_| self.in_doubt != Some(view)).ok_or(ReadFault::Unreachable)?;
        let visible =
            || groups(&scan.entries).filter_map(|group| Some(group[self.lineage.visible(group, view.layer)?]));
        if self.catalog.families.get(&view.family).is_some_and(|family| !family.scars.is_empty()) {
            let mut keys = visible().map(|entry| entry.0).peekable();
            if (from..scan.end.block())
                .any(|block| self.is_in_doubt(view, block, keys.next_if(|it| it.block() == block)))
            {
                return Err(ReadFault::Corrupt);
            }
        }
        found.extend(visible().filter_map(|(key, value)| Some((key, value.pointer()?))));
        Ok(())
    }
}

impl Volumes {
    /// Where a run's blocks of data lie. The caller holds an era.
    async fn locate(&self, view: ViewId, mut run: Range<u64>, found: &mut Found) -> Result<(), ReadFault> {
        let family = self.books().directory.get(view).ok_or(ReadFault::Unreachable)?.family;
        while !run.is_empty() {
            let from = run.start;
            let scan = self.scan(keys_of(family, &run), |books, scan| {
                books.resolve(view, from, &scan, found).map(|()| scan.end.block())
            });
            run.start = scan.await.map_err(|fault| fault.fault)??;
        }
        Ok(())
    }

    pub(super) async fn prefetch(&self, view: ViewId, blocks: Range<u64>) -> Option<()> {
        let (_permit, _era) = (self.prefetches.try_acquire().ok()?, self.enter_era());
        let end = self.books().directory.get(view)?.size_bytes.div_ceil(BLOCK_BYTES).min(blocks.end);
        let mut found = Found::new();
        self.locate(view, blocks.start..end, &mut found).await.ok()?;
        self.parity.tell(Message::Prefetch(found.iter().map(|(_, pointer)| pointer.address).collect()));
        Some(())
    }

    /// Appends a block whose map pages and data are in memory. On failure `out` may have anything appended.
    pub fn read_now(&self, view: ViewId, block: u64, out: &mut Vec<u8>) -> Option<()> {
        let (books, mut found) = (&mut *self.books(), Found::new());
        let scan = books.scan_cached(&keys_of(books.directory.get(view)?.family, &(block..block + 1)))?;
        books.resolve(view, block, &scan, &mut found).ok()?;
        match found.first() {
            Some(&(_, pointer)) => self.parity.visit(|parity| parity.read_now(pointer, out))?,
            None => out.extend_from_slice(&ZEROS),
        }
        Some(())
    }

    pub(super) async fn read(&self, view: ViewId, runs: Runs) -> Result<Vec<Bytes>, ReadFault> {
        let _era = self.enter_era();
        let mut found = Found::new();
        for run in &runs {
            self.locate(view, run.clone(), &mut found).await?;
        }
        let pointers: Vec<Pointer> = found.iter().map(|&(_, pointer)| pointer).collect();
        let contents =
            if found.is_empty() { Vec::new() } else { self.parity.ask(|reply| Message::Read(pointers, reply)).await };
        let is_lost = |content: &Result<_, _>| content.as_ref().is_err_and(|&fault| fault != ReadFault::Outage);
        let mut faults = found.iter().zip(&contents).filter(|(_, content)| is_lost(content)).peekable();
        if faults.peek().is_some() && !self.env.is_disturbed() {
            faults.for_each(|(&(key, pointer), _)| self.note_lost(LostBlock { key, address: pointer.address }));
        }
        let mut contents = found.iter().map(|(key, _)| key.block()).zip(contents).peekable();
        let content = |block| contents.next_if(|it| it.0 == block).map_or(Ok(Bytes::from_static(&ZEROS)), |it| it.1);
        runs.into_iter().flatten().map(content).collect()
    }

    /// What cannot be looked up counts as data.
    pub(super) async fn mapped(&self, view: ViewId, blocks: Range<u64>) -> Mapped {
        let _era = self.enter_era();
        let unknown = (vec![blocks.clone()], blocks.end);
        let Some(view) = self.books().directory.get(view).cloned() else { return unknown };
        let scan = self.scan(keys_of(view.family, &blocks), |books, scan| {
            let layer = books.directory.get(view.id)?.layer;
            let visible = groups(&scan.entries).filter_map(|group| Some(group[books.lineage.visible(group, layer)?]));
            let mut runs: Vec<_> =
                visible.filter(|it| it.1 != Value::ZERO).map(|(key, _)| key.block()..key.block() + 1).collect();
            runs.extend(books.catalog.families.get(&view.family)?.scars.iter().map(|scar| scar.blocks.clone()));
            Some((runs, scan.end.block()))
        });
        scan.await.ok().flatten().unwrap_or(unknown)
    }

    /// What cannot be looked up is taken to be shared.
    pub(super) async fn cost(&self, view: ViewId, pieces: Vec<Piece>) -> (Cost, Space) {
        let _era = self.enter_era();
        let mut cost = Cost::default();
        let Some(view) = self.books().directory.get(view).cloned() else { return (cost, self.space()) };
        // Trimming or rolling back a volume with snapshots can promise more than there is. The other volumes come first.
        let space = self.space();
        let has_reservation = view.is_thick && (view.is_alone || space.promised <= space.limits.capacity);
        for piece in pieces {
            let (mut blocks, mut own, mut shared) = (piece.block..piece.end(), 0, 0);
            while !blocks.is_empty() {
                let scan = self.scan(keys_of(view.family, &blocks), |books, scan| {
                    for group in groups(&scan.entries) {
                        let Some(index) =
                            books.lineage.visible(group, view.layer).filter(|&at| group[at].1 != Value::ZERO)
                        else {
                            continue;
                        };
                        *(if books.lineage.readers(group, &books.lineage.views)[index] == 1 {
                            &mut own
                        } else {
                            &mut shared
                        }) += 1;
                    }
                    scan.end.block()
                });
                blocks.start = scan.await.unwrap_or(blocks.end);
                crate::runtime::breathe().await;
            }
            if piece.data.is_none() {
                (cost.freed, cost.hidden) = (cost.freed + own, cost.hidden + shared);
                continue;
            }
            cost.taken += piece.count - own;
            cost.unreserved += if has_reservation { shared } else { piece.count - own };
        }
        (cost, self.space())
    }

    /// Adds the volume manager's part to the parity manager's.
    pub(super) fn complete_report(&self, mut status: Status) -> Status {
        let (space, books) = (self.space(), self.books());
        status.used_bytes = books.catalog.data_blocks * BLOCK_BYTES;
        status.available_bytes = status.capacity_bytes.saturating_sub(space.promised * BLOCK_BYTES);
        status.volumes.extend(books.catalog.volumes.iter().map(|(name, volume)| {
            let mut snapshots: Vec<_> = volume.snapshots.iter().collect();
            snapshots.sort_by_key(|(_, view)| view.id);
            VolumeStatus {
                name: name.clone(),
                size_bytes: volume.head.size_bytes,
                thin: volume.thin,
                used_bytes: volume.head.mapped_blocks * BLOCK_BYTES,
                snapshots: snapshots.into_iter().map(|(name, _)| name.clone()).collect(),
                clients: Vec::new(),
            }
        }));
        status.lost = books.lost_ranges.clone();
        if !status.lost.is_empty() {
            let more = if books.lost.len() >= MOST_LOST_BLOCKS { ", and more than are listed" } else { "" };
            status.problems.push(format!(
                "some blocks cannot be read{more}; unless a disk recovers, overwrite them from a backup"
            ));
            if status.health == Health::Healthy {
                status.health = Health::Degraded;
            }
        }
        if let (over @ 1.., false) =
            (space.promised.saturating_sub(status.capacity_bytes / BLOCK_BYTES), space.is_reclaiming)
        {
            status.notes.push(format!(
                "{} MiB more are used or reserved than fit; writes may fail until a snapshot is deleted",
                (over * BLOCK_BYTES).div_ceil(1 << 20)
            ));
        }
        if space.is_reclaiming && !self.env.options.read_only {
            let unread = books.catalog.layers.iter().filter(|(id, _)| books.lineage.views[id] == 0);
            let total_bytes = unread.map(|(_, layer)| layer.entries).sum::<u64>().max(1) * BLOCK_BYTES;
            status.work.push(Work { kind: "reclaim".to_owned(), done_bytes: 0, total_bytes });
        }
        status
    }
}
