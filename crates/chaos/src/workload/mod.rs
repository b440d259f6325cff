//! The clients, and the volumes and snapshots that they are attached to.

mod attachment;
mod blocks;
mod files;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use attachment::Attachment;
pub use files::{Trail, format};
use holdfast_cluster::Volume;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::run::Scene;
use crate::scenario::Workload;
use crate::signal::{Flag, Task};

/// What the client tasks share.
struct Shelf {
    scene: Rc<Scene>,
    workload: Workload,
    attachments: RefCell<BTreeMap<String, Rc<Attachment>>>,
    stopping: Flag,
    /// Requests left until the next step, and whether there are any.
    allowance: Cell<u64>,
    allowed: Flag,
}

impl Shelf {
    /// Waits until a client's next request is due. Yields false if it is to stop instead.
    async fn pace(&self, rng: &mut impl Rng) -> bool {
        // A pause of at least a millisecond lets simulated time pass even when every request is served from memory.
        let mean_ms = self.workload.pause.0.as_millis() as u64;
        let pause = Duration::from_millis(rng.random_range(0..=2 * mean_ms).max(1));
        let due = async {
            tokio::time::sleep(pause).await;
            self.allowed.raised().await;
            self.allowance.update(|left| left.saturating_sub(1));
            self.allowed.set(self.allowance.get() > 0);
        };
        self.stopping.unless(due).await.is_some()
    }

    fn all(&self) -> Vec<Rc<Attachment>> {
        self.attachments.borrow().values().cloned().collect()
    }
}

pub struct Clients {
    /// Whether the timeline is under way, so that [`Self::resume`] has an effect.
    pub wanted: bool,
    shelf: Rc<Shelf>,
    rng: ChaCha8Rng,
    block_clients: Vec<Task>,
    /// One for each volume that holds a file system.
    file_clients: BTreeMap<String, Task>,
}

impl Clients {
    pub fn new(scene: Rc<Scene>, workload: Workload, seed: u64) -> Self {
        let shelf = Shelf {
            scene,
            workload,
            attachments: RefCell::default(),
            stopping: Flag::default(),
            allowance: Cell::new(0),
            allowed: Flag::default(),
        };
        let rng = ChaCha8Rng::seed_from_u64(seed);
        let clients =
            Self { wanted: false, shelf: Rc::new(shelf), rng, block_clients: Vec::new(), file_clients: [].into() };
        clients.allow_more();
        clients
    }

    /// Renews the allowance of requests.
    pub fn allow_more(&self) {
        self.shelf.allowance.set(self.shelf.workload.requests_per_step.unwrap_or(u64::MAX));
        self.shelf.allowed.set(self.shelf.allowance.get() > 0);
    }

    /// Starts the clients that are not running.
    pub fn resume(&mut self) {
        if !self.wanted || self.shelf.workload.clients == 0 {
            return;
        }
        self.shelf.stopping.set(false);
        let mut rng = || ChaCha8Rng::seed_from_u64(self.rng.random());
        while self.block_clients.len() < self.shelf.workload.clients {
            self.block_clients.push(Task::spawn(blocks::serve(self.shelf.clone(), rng())));
        }
        for attachment in self.shelf.all().into_iter().filter(|one| one.writable && one.trail.is_some()) {
            let entry = self.file_clients.entry(attachment.name.clone());
            entry.or_insert_with(|| Task::spawn(files::serve(self.shelf.clone(), attachment, rng())));
        }
    }

    /// Lets the clients finish what they are doing.
    pub async fn stop(&mut self) {
        self.shelf.stopping.set(true);
        for client in self.block_clients.iter_mut().chain(self.file_clients.values_mut()) {
            client.join().await;
        }
        self.block_clients.clear();
        self.file_clients.clear();
    }

    /// Drops the clients and their attachments, as the end of their process would.
    pub fn abort(&mut self) {
        self.block_clients.clear();
        self.withdraw(|_| true);
    }

    pub fn offer(&mut self, name: String, volume: Volume, trail: Option<Rc<RefCell<Trail>>>) {
        let attachment = Attachment::new(self.shelf.scene.clone(), name.clone(), volume, trail);
        self.shelf.attachments.borrow_mut().insert(name, Rc::new(attachment));
    }

    /// No more requests go to these images. Those in flight may find themselves detached.
    pub fn withdraw(&mut self, chosen: impl Fn(&str) -> bool) {
        self.file_clients.retain(|name, _| !chosen(name));
        let mut attachments = self.shelf.attachments.borrow_mut();
        for (_, gone) in attachments.extract_if(.., |name, _| chosen(name)) {
            gone.detaching.set(true);
        }
    }

    pub fn volume(&self, name: &str) -> Option<Volume> {
        self.shelf.attachments.borrow().get(name).map(|attachment| attachment.volume.clone())
    }

    pub fn names(&self) -> Vec<String> {
        self.shelf.attachments.borrow().keys().cloned().collect()
    }

    pub fn any_writable(&self) -> Option<Volume> {
        self.shelf.all().iter().find(|attachment| attachment.writable).map(|attachment| attachment.volume.clone())
    }

    pub fn total_bytes(&self) -> u64 {
        self.shelf.all().iter().map(|attachment| attachment.size.next_multiple_of(crate::checker::BLOCK)).sum()
    }

    pub fn largest_bytes(&self) -> u64 {
        self.shelf
            .all()
            .iter()
            .map(|attachment| attachment.size.next_multiple_of(crate::checker::BLOCK))
            .max()
            .unwrap_or(0)
    }

    /// Writes a whole volume, unless it holds a file system.
    pub async fn fill(&self, name: &str) {
        if let Some(attachment) = self.blocks_of(name) {
            attachment.fill().await;
        }
    }

    /// Trims the part of a range that lies within a volume, unless that holds a file system.
    pub async fn trim(&self, name: &str, bytes: Range<u64>) {
        let Some(image) = self.blocks_of(name) else { return };
        let bytes = bytes.start..bytes.end.min(image.size);
        if !bytes.is_empty() {
            // An error has been judged.
            let _ = image.write(image.edit(bytes, true), false, self.shelf.scene.write_through).await;
        }
    }

    /// Reads a whole image, unless it holds a file system.
    pub async fn read(&self, name: &str) {
        if let Some(attachment) = self.blocks_of(name) {
            attachment.read_all().await;
        }
    }

    fn blocks_of(&self, name: &str) -> Option<Rc<Attachment>> {
        self.shelf.attachments.borrow().get(name).filter(|attachment| attachment.trail.is_none()).cloned()
    }

    /// Makes every acknowledged write durable.
    pub async fn flush(&self) {
        if let Some(attachment) = self.shelf.all().iter().find(|attachment| attachment.writable) {
            attachment.flush().await;
        }
    }

    /// Reads every image, but for file systems that are in use. Yields the lost blocks by image and offset.
    pub async fn read_everything(&self) -> Vec<(String, u64)> {
        let mut lost = Vec::new();
        for attachment in self.shelf.all() {
            if attachment.trail.is_none() {
                lost.extend(attachment.read_all().await.into_iter().map(|offset| (attachment.name.clone(), offset)));
            } else if !self.file_clients.contains_key(&attachment.name) {
                files::verify(&attachment).await;
            }
        }
        lost
    }
}
