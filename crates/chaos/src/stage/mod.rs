//! The hardware of a run: disks, their faults, and the power supply.
//!
//! The engine's operations pass through a [`Tap`], which traces them and can cut the power, then through the
//! host's cache if the run has one, then through the faults, to a rack of simulated disks.
//! With real files the rack shadows the files, to know what a cut would leave.

mod damage;
mod process;
mod real;
mod tap;
mod unflushed;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::hash::Hasher;
use std::rc::Rc;

use holdfast_device::sim::{Cut, Faults, FaultyProvider, Medium, PageCache, Rack, Ram};
use holdfast_device::{Device, Provider};
pub use process::Process;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use real::Files;
pub use tap::Tap;
use tokio::time::Instant;
use twox_hash::XxHash3_64;
use unflushed::Unflushed;

use crate::signal::Flag;

/// A disk's name and its device.
type OpenDisk = (String, Rc<dyn Device>);
/// Hears of each operation that is submitted, with the bytes that count towards a request's bound.
type Watcher = Box<dyn Fn(u64)>;

pub struct Stage {
    pub faults: Faults,
    /// It keeps the replay ring until the power fails.
    pub ram: Rc<Ram>,
    /// From the instant the process is to end until it has been dropped, no operation goes on.
    pub halted: Cell<bool>,
    /// The stage has halted in the middle of whatever the director is doing.
    pub tripped: Flag,
    /// How many more operations complete before it trips.
    pub fuse: Cell<Option<u64>>,
    /// Whether requests may be served without waiting.
    pub has_shortcuts: Cell<bool>,
    /// Whether the disks say that they rotate.
    pub has_hard_disks: Cell<bool>,
    /// Whether the trace leaves out what is written. Ciphertext differs from run to run.
    pub traces_no_data: Cell<bool>,
    /// If no plaintext may be written, whether some has been.
    pub has_leaked: Cell<Option<bool>>,
    rack: Rack,
    files: Option<Rc<Files>>,
    provider: Rc<dyn Provider>,
    /// If there is one, it is also the provider.
    host_cache: Option<Rc<PageCache>>,
    unflushed: RefCell<Unflushed>,
    /// A disk is known by the path that it first had. These paths now lead to other disks.
    moved: RefCell<BTreeMap<String, String>>,
    /// Every device that a process has opened. They are held here so that the end of a process closes them all.
    open: RefCell<Vec<Option<OpenDisk>>>,
    trace: RefCell<XxHash3_64>,
    watcher: OnceCell<Watcher>,
    origin: Instant,
    rng: RefCell<ChaCha8Rng>,
}

impl Stage {
    pub fn simulated(seed: u64) -> Self {
        let rack = Rack::new(seed);
        let (losing, rng) = (rack.clone(), RefCell::new(ChaCha8Rng::seed_from_u64(seed ^ 1)));
        let faults = Faults::new(seed ^ 2);
        let provider =
            FaultyProvider::new(Rc::new(rack.clone()), faults.clone()).on_failed_flush(move |disk| {
                match rng.borrow_mut().random_range(0..3) {
                    0 => losing.lose_cache(disk, Cut::Drop),
                    1 => losing.lose_cache(disk, Cut::Mixed),
                    _ => drop(losing.with_medium(disk, Medium::doom_cache)),
                }
            });
        let missing = rack.clone();
        let provider =
            provider.on_missed_write(move |disk, bytes| _ = missing.with_medium(disk, |it| it.forget_doomed(bytes)));
        Self::new(seed, rack, None, faults, provider)
    }

    /// Disks are files in a new temporary folder, which goes when this does.
    pub fn real(seed: u64) -> std::io::Result<Self> {
        let files = Rc::new(Files::new(seed)?);
        let faults = Faults::new(seed ^ 2);
        let provider = FaultyProvider::new(Rc::new(real::Shadowed(files.clone())), faults.clone());
        Ok(Self::new(seed, files.shadows.clone(), Some(files), faults, provider))
    }

