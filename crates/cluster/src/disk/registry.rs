//! The locations that are being watched, each with its supervisor. The registry outlives the managers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use holdfast_device::{Mode, Op, Provider};
use holdfast_format::{BLOCK, BLOCK_BYTES, Label, OwnerStamp, PoolId};
use holdfast_pool::members::LinkId;

use super::DiskSupervisor;
use crate::api::DiskSpec;
use crate::protocol::Env;
use crate::protocol::disk::{Link, Shortcut};
use crate::protocol::parity::PathReports;

pub(crate) struct Registry {
    env: Rc<Env>,
    provider: Rc<dyn Provider>,
    disks: RefCell<Vec<Rc<DiskSupervisor>>>,
    last_link: Rc<Cell<u64>>,
    claim: Cell<Option<(PoolId, OwnerStamp)>>,
}

impl Shortcut for Registry {
    fn read_now(&self, link: LinkId, offset: u64, length: usize, out: &mut Vec<u8>) -> Option<()> {
        let actor = self.disks.borrow().iter().find_map(|disk| disk.actor(link))?;
        actor.call(|disk| disk.read_now(offset, length, out))
    }
}

impl Registry {
    pub fn new(env: Rc<Env>, provider: Rc<dyn Provider>) -> Self {
        Self { env, provider, disks: RefCell::default(), last_link: Rc::default(), claim: Cell::default() }
    }

    /// In the order in which they were added.
    pub fn disks(&self) -> Vec<Rc<DiskSupervisor>> {
        self.disks.borrow().clone()
    }

    pub fn links(&self) -> Vec<Link> {
        self.disks.borrow().iter().filter_map(|disk| disk.link()).collect()
    }

    pub fn at(&self, location: &str) -> Option<Rc<DiskSupervisor>> {
        self.disks.borrow().iter().find(|disk| disk.spec().location == location).cloned()
    }

    pub fn reports(&self) -> PathReports {
        self.disks.borrow().iter().map(|disk| (disk.spec().location.clone(), disk.report())).collect()
    }

    /// The pools that the labels of a disk name, although another process has it. `None` if they cannot be read.
    pub async fn peek(&self, location: &str) -> Option<Vec<PoolId>> {
        let look = async {
            let (device, mut pools) = (self.provider.open(location, Mode::Peek).await.ok()?, Vec::new());
            let last = (device.size() / BLOCK_BYTES).checked_sub(1)? * BLOCK_BYTES;
            for offset in [0, last] {
                let block = device.submit(Op::Read { offset, length: BLOCK, uncached: true }).await.ok()?;
                match Label::decode(&block) {
                    Ok(label) => pools.push(label.pool),
                    Err(holdfast_format::DecodeError::Newer(_)) => return None,
                    Err(_) => {}
                }
            }
            Some(pools)
        };
        tokio::time::timeout(self.env.options.io_timeout, look).await.ok()?
    }

    /// From now on each disk checks before it writes that no other process has superseded this claim.
    pub fn set_claim(&self, claim: Option<(PoolId, OwnerStamp)>) {
        self.claim.set(claim);
        self.disks.borrow().iter().for_each(|disk| disk.site.claim.set(claim));
    }

    /// While the pool cannot write, disks that keep failing are tried again without the usual back-off.
    pub fn set_urgent(&self, is_urgent: bool) {
        self.disks.borrow().iter().for_each(|disk| disk.is_urgent.set(is_urgent));
    }

    /// Watches a location, and returns after the first attempt to open its device.
    pub async fn add(&self, spec: DiskSpec, mode: Mode) -> Rc<DiskSupervisor> {
        let disk = self.insert(spec);
        disk.supervise(disk.open(mode).await);
        disk
    }

    /// Watches a location, and opens its device a little later.
    pub fn watch(&self, spec: DiskSpec) {
        self.insert(spec).supervise(None);
    }

    fn insert(&self, spec: DiskSpec) -> Rc<DiskSupervisor> {
        let disk = Rc::new(DiskSupervisor::new(self.env.clone(), spec, self.provider.clone(), self.last_link.clone()));
        disk.site.claim.set(self.claim.get());
        self.disks.borrow_mut().push(disk.clone());
        disk
    }

    /// Stops watching a location, after giving the operations in flight `patience` to end.
    pub async fn close(&self, disk: &Rc<DiskSupervisor>, patience: Duration) {
        self.disks.borrow_mut().retain(|other| !Rc::ptr_eq(other, disk));
        disk.close(patience).await;
    }

    pub async fn close_all(&self, patience: Duration) {
        futures_util::future::join_all(self.disks().iter().map(|disk| self.close(disk, patience))).await;
    }

    /// Removes a file that was created for a disk which has not become a member.
    pub async fn undo_create(&self, location: &str) {
        let _ = tokio::time::timeout(self.env.options.io_timeout, self.provider.undo_create(location)).await;
    }
}
