//! A pool and a workload from a seed.

use std::ops::RangeInclusive;
use std::time::Duration;

use holdfast_cluster::Layout;
use holdfast_text::{Size, TimeSpan};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Family;
use super::encryption::encrypt;
use crate::Scenario;
use crate::scenario::{Amount, CacheMode, Expect, Mix, Pool, Step, VolumeSpec, Workload, disk_name};

const LAYOUTS: [Layout; 10] = [
    Layout::Linear,
    Layout::Mirror { copies: 2 },
    Layout::Mirror { copies: 2 },
    Layout::Mirror { copies: 3 },
    Layout::Raid4,
    Layout::Raid5,
    Layout::Raid5,
    Layout::Raid5,
    Layout::Raid6,
    Layout::Raid6,
];

/// A scenario in the making, with a guess at what its steps so far have made of the pool. A wrong guess does no
/// harm: the step is refused, or the run counts the faults as beyond the redundancy.
pub struct Draft {
    pub rng: ChaCha8Rng,
    pub steps: Vec<Step>,
    pub layout: Layout,
    pub members: Vec<String>,
    /// The disks that are or have been fast members.
    pub fast: Vec<String>,
    /// Volumes, and snapshots as `VOL@SNAP`.
    pub images: Vec<String>,
    pub disks_made: usize,
    pub names_made: usize,
    pub volume_operations: bool,
    pub reshaping: bool,
    pub snapshots: bool,
    pub io_timeout: Duration,
}

/// The scenario that the fuzzer runs for a seed.
pub fn draw(seed: u64, family: Family, every_op: bool) -> Scenario {
    use Family::*;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(1 + Encryption as u64);
    let parts = [All, All, All, Volumes, Reshape, Outages, LongFaults, Replication];
    let part = if family == Encryption { parts[rng.random_range(0..parts.len())] } else { family };
    let mut scenario = Scenario { path: format!("{family}-{seed}").into(), ..draw_unencrypted(seed, part, every_op) };
    if family == Encryption || family == All && rng.random_ratio(1, 8) {
        encrypt(&mut scenario, rng);
    }
    scenario
}

fn draw_unencrypted(seed: u64, family: Family, every_op: bool) -> Scenario {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(1 + family as u64);
    let mut has = |part| family == part || family == Family::All && rng.random_ratio(2, 5);
    let (volume_operations, reshaping, files) = (has(Family::Volumes), has(Family::Reshape), has(Family::Files));
    let long = family == Family::LongFaults || family == Family::All && rng.random_ratio(1, 4);
    let reshaping = reshaping || matches!(family, Family::Outages | Family::LongFaults);
    let volume_operations = volume_operations || family == Family::Replication;
    let snapshots = volume_operations || reshaping || files;
    let mut draft = Draft { volume_operations, reshaping, snapshots, ..Draft::new(rng) };
    let mut pool = draft.pool(files);
    let mut volumes = draft.volumes(files, every_op);
    if long && !every_op {
        draft.vary_room_to_heal(&mut pool, &mut volumes);
    }
    draft.perhaps_add_fast_disks(&mut pool);
    draft.perhaps_deepen_map(&mut pool, &volumes);
    draft.io_timeout = pool.io_timeout();
    let workload = draft.workload(every_op);
    let mut backup = None;
    if family == Family::Replication {
        backup = Some(draft.replications(&mut pool, &mut volumes, every_op));
    } else if every_op {
        draft.cut_everywhere();
    } else if family == Family::Outages {
        pool.heal_after = Some(ms(draft.small(2000)));
        draft.outages();
    } else if family == Family::LongFaults {
        draft.long_episodes();
    } else {
        draft.episodes(long);
    }
    pool.most_columns = draft.any(&[None, None, None, Some(32), Some(128), Some(256)]);
    pool.rotates = draft.one_in(4).then_some(true);
    let expect = Expect { strict: false, ..Expect::default() };
    Scenario {
        path: format!("{family}-{seed}").into(),
        seed,
        pool,
        backup,
        volumes,
        workload,
        steps: draft.steps,
        expect,
    }
}

