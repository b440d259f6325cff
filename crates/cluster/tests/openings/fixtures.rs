//! The pools in `tests/pool/format-1`, whose README says how they were made and packed.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use holdfast_cluster::{Cluster, Health};
use holdfast_device::sim::Medium;
use serde::Deserialize;

use crate::contents::{Contents, Version};
use crate::machine::Image;
use crate::{BLOCK, BLOCK_BYTES};

/// In a disk's table, stands for the XOR of the other disks' blocks at the same offset.
const PARITY: u16 = u16::MAX;

/// Counts of blocks with one version, by view.
type Runs = BTreeMap<String, Vec<(usize, Version)>>;

#[derive(Deserialize)]
struct Description {
    disks: usize,
    disk_blocks: usize,
    absent: Vec<String>,
    views: Runs,
    before_log: Runs,
    read_only: Figures,
    settled: Figures,
}

/// What the lists and `status` say.
#[derive(Debug, PartialEq, Deserialize)]
pub struct Figures {
    /// Each view's name, size, used bytes, and the bytes that deleting it would free.
    pub lists: Vec<(String, u64, u64, u64)>,
    pub used_bytes: u64,
    pub health: Health,
    pub layout: String,
    /// The view, offset and length of each lost range.
    pub lost: Vec<(String, u64, u64)>,
}

pub struct Fixture {
    pub image: Image,
    /// Members that the pool has gone on without.
    pub absent: Vec<(String, Medium)>,
    pub contents: Contents,
    /// The views that the log changes, as the last checkpoint has them.
    pub before_log: Contents,
    /// What the release reported when it opened the pool for reading.
    pub read_only: Figures,
    /// What it reported when it had opened the pool for writing and finished all background work.
    pub settled: Figures,
}

impl Figures {
    pub async fn of(cluster: &Cluster) -> Self {
        let lists = cluster.usage().await.unwrap().into_iter().map(|it| {
            let name = it.snapshot.map_or(it.volume.clone(), |snapshot| format!("{}@{snapshot}", it.volume));
            (name, it.size_bytes, it.used_bytes, it.frees_bytes)
        });
        let status = cluster.status().await.unwrap();
        let lost = status.lost.into_iter().map(|it| (it.volume, it.offset, it.length)).collect();
        Self {
            lists: lists.collect(),
            used_bytes: status.used_bytes,
            health: status.health,
            layout: status.layout,
            lost,
        }
    }
}

impl Fixture {
    pub fn load(name: &str) -> Self {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/pool/format-1");
        let read = |ending| std::fs::read(folder.join(format!("{name}.{ending}"))).unwrap();
        let description: Description = serde_json::from_slice(&read("json")).unwrap();
        let mut image = Image::blank(description.disks);
        let members = image.names.iter().cloned().zip(unpack(&read("disks.xz"), &description));
        let (absent, present): (Vec<_>, _) = members.partition(|(name, _)| description.absent.contains(name));
        image.members = present;
        let Description { views, before_log, read_only, settled, .. } = description;
        Self { image, absent, contents: expand(views), before_log: expand(before_log), read_only, settled }
    }
}

fn expand(views: Runs) -> Contents {
    let versions = |runs: Vec<(usize, Version)>| runs.into_iter().flat_map(|(count, it)| vec![it; count]).collect();
    Contents(views.into_iter().map(|(name, runs)| (name, versions(runs))).collect())
}

fn unpack(mut packed: &[u8], description: &Description) -> Vec<Medium> {
    let mut bytes = Vec::new();
    lzma_rs::xz_decompress(&mut packed, &mut bytes).unwrap();
    let (tables, blocks) = bytes.split_at_mut(2 * description.disks * description.disk_blocks);
    for coded in blocks.chunks_mut(1 + BLOCK) {
        let stride = usize::from(coded[0]);
        for at in 1 + stride..coded.len() {
            coded[at] = coded[at].wrapping_add(coded[at - stride]);
        }
    }
    let blocks: Vec<Bytes> = blocks.chunks(1 + BLOCK).map(|coded| coded[1..].to_vec().into()).collect();
    let entry = |disk: usize, block: usize| {
        let at = 2 * (disk * description.disk_blocks + block);
        u16::from_le_bytes([tables[at], tables[at + 1]])
    };
    let stored = |entry: u16| blocks.get(usize::from(entry).checked_sub(1)?);
    let parity = |block: usize| {
        let mut sum = vec![0; BLOCK];
        for other in (0..description.disks).filter_map(|disk| stored(entry(disk, block))) {
            sum.iter_mut().zip(other).for_each(|(sum, byte)| *sum ^= byte);
        }
        Bytes::from(sum)
    };
    let disk = |disk: usize| {
        let mut medium = Medium::new(description.disk_blocks as u64 * BLOCK_BYTES);
        for block in (0..description.disk_blocks).filter(|&block| entry(disk, block) != 0) {
            let bytes = match entry(disk, block) {
                PARITY => parity(block),
                entry => stored(entry).unwrap().clone(),
            };
            let write = medium.begin_write(block as u64 * BLOCK_BYTES, &[bytes]);
            medium.finish_write(write, true);
        }
        medium
    };
    (0..description.disks).map(disk).collect()
}
