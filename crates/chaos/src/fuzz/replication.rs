//! A timeline for two pools: snapshots are replicated while both suffer faults, deaths and cuts, and so does the link.

use holdfast_text::Size;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::draw::Draft;
use crate::scenario::{Amount, Pool, Side, Step, VolumeSpec};

/// The disks that an episode may harm on one side, and whether it may destroy what they hold.
type Victims = (Vec<String>, bool);

fn on(verb: &str, name: &str) -> Step {
    Step { volume: Some(name.to_owned()), ..Step::new(verb) }
}

impl Draft {
    /// Yields the backup pool.
    pub fn replications(&mut self, source: &mut Pool, volumes: &mut [VolumeSpec], every_op: bool) -> Pool {
        let mut backup = Self { reshaping: self.one_in(4), ..Self::new(ChaCha8Rng::seed_from_u64(self.rng.random())) };
        let mut pool = backup.pool(false);
        backup.perhaps_deepen_map(&mut pool, volumes);
        // A map of small pages is larger than its data, and cannot be cleaned in a pool that snapshots have filled.
        for deep in [source, &mut pool].into_iter().filter(|pool| pool.map_page_entries.is_some()) {
            deep.disks.iter_mut().for_each(|size| size.0 += 4 << 20);
        }
        // A run costs as much as its snapshots' data. These volumes still take more than one frame of a stream.
        for volume in volumes.iter_mut().filter(|volume| matches!(volume.size, Amount::Percent(_))) {
            (volume.size, volume.thin) = (Amount::Bytes(self.within(260..=400) * 4096), true);
        }
        (backup.io_timeout, self.reshaping) = (pool.io_timeout(), self.one_in(6));
        if every_op {
            self.cut_a_replication(&mut backup);
            return pool;
        }
        for _ in 0..self.any(&[1, 1, 2]) {
            let victims = [self.victims(), backup.victims()];
            for _ in 0..self.within(2..=4) {
                self.round(&mut backup, &victims);
            }
            self.push(Step::new("repair"));
            backup.push(Step::new("repair"));
            self.take_over(&mut backup);
        }
        let volume = self.followed();
        self.push(on("replicate", &volume));
        pool
    }

    fn victims(&mut self) -> Victims {
        let (mut victims, too_many) = (self.members.clone(), self.one_in(8));
        victims.shuffle(&mut self.rng);
        victims.truncate(self.layout.redundancy() + usize::from(too_many));
        (victims, !too_many || self.one_in(4))
    }

    fn take_over(&mut self, backup: &mut Self) {
        self.steps.extend(backup.steps.drain(..).map(|step| Step { on: Some(Side::Backup), ..step }));
    }

    /// Mostly the same volume, so that there are increments.
    fn followed(&mut self) -> String {
        let volumes = self.block_images(false);
        if self.one_in(6) { self.any(&volumes) } else { volumes[0].clone() }
    }

    fn snapshot(&mut self, volume: &str) -> String {
        let name = format!("{volume}@{}", self.new_name("s"));
        self.images.push(name.clone());
        self.push(on("snapshot", &name));
        name
    }

    fn round(&mut self, backup: &mut Self, [near, far]: &[Victims; 2]) {
        for _ in 0..self.within(0..=3) {
            self.event(&near.0, near.1);
        }
        let volume = self.followed();
        let snapshot = self.snapshot(&volume);
        for _ in 0..self.within(0..=2) {
            backup.event(&far.0, far.1);
        }
        self.take_over(backup);
        for _ in 0..self.any(&[1, 1, 2, 3]) {
            self.perhaps_ambush_a_transfer();
            backup.perhaps_ambush_a_transfer();
            self.take_over(backup);
            let place = |this: &mut Self, one_in| {
                this.one_in(one_in).then(|| Size(this.small(1 << 21) >> this.any(&[0, 3, 10])))
            };
            let (cut_after, flip_at) = (place(self, 4), place(self, 12));
            let keep = self.one_in(4).then(|| self.within(1..=3));
            let name = self.one_in(16).then(|| "copy".to_owned());
            let accept_diverged = self.one_in(2).then_some(true);
            self.steps.push(Step { cut_after, flip_at, keep, name, accept_diverged, ..on("replicate", &volume) });
        }
        let older = self.any(&self.block_images(true));
        match self.within(0..=19) {
            0..5 => self.push(on("expire", &older)),
            5 | 6 => self.push(on("hold", &older)),
            7 => self.push(on("release", &older)),
            8 => backup.push(on("abort", &volume)),
            9 => backup.push(on("delete", &self.any(&[volume, snapshot, older]))),
            10 | 11 => {
                backup.perhaps_ambush();
                backup.push_operation(on("promote", &volume));
                if !self.one_in(3) {
                    backup.push(on("demote", &volume));
                }
            }
            _ => {}
        }
        self.take_over(backup);
    }

    fn perhaps_ambush_a_transfer(&mut self) {
        let ambush = match self.within(0..=7) {
            0 => self.manager_kill(),
            1 => Step { after_ops: Some(self.small(250)), ..self.outage() },
            _ => return,
        };
        self.steps.push(ambush);
    }

    fn cut_a_replication(&mut self, backup: &mut Self) {
        let volume = self.followed();
        if self.one_in(2) {
            self.snapshot(&volume);
            self.push(on("replicate", &volume));
        }
        self.snapshot(&volume);
        let side = if self.one_in(3) { &mut *self } else { &mut *backup };
        let cut = Step { every_op: Some(true), ..side.outage() };
        side.steps.push(cut);
        self.take_over(backup);
        self.steps.extend([on("replicate", &volume), on("replicate", &volume)]);
    }
}
