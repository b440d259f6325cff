//! Simulated disks that start from an image, with an observer of every operation that they are given.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_cluster::{Cluster, DiskSpec, Layout, Options, Result};
use holdfast_device::sim::{Faults, FaultyProvider, Medium, Rack};
use holdfast_device::{Completion, Device, Mode, Op, OpenError, Provider, Traits};

/// A pool's disks at one instant.
#[derive(Clone)]
pub struct Image {
    /// The disks that the topology lists. Each is at the location of its name.
    pub names: Vec<String>,
    /// Those that are present.
    pub members: Vec<(String, Medium)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Submitted,
    Completed,
}

type Observer = Rc<dyn Fn(&Op, Phase)>;

/// Clones are the same machine.
#[derive(Clone)]
pub struct Machine {
    pub rack: Rack,
    pub faults: Faults,
    names: Vec<String>,
    observer: Rc<RefCell<Observer>>,
    next_seed: Rc<Cell<u64>>,
}

impl Image {
    pub fn blank(disks: usize) -> Self {
        Self { names: (0..disks).map(|index| format!("d{index}")).collect(), members: Vec::new() }
    }

    pub fn of(rack: &Rack, names: &[String]) -> Self {
        let copy = |name: &String| rack.with_medium(name, |medium| (name.clone(), medium.clone()));
        Self { names: names.to_vec(), members: names.iter().filter_map(copy).collect() }
    }
}

impl Machine {
    /// Machines that use one pool after another need different seeds, as its openings do.
    pub fn new(image: &Image, seed: u64) -> Self {
        let rack = Rack::new(seed);
        for (name, medium) in &image.members {
            rack.insert(name, medium.clone());
        }
        let observer: Observer = Rc::new(|_, _| ());
        let (observer, next_seed) = (Rc::new(RefCell::new(observer)), Rc::new(Cell::new(seed << 8)));
        Self { rack, faults: Faults::new(seed), names: image.names.clone(), observer, next_seed }
    }

    pub fn image(&self) -> Image {
        Image::of(&self.rack, &self.names)
    }

    /// Replaces the observer.
    pub fn observe(&self, observer: impl Fn(&Op, Phase) + 'static) {
        self.observer.replace(Rc::new(observer));
    }

    /// Opens the pool for writing, unless `adjust` says otherwise.
    pub async fn start(&self, adjust: impl FnOnce(&mut Options)) -> Result<Cluster> {
        let disk = |name: &String| DiskSpec::new(name, name);
        let mut options = Options::new("test", Layout::Linear, self.names.iter().map(disk).collect());
        (options.create, options.cache_bytes) = (false, 8 << 20);
        options.seed = Some(self.next_seed.replace(self.next_seed.get() + 1));
        adjust(&mut options);
        Cluster::start(options, Rc::new(FaultyProvider::new(Rc::new(self.clone()), self.faults.clone()))).await
    }

    pub async fn open(&self) -> Cluster {
        self.start(|_| ()).await.unwrap()
    }
}

impl Provider for Machine {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let (opening, observer) = (self.rack.open(location, mode), self.observer.clone());
        async move { Ok(Rc::new(Observed { inner: opening.await?, observer }) as Rc<dyn Device>) }.boxed_local()
    }

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.rack.undo_create(location)
    }
}

struct Observed {
    inner: Rc<dyn Device>,
    observer: Rc<RefCell<Observer>>,
}

impl Device for Observed {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn depth(&self) -> usize {
        self.inner.depth()
    }

    fn traits(&self) -> Traits {
        self.inner.traits()
    }

    fn submit(&self, op: Op) -> Completion {
        let (completion, observer) = (self.inner.submit(op.clone()), self.observer.borrow().clone());
        observer(&op, Phase::Submitted);
        completion.inspect(move |_| observer(&op, Phase::Completed)).boxed_local()
    }
}