pub fn ms(milliseconds: u64) -> TimeSpan {
    TimeSpan(Duration::from_millis(milliseconds))
}

impl Draft {
    /// One that draws only faults.
    pub fn new(mut rng: ChaCha8Rng) -> Self {
        Self {
            layout: LAYOUTS[rng.random_range(0..LAYOUTS.len())],
            rng,
            steps: Vec::new(),
            members: Vec::new(),
            fast: Vec::new(),
            images: Vec::new(),
            disks_made: 0,
            names_made: 0,
            volume_operations: false,
            reshaping: false,
            snapshots: false,
            io_timeout: Duration::ZERO,
        }
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.rng.random_ratio(1, times)
    }

    pub fn any<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())].clone()
    }

    pub fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.rng.random_range(range)
    }

    /// From 1 to `most`, and more often small than large.
    pub fn small(&mut self, most: u64) -> u64 {
        let most = most >> self.within(0..=3);
        self.within(1..=most.max(1))
    }

    pub fn any_layout(&mut self) -> Layout {
        self.any(&LAYOUTS)
    }

    pub fn disk_bytes(&mut self) -> u64 {
        self.within(6..=16) * (512 << 10)
    }

    pub fn pool(&mut self, files: bool) -> Pool {
        let count = self.layout.min_disks() + self.any(&[0, 0, 1, 1, 2, 3]);
        let least = if files { 6 << 20 } else { Pool::MIN_DISK_BYTES };
        let equal = self.one_in(3).then(|| self.any(&[2 << 20, 3 << 20, 4 << 20]));
        let disks = (0..count).map(|_| Size(equal.unwrap_or_else(|| self.disk_bytes()).max(least))).collect();
        let spares = if self.reshaping && self.one_in(3) { vec![Size(8 << 20)] } else { Vec::new() };
        self.members = (0..count).map(disk_name).collect();
        self.disks_made = count + spares.len();
        Pool {
            layout: self.layout.to_string(),
            copies: copies(self.layout),
            disks,
            spares,
            fast: Vec::new(),
            cache: self.any(&[None, None, Some(Size(0)), Some(Size(64 << 10)), Some(Size(4 << 20))]),
            mode: if self.one_in(8) { CacheMode::WriteThrough } else { CacheMode::WriteBack },
            io_timeout: self.any(&[Some(ms(500)), Some(ms(1000)), None]),
            heal_after: (self.reshaping && self.one_in(3)).then(|| ms(self.small(2000))),
            epoch_blocks: self.any(&[None, Some(8), Some(24), Some(64)]),
            journal_entries: self.any(&[None, Some(4), Some(32), Some(128)]),
            map_cache_pages: self.any(&[None, Some(2), Some(8)]),
            shortcuts: self.one_in(2).then_some(true),
            host_cache: self.one_in(4).then_some(true),
            map_page_entries: None,
            most_columns: None,
            ring: self.one_in(4).then(|| Size(self.any(&[0, 16 << 10, 64 << 10, 200 << 10]))),
            discard: self.one_in(8).then_some(false),
            defragment: self.one_in(3).then_some(true),
            rotates: None,
        }
    }

    /// Long faults meet pools that start healing at any time, with a spare or none, and with or without free space.
    fn vary_room_to_heal(&mut self, pool: &mut Pool, volumes: &mut [VolumeSpec]) {
        pool.heal_after = (!self.one_in(4)).then(|| ms(self.any_duration_ms()));
        if pool.spares.is_empty() && self.one_in(4) {
            pool.spares.push(Size(8 << 20));
            self.disks_made += 1;
        }
        if let [only] = volumes
            && !only.files
            && self.one_in(8)
        {
            (only.size, only.thin) = (Amount::Percent(self.any(&[60, 90, 100])), false);
        }
        // A run costs as much as its data, and a small pool is as full as a large one.
        if volumes.iter().any(|volume| matches!(volume.size, Amount::Percent(_))) {
            for size in &mut pool.disks {
                size.0 = (size.0 / 2).max(Pool::MIN_DISK_BYTES);
            }
        }
        // With a long journal, the map of a small volume never gets any pages.
        if self.one_in(2) {
            pool.journal_entries = Some(self.any(&[4, 16]));
        }
    }

    /// They are enough for the layout, or one more or one fewer.
    fn perhaps_add_fast_disks(&mut self, pool: &mut Pool) {
        if !self.one_in(4) {
            return;
        }
        for _ in 0..self.layout.redundancy().max(1) + self.any(&[0, 1, 1, 1, 2]) {
            pool.fast.push(Size(self.any(&[2 << 20, 2 << 20, 4 << 20])));
            let disk = self.new_disk();
            self.fast.push(disk.clone());
            self.members.push(disk);
        }
    }

    /// The members that count towards the layout.
    pub fn data_disks(&self) -> usize {
        self.members.iter().filter(|member| !self.fast.contains(member)).count()
    }

    /// Small pages give the map three levels or more, if a short journal sends the entries there. Such a map takes
    /// nearly as much space as its data, so volumes that are sized to fill the pool keep the usual one.
    pub fn perhaps_deepen_map(&mut self, pool: &mut Pool, volumes: &[VolumeSpec]) {
        if volumes.iter().all(|volume| matches!(volume.size, Amount::Bytes(_))) && self.one_in(4) {
            // A linear pool keeps two copies of its map.
            let copies = if pool.layout == "linear" { 2 } else { 1 };
            pool.map_page_entries = Some(self.within(4..=8) as usize * copies);
            pool.journal_entries = Some(self.any(&[4, 16, 32]));
        }
    }

    fn volumes(&mut self, files: bool, every_op: bool) -> Vec<VolumeSpec> {
        let mut volumes = Vec::new();
        if files {
            volumes.push(VolumeSpec {
                name: "fs".to_owned(),
                size: Amount::Bytes(1 << 20),
                thin: false,
                encrypted: false,
                files: true,
            });
        }
        let count = if files { self.within(0..=1) } else { self.any(&[1, 1, 2]) };
        for number in 0..count {
            let roomy = number == 0 && !files && !every_op;
            let (size, thin) = match self.within(0..=9) {
                0 if roomy && self.volume_operations => (Amount::Percent(self.within(90..=130) as u16), true),
                0 | 1 if roomy => (Amount::Percent(if count == 1 { self.any(&[50, 80, 100]) } else { 50 }), false),
                _ => (self.volume_size(), self.one_in(3)),
            };
            volumes.push(VolumeSpec {
                name: format!("v{number}"),
                size,
                thin: thin || number > 0,
                encrypted: false,
                files: false,
            });
        }
        self.images = volumes.iter().map(|volume| volume.name.clone()).collect();
        volumes
    }

    pub fn volume_size(&mut self) -> Amount {
        Amount::Bytes(self.within(4..=96) * 4096 + self.any(&[0, 0, 512, 3584]))
    }

    fn workload(&mut self, every_op: bool) -> Workload {
        let mix = (!self.one_in(3)).then(|| Mix {
            read: self.any(&[1, 4, 12]),
            write: self.any(&[2, 8, 16]),
            fua: self.any(&[0, 1, 4]),
            flush: self.any(&[0, 1, 4]),
            trim: self.any(&[0, 1, 3]),
            batch: self.any(&[0, 1, 8]),
            extents: self.any(&[0, 1]),
            zeros: self.any(&[0, 1, 4]),
            long_trim: self.any(&[0, 0, 1]),
        });
        Workload {
            clients: self.within(1..=4) as usize,
            duration: ms(if every_op { 40 } else { 100 }),
            pause: ms(self.any(&[1, 2, 6])),
            max_request: Size(self.any(&[8 << 10, 16 << 10, 32 << 10, if every_op { 8 << 10 } else { 128 << 10 }])),
            fill: !self.one_in(3),
            requests_per_step: Some(if every_op { self.within(2..=6) } else { self.within(10..=70) }),
            mix,
        }
    }
}

pub fn copies(layout: Layout) -> Option<u64> {
    if let Layout::Mirror { copies } = layout { Some(copies.into()) } else { None }
}
