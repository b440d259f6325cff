//! Reads the manifest and the journal that a root leads to.
//!
//! If a part of them is lost, the rest is loaded and marked as damaged. Such a pool is only ever read, and wherever the
//! lost part could have said something newer, it reads as an error.

use std::ops::Range;

use holdfast_format::{
    Changes, DittoPointer, JournalBlock, Key, Manifest, ManifestIndex, ManifestRoot, MapState, Pointer, RecordKey,
    RecordKind, Records, v1,
};
use holdfast_pool::manifest::ManifestPages;

use crate::parity::{Parity, read_ditto};
use crate::volumes::{Damage, Recent, Stored};

/// Blocks that are read together.
const BATCH_BLOCKS: usize = 256;

/// Gives the parity manager its part, and yields the volume manager's. `None` if nothing can be made of it.
pub(super) async fn load(parity: &Parity) -> Option<Stored> {
    let (root, rows) = (parity.pool().terms.root.clone(), parity.pool().sizing.slab_rows);
    if !root.manifest_segments.iter().all(|segment| segment.is_sane(rows)) {
        return None;
    }
    match root.manifest {
        ManifestRoot::Paged { index, changes } => load_pages(parity, index, &changes).await,
        ManifestRoot::Unmigrated(blob) => load_unmigrated(parity, blob).await,
    }
}

async fn load_pages(parity: &Parity, index: Vec<DittoPointer>, changes: &Changes) -> Option<Stored> {
    let blocks = read_ditto(parity, &index).await.into_iter().collect::<Result<Vec<_>, _>>().ok()?;
    let pages = ManifestIndex::decode(&blocks).ok()?;
    let (mut stored, mut damage, mut number) = (Records::default(), Damage::default(), 0);
    for batch in pages.0.chunks(BATCH_BLOCKS) {
        for block in read_ditto(parity, &batch.iter().map(|page| page.1).collect::<Vec<_>>()).await {
            match block {
                Ok(block) => stored.add_page(&block).ok()?,
                Err(_) => note_lost_page(&mut damage, &pages, number),
            }
            number += 1;
        }
    }
    let records = stored.with_changes(changes).ok()?;
    let (manifest, map) = (Manifest::load(&records).ok()?, MapState::load(&records).ok()?);
    if !map.is_sane() || !parity.update(|pool| pool.load(manifest, ManifestPages::loaded(stored, pages, index))) {
        return None;
    }
    let mut recent = Recent::default();
    for batch in map.journal.chunks(BATCH_BLOCKS) {
        let blocks = read_ditto(parity, &batch.iter().map(|block| block.pointer).collect::<Vec<_>>()).await;
        for (JournalBlock { keys, .. }, block) in batch.iter().zip(blocks) {
            match block {
                Ok(block) => recent.extend(JournalBlock::decode(&block).ok()?),
                Err(_) => damage.add("a block of the map's journal", Some(*keys.start()..keys.end().successor())),
            }
        }
    }
    Some(Stored { map, recent, released: Vec::new(), damage })
}

fn note_lost_page(damage: &mut Damage, pages: &ManifestIndex, number: usize) {
    let first = if number == 0 { RecordKey::MIN.0 } else { pages.0[number].0.0 };
    let last = pages.0.get(number + 1).map_or(RecordKind::SegmentUse, |next| next.0.0);
    let everything: Range<Key> = Key::MIN..Key::MAX;
    if MapState::ESSENTIAL.contains(&first) {
        damage.add("the top of the block map", Some(everything));
    }
    if first <= RecordKind::Snapshot && last >= RecordKind::Volume {
        damage.add("a part of the list of volumes and snapshots", None);
    }
    if last > RecordKind::Snapshot {
        damage.add("a part of the segment table", None);
    }
}

/// The journal is kept in memory, and the first checkpoint writes it again and frees its blocks.
async fn load_unmigrated(parity: &Parity, blob: v1::Blob) -> Option<Stored> {
    let read = async |pointers: &[Pointer]| {
        let pointers: Vec<DittoPointer> = pointers.iter().map(|&pointer| pointer.into()).collect();
        read_ditto(parity, &pointers).await.into_iter().collect::<Result<_, _>>().ok()
    };
    let pool = parity.pool().id;
    let (manifest, mut map, journal) = v1::manifest(blob, pool, &read).await?;
    if !map.is_sane() || !parity.update(|pool| pool.load(manifest, ManifestPages::default())) {
        return None;
    }
    let released;
    (map.journal_tail, released) = journal.read(&read).await?;
    Some(Stored { map, recent: Recent::default(), released, damage: Damage::default() })
}
