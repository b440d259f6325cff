//! The volume manager: volumes, snapshots, the block map, checkpoints and the cleaner.
//!
//! One task, the committer, makes every change to the map, one step after another. Readers run beside it: each
//! resolves a block at one instant, and holds a *reader epoch* that keeps the space it found from being used again.

mod apply;
mod background;
mod census;
mod changes;
mod cleaner;
mod committer;
mod damage;
mod deferred;
mod defragment;
mod diff;
mod digest;
mod effort;
mod evacuation;
mod family;
mod give_up;
mod holds;
mod host;
mod journal;
mod keys;
mod lineage;
mod losses;
mod merge;
mod migration;
mod names;
mod queries;
mod recent;
mod reclaim;
mod replicas;
mod scan;
mod seek;
mod state;
mod tallies;
mod trims;
mod usage;

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;

pub(crate) use damage::Damage;
use holdfast_format::{Key, LostBlock, Pointer};
pub(crate) use recent::Recent;
pub(crate) use state::{Stored, VolumeState};
use tokio::sync::{Notify, Semaphore, oneshot};

use crate::api::Result;
use crate::protocol::parity::{self, Limits, ReadFault};
use crate::protocol::volumes::{Checkpoint, Message, Order, Space};
use crate::protocol::{Breakpoints, Env};
use crate::runtime::{Reply, Scope, Service, answer};

/// Lookups for read-ahead that may be under way. Any more are skipped.
const PREFETCHES: usize = 8;

/// Dropped with the last reader that began in it.
struct ReaderEpoch {
    _ended: oneshot::Sender<()>,
}

pub(crate) struct Volumes {
    env: Rc<Env>,
    scope: Rc<Scope>,
    parity: parity::Peer,
    state: RefCell<VolumeState>,
    /// As of the parity manager's last report.
    limits: Cell<Limits>,
    pinned: Cell<u64>,
    /// Counts the checkpoints that have been reported.
    serial: Cell<u64>,
    epoch: RefCell<(Rc<ReaderEpoch>, oneshot::Receiver<()>)>,
    orders: RefCell<VecDeque<(Order, Reply<Result<Checkpoint>>)>>,
    settlers: RefCell<Vec<Reply<Result<()>>>>,
    /// Held by the committer while it works, and by an audit or a count to keep it from working.
    turn: tokio::sync::Mutex<()>,
    work_due: Notify,
    prefetches: Semaphore,
    suspects: RefCell<defragment::Suspects>,
    breakpoints: Breakpoints,
}

impl Service for Volumes {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        let scope = &self.scope;
        match message {
            Message::Read(view, runs, reply) => {
                scope.serve(self, reply, async move |it| queries::read(it, view, runs).await)
            }
            Message::Prefetch(view, blocks) => {
                let volumes = self.clone();
                scope.start(async move { _ = queries::prefetch(&volumes, view, blocks).await });
            }
            Message::Mapped(view, blocks, reply) => {
                scope.serve(self, reply, async move |it| queries::mapped(it, view, blocks).await)
            }
            Message::Diff { base, target, offset, reply } => {
                scope.serve(self, reply, async move |it| diff::page(it, base, target, offset).await)
            }
            Message::Digest(view, scan, reply) => {
                scope.serve(self, reply, async move |it| digest::step(it, view, scan).await)
            }
            Message::IsUnchanged { volume, snapshot, reply } => {
                answer(reply, self.state().is_unchanged(&volume, &snapshot))
            }
            Message::Cost(view, pieces, reply) => {
                scope.serve(self, reply, async move |it| queries::cost(it, view, pieces).await)
            }
            Message::Order(order, reply) => {
                self.orders.borrow_mut().push_back((order, reply));
                self.work_due.notify_one();
            }
            Message::Settle(reply) => {
                self.settlers.borrow_mut().push(reply);
                self.work_due.notify_one();
            }
            Message::Usage(reply) => scope.serve(self, reply, async |it| usage::usage(it).await),
            Message::Audit(reply) => scope.serve(self, reply, async |it| census::audit(it).await),
            Message::Report(status, reply) => answer(reply, queries::complete_report(self, *status)),
            Message::IsWritable(view, runs, reply) => {
                scope.serve(self, reply, async move |it| queries::is_writable(it, view, runs).await)
            }
            Message::Breakpoint(step) => self.breakpoints.set(step),
            Message::Wake => self.work_due.notify_one(),
        }
    }
}

impl Volumes {
    pub fn new(
        env: Rc<Env>,
        scope: Rc<Scope>,
        parity: parity::Peer,
        state: VolumeState,
        limits: Limits,
        breakpoints: Breakpoints,
    ) -> Rc<Self> {
        let volumes = Rc::new(Self {
            env,
            scope,
            parity,
            state: RefCell::new(state),
            limits: Cell::new(limits),
            pinned: Cell::new(0),
            serial: Cell::new(0),
            breakpoints,
            epoch: RefCell::new(new_epoch()),
            orders: RefCell::default(),
            settlers: RefCell::default(),
            turn: tokio::sync::Mutex::default(),
            work_due: Notify::new(),
            prefetches: Semaphore::new(PREFETCHES),
            suspects: RefCell::default(),
        });
        volumes.scope.spawn(committer::Committer::new(volumes.clone()).run());
        volumes
    }

    /// Never held across a wait.
    fn state(&self) -> RefMut<'_, VolumeState> {
        self.state.borrow_mut()
    }

    fn enter_epoch(&self) -> Rc<ReaderEpoch> {
        self.epoch.borrow().0.clone()
    }

    /// Waits for every reader that has already begun.
    async fn end_epoch(&self) {
        let (epoch, ended) = self.epoch.replace(new_epoch());
        drop(epoch);
        let _ = ended.await;
    }

    fn space(&self) -> Space {
        self.state().space(self.limits.get(), self.pinned.get())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let space = self.space();
        let state = self.state();
        self.serial.update(|serial| serial + 1);
        Checkpoint {
            serial: self.serial.get(),
            lsn: state.lsn,
            space,
            directory: state.directory.clone(),
            has_unreadable_pages: state.losses.has_pages(),
        }
    }

    /// Keeps the list of losses in step with how a read of a block has gone.
    fn note_read(&self, key: Key, pointer: Pointer, fault: Option<ReadFault>) {
        let (losses, block) = (&mut self.state().losses, LostBlock { key, address: pointer.address });
        let is_news = match fault {
            None => losses.block_is_readable(block),
            Some(ReadFault::Outage) => false,
            Some(_) => losses.note_block(block),
        };
        if is_news {
            self.work_due.notify_one();
        }
    }
}

fn new_epoch() -> (Rc<ReaderEpoch>, oneshot::Receiver<()>) {
    let (_ended, receiver) = oneshot::channel();
    (Rc::new(ReaderEpoch { _ended }), receiver)
}
