//! The lists agree with a plain model of the volumes, whatever is written, trimmed, cloned and deleted.

use std::collections::BTreeMap;

use holdfast_cluster::Tuning;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const BLOCKS: usize = 160;
const BLOCK: usize = 4096;

/// For each volume and snapshot, the number of the write that each block holds. Zeros have 0.
#[derive(Default)]
struct Model {
    views: BTreeMap<(String, Option<String>), Vec<u16>>,
    last: u16,
}

impl Model {
    /// Blocks that only the chosen views read.
    fn frees(&self, is_chosen: impl Fn(&(String, Option<String>)) -> bool) -> u64 {
        let of_block = |block: usize| {
            let writes = |side: bool| {
                let views = self.views.iter().filter(|view| is_chosen(view.0) == side);
                views.map(|view| view.1[block]).filter(|&write| write > 0).collect::<std::collections::BTreeSet<_>>()
            };
            writes(true).difference(&writes(false)).count()
        };
        ((0..BLOCKS).map(of_block).sum::<usize>() * BLOCK) as u64
    }

    async fn step(&mut self, cluster: &Cluster, rng: &mut ChaCha8Rng) {
        self.last += 1;
        let ((volume, snapshot), blocks) =
            self.views.iter().choose(rng).map(|it| (it.0.clone(), it.1.clone())).unwrap();
        let (name, force, is_crowded) = (format!("n{}", self.last), true, self.views.len() > 12);
        let change = match (snapshot, rng.random_range(0..8)) {
            (Some(snapshot), 0) if !is_crowded => {
                self.views.insert((name.clone(), None), blocks);
                Change::Clone { volume, snapshot, name }
            }
            (Some(snapshot), 1) => {
                self.views.insert((volume.clone(), None), blocks);
                Change::Rollback { volume, snapshot, force }
            }
            (Some(snapshot), 2) => {
                self.views.remove(&(volume.clone(), Some(snapshot.clone())));
                Change::DeleteSnapshot { volume, snapshot, force }
            }
            (None, 0) if self.views.keys().any(|view| view.0 != volume) => {
                self.views.retain(|view, _| view.0 != volume);
                Change::DeleteVolume { name: volume, force }
            }
            (_, 3..5) if !is_crowded => {
                self.views.insert((volume.clone(), Some(name.clone())), self.views[&(volume.clone(), None)].clone());
                Change::CreateSnapshot { volume, snapshot: name }
            }
            _ => return self.write(cluster, volume, rng).await,
        };
        cluster.change(change).await.unwrap();
    }

    async fn write(&mut self, cluster: &Cluster, name: String, rng: &mut ChaCha8Rng) {
        let (volume, blocks) = (attach(cluster, &name).await, self.views.get_mut(&(name, None)).unwrap());
        for _ in 0..rng.random_range(1..12) {
            let start = rng.random_range(0..BLOCKS);
            let longest = [2, 2, 40, BLOCKS][rng.random_range(0..4)];
            let count = rng.random_range(1..=longest.min(BLOCKS - start));
            self.last += 1;
            let write = if rng.random_bool(0.3) { 0 } else { self.last };
            let (offset, fua) = ((start * BLOCK) as u64, rng.random_bool(0.2));
            match write == 0 && rng.random() {
                true => volume.zero(offset, (count * BLOCK) as u64, fua).await.unwrap(),
                false => volume.write(offset, write.to_le_bytes().repeat(count * BLOCK / 2).into(), fua).await.unwrap(),
            }
            blocks[start..start + count].fill(write);
        }
    }

    /// Yields how many rows were still being counted.
    async fn check(&self, cluster: &Cluster) -> usize {
        let rows = cluster.usage().await.unwrap();
        assert_eq!(rows.len(), self.views.len());
        for row in &rows {
            let key = (row.volume.clone(), row.snapshot.clone());
            let name = row.snapshot.as_ref().map_or(row.volume.clone(), |it| format!("{}@{it}", row.volume));
            let view = cluster.attach(&name, Access::Read, "test").await.unwrap();
            let bytes = view.read(0, BLOCKS * BLOCK).await.unwrap().concat();
            let found: Vec<u16> = bytes.chunks(BLOCK).map(|it| u16::from_le_bytes([it[0], it[1]])).collect();
            assert_eq!(found, self.views[&key], "{name}");
            let used = (found.iter().filter(|&&write| write > 0).count() * BLOCK) as u64;
            let frees = self.frees(|view| *view == key || (key.1.is_none() && view.0 == key.0));
            assert!(row.is_counting || (row.used_bytes, row.frees_bytes) == (used, frees), "{row:?} {used} {frees}");
        }
        assert_eq!(cluster.audit().await.unwrap(), Vec::<String>::new());
        rows.iter().filter(|row| row.is_counting).count()
    }
}

#[test]
fn the_lists_agree_with_a_model() {
    for seed in 0..6 {
        simulate(async |rack| {
            let (mut rng, mut model) = (ChaCha8Rng::seed_from_u64(seed), Model::default());
            let tuning = Tuning { journal_entries: Some(64), map_page_entries: Some(12), ..Tuning::default() };
            let open = async || try_start(&rack, Options { tuning, ..options(MIRROR, &["a", "b"]) }).await.unwrap();
            let (mut cluster, size) = (open().await, (BLOCKS * BLOCK) as u64);
            cluster.change(Change::CreateVolume { name: "v".to_owned(), size, thin: true }).await.unwrap();
            model.views.insert(("v".to_owned(), None), vec![0; BLOCKS]);
            for step in 1..=240 {
                model.step(&cluster, &mut rng).await;
                if step % 7 == 0 {
                    model.check(&cluster).await;
                }
                if step % 30 == 0 {
                    cluster.shutdown().await.unwrap();
                    cluster = open().await;
                    assert_in_order(&cluster).await;
                    assert_eq!(model.check(&cluster).await, 0, "seed {seed}, step {step}");
                }
            }
        });
    }
}
