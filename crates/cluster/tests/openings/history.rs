//! Small pools for the fuzzer to damage, with what they hold and have held.

use holdfast_cluster::{Access, Change, Cluster, Layout, Options, Tuning};
use holdfast_device::sim::Cut;
use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::BLOCK_BYTES;
use crate::contents::{Contents, data};
use crate::fixtures::Fixture;
use crate::machine::{Image, Machine};

const VOLUME_BLOCKS: u64 = 192;
const LAYOUTS: [(Layout, usize); 6] = [
    (Layout::Linear, 2),
    (Layout::Mirror { copies: 2 }, 2),
    (Layout::Mirror { copies: 3 }, 3),
    (Layout::Raid4, 3),
    (Layout::Raid5, 4),
    (Layout::Raid6, 5),
];
/// The pools of format 1 that are quick to read, and how many members each can still lose.
const FIXTURES: [(&str, usize); 5] = [("linear", 0), ("killed", 1), ("degraded", 0), ("converting", 1), ("lost", 0)];

pub struct History {
    pub image: Image,
    /// The disks at an earlier time, as a source of stale blocks.
    pub earlier_image: Image,
    pub contents: Contents,
    /// What a pool may show if it has lost its newest roots or log records on every member.
    pub earlier_contents: Vec<Contents>,
    pub redundancy: usize,
    pub tuning: Tuning,
}

impl History {
    pub async fn draw(rng: &mut ChaCha8Rng) -> Self {
        if rng.random_ratio(1, 3) { Self::released(rng) } else { Self::written(rng).await }
    }

    fn released(rng: &mut ChaCha8Rng) -> Self {
        let (name, redundancy) = FIXTURES[rng.random_range(0..FIXTURES.len())];
        println!("The pool is `{name}`");
        let Fixture { image, contents, before_log, .. } = Fixture::load(name);
        let (earlier_image, earlier_contents) = (image.clone(), vec![before_log]);
        Self { image, earlier_image, contents, earlier_contents, redundancy, tuning: Tuning::default() }
    }

    async fn written(rng: &mut ChaCha8Rng) -> Self {
        let (layout, disks) = LAYOUTS[rng.random_range(0..LAYOUTS.len())];
        let tuning = Tuning {
            min_disk_bytes: Some(2 << 20),
            journal_entries: Some(rng.random_range(32..400)),
            map_page_entries: [Some(4), Some(16), None][rng.random_range(0..3)],
            ..Tuning::default()
        };
        println!("The pool is {layout}, with {tuning:?}");
        let machine = Machine::new(&Image::blank(disks), rng.random());
        let create = |options: &mut Options| {
            (options.create, options.layout, options.tuning) = (true, layout, tuning);
            for disk in &mut options.disks {
                disk.size = Some(12 << 20);
            }
        };
        let cluster = machine.start(create).await.unwrap();
        let size = VOLUME_BLOCKS * BLOCK_BYTES;
        cluster.change(Change::CreateVolume { name: "vm".to_owned(), size, thin: true }).await.unwrap();
        let mut contents = Contents([("vm".to_owned(), vec![Some(0); VOLUME_BLOCKS as usize])].into());
        let (mut earlier_contents, mut earlier_image) = (Vec::new(), machine.image());
        let steps = rng.random_range(4..40);
        let stale_step = rng.random_range(0..steps);
        for step in 0..steps {
            if step == stale_step {
                earlier_image = machine.image();
            }
            earlier_contents.push(contents.clone());
            change(&cluster, &mut contents, step, rng).await;
        }
        if rng.random() {
            cluster.shutdown().await.unwrap();
        } else {
            cluster.abort().await.unwrap();
            machine.rack.power_cut(Cut::Mixed);
        }
        let redundancy = layout.redundancy();
        Self { image: machine.image(), earlier_image, contents, earlier_contents, redundancy, tuning }
    }
}

/// Makes one durable change to the pool and to its contents.
async fn change(cluster: &Cluster, contents: &mut Contents, step: u8, rng: &mut ChaCha8Rng) {
    let volume = contents.0.keys().filter(|name| !name.contains('@')).choose(rng).unwrap().clone();
    let snapshots = contents.0.keys().filter_map(|name| name.strip_prefix(&volume)?.strip_prefix('@'));
    let snapshot = snapshots.choose(rng).map(str::to_owned);
    let change = match (rng.random_range(0..12), snapshot) {
        (0 | 1, _) => {
            contents.0.insert(format!("{volume}@s{step}"), contents.0[&volume].clone());
            Change::CreateSnapshot { volume, snapshot: format!("s{step}") }
        }
        (2, Some(snapshot)) => {
            contents.0.insert(format!("c{step}"), contents.0[&format!("{volume}@{snapshot}")].clone());
            Change::Clone { volume, snapshot, name: format!("c{step}") }
        }
        (3, Some(snapshot)) => {
            contents.0.remove(&format!("{volume}@{snapshot}"));
            Change::DeleteSnapshot { volume, snapshot, force: true }
        }
        (kind, _) => {
            let (first, longest) = (rng.random_range(0..VOLUME_BLOCKS), if rng.random() { 4 } else { 100 });
            let blocks = first..VOLUME_BLOCKS.min(first + rng.random_range(1..longest));
            let version = if kind == 4 { 0 } else { 1 + step % 18 };
            contents.set(&volume, blocks.clone(), version);
            let volume = cluster.attach(&volume, Access::Write, "test").await.unwrap();
            let request = match version {
                0 => volume.zero(first * BLOCK_BYTES, (blocks.end - first) * BLOCK_BYTES, true),
                _ => volume.write(first * BLOCK_BYTES, data(blocks, version), true),
            };
            return request.await.unwrap();
        }
    };
    cluster.change(change).await.unwrap();
}
