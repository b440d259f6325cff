//! A provider of simulated disks that share a power supply.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use super::disk::{Disk, OpenDisk};
use super::{Cut, Jitter, Medium, Timing};
use crate::{Device, Mode, OpenError, Provider};

type MakeTiming = dyn FnMut(&str, u64) -> Box<dyn Timing>;

struct State {
    disks: BTreeMap<String, Rc<RefCell<Disk>>>,
    make_timing: Box<MakeTiming>,
    rng: ChaCha8Rng,
    origin: Instant,
}

/// Simulated disks by location. Clones are the same rack. Create it inside the runtime whose clock it is to use.
#[derive(Clone)]
pub struct Rack(Rc<RefCell<State>>);

impl Rack {
    /// An empty rack whose disks have [`Jitter`] timing.
    pub fn new(seed: u64) -> Self {
        let mut seeds = ChaCha8Rng::seed_from_u64(!seed);
        Self::with_timing(seed, move |_, _| Box::new(Jitter::new(seeds.random())))
    }

    /// An empty rack that asks for each new disk's timing, given its location and size.
    pub fn with_timing(seed: u64, make: impl FnMut(&str, u64) -> Box<dyn Timing> + 'static) -> Self {
        Self(Rc::new(RefCell::new(State {
            disks: BTreeMap::new(),
            make_timing: Box::new(make),
            rng: ChaCha8Rng::seed_from_u64(seed),
            origin: Instant::now(),
        })))
    }

    /// Puts a disk at a location, in place of any that is there.
    pub fn insert(&self, location: &str, medium: Medium) {
        self.remove(location);
        let mut state = self.0.borrow_mut();
        let timing = (state.make_timing)(location, medium.size());
        state.disks.insert(location.to_owned(), Rc::new(RefCell::new(Disk::new(medium, timing))));
    }

    /// Unplugs a disk, which kills its handles and cuts its power. It can be inserted again, anywhere.
    pub fn remove(&self, location: &str) -> Option<Medium> {
        let mut state = self.0.borrow_mut();
        let disk = state.disks.remove(location)?;
        let mut disk = disk.borrow_mut();
        disk.disconnect();
        disk.medium.power_cut(Cut::Mixed, &mut state.rng);
        Some(std::mem::replace(&mut disk.medium, Medium::new(0)))
    }

    /// Looks at or changes a disk's contents behind the engine's back.
    pub fn with_medium<T>(&self, location: &str, visit: impl FnOnce(&mut Medium) -> T) -> Option<T> {
        let disk = self.0.borrow().disks.get(location)?.clone();
        Some(visit(&mut disk.borrow_mut().medium))
    }

    /// Changes the size of sector that a disk reports from its next opening on.
    pub fn set_sector_bytes(&self, location: &str, sector_bytes: u32) {
        if let Some(disk) = self.0.borrow().disks.get(location) {
            disk.borrow_mut().sector_bytes = sector_bytes;
        }
    }

    /// Cuts the power to every disk and restores it. Old handles answer `Gone`, and their locks are free.
    pub fn power_cut(&self, cut: Cut) {
        let State { disks, rng, .. } = &mut *self.0.borrow_mut();
        for disk in disks.values() {
            let mut disk = disk.borrow_mut();
            disk.disconnect();
            disk.medium.power_cut(cut, rng);
        }
    }

    /// Keeps, drops or tears one disk's unflushed writes while it stays open, as a failed flush may.
    pub fn lose_cache(&self, location: &str, cut: Cut) {
        let State { disks, rng, .. } = &mut *self.0.borrow_mut();
        if let Some(disk) = disks.get(location) {
            disk.borrow_mut().medium.lose_cache(cut, rng);
        }
    }

    /// How many operations the disks now in the rack have been given.
    pub fn operations(&self) -> u64 {
        self.0.borrow().disks.values().map(|disk| disk.borrow().operations).sum()
    }
}

impl Provider for Rack {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let present = self.0.borrow().disks.contains_key(location);
        if let (Mode::Create { size }, false) = (mode, present) {
            self.insert(location, Medium::new(size));
        }
        let state = self.0.borrow();
        let disk = state.disks.get(location).ok_or(OpenError::Absent);
        let opened = disk.and_then(|disk| OpenDisk::new(disk, mode, state.origin));
        std::future::ready(opened.map(|device| Rc::new(device) as Rc<dyn Device>)).boxed_local()
    }

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.remove(location);
        std::future::ready(()).boxed_local()
    }
}
