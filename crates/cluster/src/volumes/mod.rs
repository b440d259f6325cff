//! The volume manager: volumes, snapshots, the block map, checkpoints and the cleaner.
//!
//! One task, the committer, makes every change to the map, one step after another. Readers run beside it: each
//! resolves a block at one instant, and holds an *era* that keeps the space it found from being used again.

mod apply;
mod books;
mod census;
mod changes;
mod cleaner;
mod committer;
mod directory;
mod journal;
mod lineage;
mod losses;
mod merge;
mod queries;
mod scan;

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use books::Books;
use bytes::Bytes;
pub(crate) use changes::check_size;
pub(crate) use directory::{Directory, Listing};
use holdfast_format::{Lsn, Piece, ViewId};
pub(crate) use queries::Cost;
use smallvec::SmallVec;
use tokio::sync::{Notify, Semaphore, oneshot};

use crate::disk::Link;
use crate::env::Env;
use crate::parity::{self, Limits, Parity, ReadFault};
use crate::runtime::{Neighbour, Reply, Scope, Service, answer};
use crate::{Change, Result, Status, Usage};

/// Lookups for read-ahead that may be under way. Any more are skipped.
const PREFETCHES: usize = 8;

pub(crate) type Runs = SmallVec<[Range<u64>; 1]>;
/// The runs of blocks that hold data, and the block up to which that list is complete.
pub(crate) type Mapped = (Vec<Range<u64>>, u64);

/// Work for the committer. Each ends with a checkpoint.
pub(crate) enum Order {
    /// All the writes up to `lsn` that no earlier order had, as pieces that do not overlap.
    Epoch {
        pieces: Vec<(ViewId, Piece)>,
        lsn: Lsn,
    },
    Change {
        change: Box<Change>,
        token: u64,
        link: Option<Link>,
    },
    /// Frees some of what has been deleted.
    Reclaim,
    /// The cluster is stopping.
    Close,
}

/// The pool's space, in blocks.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Space {
    pub limits: Limits,
    pub used: u64,
    /// What is used, and what volumes have reserved and not yet written.
    pub promised: u64,
    /// Some of what is used has been deleted, and will be free.
    pub is_reclaiming: bool,
}

impl Space {
    /// Zeros over shared blocks take map entries. Those may dip into the reserve, so that a full pool can be trimmed.
    pub fn missing_for_zeros(&self, cost: Cost, unsaved: u64) -> u64 {
        match Cost::map_blocks(cost.hidden).saturating_sub(cost.freed) {
            0 => 0,
            more => (self.used + unsaved + more).saturating_sub(self.limits.capacity + self.limits.raw / 32),
        }
    }
}

/// What a checkpoint has made durable.
#[derive(Clone)]
pub(crate) struct Checkpoint {
    pub lsn: Lsn,
    pub space: Space,
    pub directory: Arc<Directory>,
}

pub(crate) enum Message {
    /// Yields one buffer for each block.
    Read(ViewId, Runs, Reply<Result<Vec<Bytes>, ReadFault>>),
    /// These blocks are likely to be read soon.
    Prefetch(ViewId, Range<u64>),
    Mapped(ViewId, Range<u64>, Reply<Mapped>),
    Cost(ViewId, Vec<Piece>, Reply<(Cost, Space)>),
    Order(Order, Reply<Result<Checkpoint>>),
    Settle(Reply<Result<()>>),
    Usage(Reply<Result<Vec<Usage>>>),
    Audit(Reply<Result<Vec<String>>>),
    Report(Reply<Status>),
    /// The parity manager may have work for the committer.
    Wake,
}

/// Dropped with the last reader that began in it.
struct Era {
    _ended: oneshot::Sender<()>,
}

pub(crate) struct Volumes {
    env: Rc<Env>,
    scope: Rc<Scope>,
    parity: Neighbour<Parity>,
    books: RefCell<Books>,
    limits: Cell<Limits>,
    era: RefCell<(Rc<Era>, oneshot::Receiver<()>)>,
    orders: RefCell<VecDeque<(Order, Reply<Result<Checkpoint>>)>>,
    settlers: RefCell<Vec<Reply<Result<()>>>>,
    /// Held by the committer while it works, and by an audit to keep it from working.
    turn: tokio::sync::Mutex<()>,
    bell: Notify,
    prefetches: Semaphore,
}

impl Service for Volumes {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        let scope = &self.scope;
        match message {
            Message::Read(view, runs, reply) => scope.serve(self, reply, async move |it| it.read(view, runs).await),
            Message::Prefetch(view, blocks) => {
                let volumes = self.clone();
                scope.start(async move { _ = volumes.prefetch(view, blocks).await });
            }
            Message::Mapped(view, blocks, reply) => {
                scope.serve(self, reply, async move |it| it.mapped(view, blocks).await)
            }
            Message::Cost(view, pieces, reply) => scope.serve(self, reply, async move |it| it.cost(view, pieces).await),
            Message::Order(order, reply) => {
                self.orders.borrow_mut().push_back((order, reply));
                self.bell.notify_one();
            }
            Message::Settle(reply) => {
                self.settlers.borrow_mut().push(reply);
                self.bell.notify_one();
            }
            Message::Usage(reply) => scope.serve(self, reply, async |it| it.usage().await),
            Message::Audit(reply) => scope.serve(self, reply, async |it| it.audit().await),
            Message::Report(reply) => {
                let (volumes, status) = (self.clone(), self.parity.ask(parity::Message::Report));
                scope.start(async move { answer(reply, volumes.complete_report(status.await)) });
            }
            Message::Wake => self.bell.notify_one(),
        }
    }
}

impl Volumes {
    pub fn new(env: Rc<Env>, scope: Rc<Scope>, parity: Neighbour<Parity>, books: Books, limits: Limits) -> Rc<Self> {
        let volumes = Rc::new(Self {
            env,
            scope,
            parity,
            books: RefCell::new(books),
            limits: Cell::new(limits),
            era: RefCell::new(new_era()),
            orders: RefCell::default(),
            settlers: RefCell::default(),
            turn: tokio::sync::Mutex::default(),
            bell: Notify::new(),
            prefetches: Semaphore::new(PREFETCHES),
        });
        volumes.scope.spawn(committer::Committer::new(volumes.clone()).run());
        volumes
    }

    /// Never held across a wait.
    fn books(&self) -> RefMut<'_, Books> {
        self.books.borrow_mut()
    }

    fn enter_era(&self) -> Rc<Era> {
        self.era.borrow().0.clone()
    }

    /// Waits for every reader that has already begun.
    async fn end_era(&self) {
        let (era, ended) = self.era.replace(new_era());
        drop(era);
        let _ = ended.await;
    }

    fn space(&self) -> Space {
        self.books().space(self.limits.get())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let space = self.space();
        let books = self.books();
        Checkpoint { lsn: books.lsn, space, directory: books.directory.clone() }
    }
}

fn new_era() -> (Rc<Era>, oneshot::Receiver<()>) {
    let (_ended, receiver) = oneshot::channel();
    (Rc::new(Era { _ended }), receiver)
}