    fn new(seed: u64, rack: Rack, files: Option<Rc<Files>>, faults: Faults, provider: FaultyProvider) -> Self {
        let measured = rack.clone();
        let allocated =
            move |disk: &str, bytes| measured.with_medium(disk, |it| it.allocated_bytes(bytes)).unwrap_or(0);
        let provider = provider.with_allocation(allocated);
        Self {
            faults,
            ram: Rc::new(Ram::new(0)),
            halted: Cell::new(false),
            tripped: Flag::default(),
            fuse: Cell::new(None),
            has_shortcuts: Cell::new(false),
            has_hard_disks: Cell::new(false),
            traces_no_data: Cell::new(false),
            has_leaked: Cell::new(None),
            rack,
            files,
            provider: Rc::new(provider),
            host_cache: None,
            unflushed: RefCell::default(),
            moved: RefCell::default(),
            open: RefCell::default(),
            trace: RefCell::default(),
            watcher: OnceCell::new(),
            origin: Instant::now(),
            rng: RefCell::new(ChaCha8Rng::seed_from_u64(seed ^ 3)),
        }
    }

    pub fn with_ram(self, bytes: u64) -> Self {
        Self { ram: Rc::new(Ram::new(bytes as usize)), ..self }
    }

    /// Puts a page cache above the faults. Real files have their host's already, and get no other.
    pub fn with_host_cache(self) -> Self {
        if self.files.is_some() {
            return self;
        }
        let cache = Rc::new(PageCache::new(self.provider.clone(), self.rng.borrow_mut().random()));
        Self { provider: cache.clone(), host_cache: Some(cache), ..self }
    }

    pub fn is_simulated(&self) -> bool {
        self.files.is_none()
    }

    pub fn watch_operations(&self, watcher: impl Fn(u64) + 'static) {
        assert!(self.watcher.set(Box::new(watcher)).is_ok(), "a stage serves one run");
    }

    /// When the writes began that the disks have not all flushed yet, if there are any.
    pub fn unflushed_since(&self) -> Option<Instant> {
        self.unflushed.borrow().since()
    }

    /// The disk that a path leads to.
    pub fn disk_at(&self, path: &str) -> String {
        self.moved.borrow().get(path).map_or(path, String::as_str).to_owned()
    }

    /// Puts each of two disks at the other's path.
    pub fn swap(&self, disks: &[String; 2]) {
        let mut moved = self.moved.borrow_mut();
        let paths = disks.each_ref().map(|disk| moved.iter().find(|pair| pair.1 == disk).map_or(disk, |pair| pair.0));
        let paths = paths.map(String::clone);
        moved.extend(paths.into_iter().zip(disks.iter().rev().cloned()));
    }

    pub fn size(&self, disk: &str) -> Option<u64> {
        self.rack.with_medium(disk, |medium| medium.size())
    }

    /// How much of its host's space a disk takes.
    pub fn allocated_bytes(&self, disk: &str) -> u64 {
        self.rack.with_medium(disk, |medium| medium.allocated_bytes(0..medium.size())).unwrap_or(0)
    }

    /// Never shrinks the disk.
    pub fn grow(&self, disk: &str, size: u64) -> std::io::Result<()> {
        self.rack.with_medium(disk, |medium| medium.resize(size.max(medium.size())));
        self.files.as_ref().map_or(Ok(()), |files| files.copy_out(disk, []))
    }

    /// A disk that is unplugged loses its cache. A real file does not: it may have writes in flight.
    pub fn unplug(&self, disk: &str) {
        if self.files.is_none() {
            self.rack.lose_cache(disk, Cut::Mixed);
        }
        if let Some(cache) = &self.host_cache {
            cache.forget(disk);
        }
    }

    pub fn trip(&self) {
        self.halted.set(true);
        self.tripped.set(true);
    }

    /// Drops the processes, which are halted, and cuts the power if `cut` says how.
    pub async fn black_out(&self, processes: Vec<Process>, cut: Option<Cut>) -> std::io::Result<()> {
        if let Some(cut) = cut {
            self.rack.power_cut(cut);
            self.ram.power_cut();
            if let Some(cache) = &self.host_cache {
                cache.forget_all();
            }
        }
        for process in processes {
            process.end().await;
        }
        self.open.borrow_mut().fill(None);
        self.unflushed.take();
        self.halted.set(false);
        self.tripped.set(false);
        match &self.files {
            Some(files) => files.match_shadows().await,
            None => Ok(()),
        }
    }

    /// Adds an event, and the time, to the trace.
    pub fn trace(&self, name: &str, numbers: &[u64]) {
        let mut trace = self.trace.borrow_mut();
        trace.write(name.as_bytes());
        trace.write(&self.origin.elapsed().as_micros().to_le_bytes());
        numbers.iter().for_each(|number| trace.write(&number.to_le_bytes()));
    }

    pub fn trace_hash(&self) -> u64 {
        self.trace.borrow().finish()
    }
}
