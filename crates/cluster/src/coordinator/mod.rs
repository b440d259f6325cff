//! The coordinator: orders requests by range, admits writes, numbers them, decides when they become durable, and
//! decides what is repaired and when.
//!
//! A write takes effect in one step with no wait in it: it gets its number, goes to the supervisor, which holds it until
//! a checkpoint has it, and goes to the cache. So whenever an actor or the process dies, a write has either happened or not.

mod admission;
mod cache;
mod changes;
mod cipher;
mod diff;
mod durability;
mod host;
mod locks;
mod reads;
mod repairs;
mod writes;

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache::CacheSupervisor;
use holdfast_format::{Lsn, Record};
use locks::Locks;
use repairs::Repairs;
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio::time::Instant;

use crate::api::{Error, Result};
use crate::protocol::coordinator::{Message, Shortcut, Work};
use crate::protocol::volumes::{Checkpoint, Cost, Space};
use crate::protocol::{self, Answer, Attachment, Directory, Env, Io, Listing, Notice, RequestId, parity, volumes};
use crate::runtime::{Cause, Mailbox, Reply, Scope, Service};

/// Blocks being read at once.
const READ_BLOCKS: usize = 16_384;
/// A request that has seen the cache die this often is probably what kills it.
const CACHE_DEATHS: u32 = 16;

/// A write that no checkpoint has.
struct Unsaved {
    record: Arc<Record>,
    // Copies of what the record says, which has left the processor's cache by the time they are needed.
    lsn: Lsn,
    weight: u64,
    /// The most that it can cost.
    cost: Cost,
}

struct Ledger {
    directory: Arc<Directory>,
    /// As of the last checkpoint.
    space: Space,
    host: host::HostShare,
    has_unreadable_pages: bool,
    /// The last write that needed room which unreadable data holds was refused, and the log has said so.
    is_refusing_for_pinned: bool,
    unsaved: VecDeque<Unsaved>,
    unsaved_weight: u64,
    unsaved_cost: Cost,
    unsaved_since: Option<Instant>,
    last: Lsn,
    durable: Lsn,
    checkpointed: Lsn,
    /// That of the latest checkpoint that has been taken in.
    serial: u64,
    /// The last write that the cache has let go of. Its checkpoint may not have been absorbed yet.
    written_back: Lsn,
    /// Checkpoints go on until they reach this write.
    demanded: Lsn,
    /// The log has declined the writes up to this one.
    declined: Lsn,
    is_logging: bool,
    halted: Option<Error>,
    /// Since when the pool has been unable to write, under these managers or earlier ones.
    stalled_since: Option<Instant>,
}

pub(crate) struct Coordinator {
    env: Rc<Env>,
    scope: Rc<Scope>,
    cache: CacheSupervisor,
    volumes: Mailbox<volumes::Message>,
    parity: Mailbox<parity::Message>,
    repairs: Rc<Repairs>,
    locks: Locks,
    ledger: RefCell<Ledger>,
    /// Writes are admitted one at a time, in order. A change holds this for as long as it takes.
    admission: Mutex<()>,
    read_blocks: Semaphore,
    /// Wakes the task that starts checkpoints.
    checkpoint_due: Notify,
    /// Wakes those who wait for durability or room.
    progress: Notify,
}

impl Service for Coordinator {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        match message {
            Message::Request(id, Work::Io(attachment, Io::Read { offset, length })) => {
                self.begin(id, async move |it| it.read(&attachment, offset, length).await);
            }
            Message::Request(id, Work::Io(attachment, Io::ReadStored { offset, length })) => {
                self.begin(id, async move |it| it.read_stored(&attachment, offset, length).await);
            }
            Message::Request(id, Work::Io(attachment, Io::Extents { offset, length })) => {
                self.begin(id, async move |it| it.extents(&attachment, offset, length).await);
            }
            Message::Request(id, Work::Io(attachment, Io::Diff { base, offset })) => {
                self.begin(id, async move |it| it.diff(&base, &attachment, offset).await);
            }
            Message::Request(id, Work::Io(attachment, Io::Digest)) => {
                self.begin(id, async move |it| it.digest(&attachment).await);
            }
            Message::Request(id, Work::IsUnchanged { volume, snapshot }) => {
                self.begin(id, async move |it| it.is_unchanged(volume, snapshot).await);
            }
            Message::Request(id, Work::Io(attachment, Io::Write(write))) => {
                self.begin(id, async move |it| it.write(id, &attachment, write).await);
            }
            Message::Request(id, Work::Io(attachment, Io::Flush)) => {
                self.begin(id, async move |it| it.flush(&attachment).await)
            }
            Message::Request(id, Work::Change { change, token, link }) => {
                self.begin(id, async move |it| it.change(change, token, link).await);
            }
            Message::Request(id, Work::Settle) => self.begin(id, async |it| it.settle().await),
            Message::Request(id, Work::Usage) => self.begin(id, async |it| it.usage().await),
            Message::Request(id, Work::Audit) => self.begin(id, async |it| it.audit().await),
            Message::Request(id, Work::Close) => self.begin(id, async |it| it.close().await),
            Message::Checkpoint => self.demand_checkpoint(),
            Message::Wake => self.repairs.wake(),
            Message::Halted(why, since) => self.halt(why, since),
            Message::KillCache(death, after_messages) => self.cache().inject_kill(death, after_messages),
        }
    }
}

impl Shortcut for Coordinator {
    fn read_now(&self, attachment: &Attachment, block: u64, out: &mut Vec<u8>) -> Option<()> {
        self.try_read(attachment, block, out)
    }

    fn write_now(&self, attachment: &Attachment, block: u64, data: &Bytes) -> Option<()> {
        self.try_write(attachment, block, data)
    }
}

/// Where the coordinator takes up the pool.
pub(crate) struct Start {
    pub checkpoint: Checkpoint,
    /// The writes after that checkpoint.
    pub replay: Vec<Arc<Record>>,
    pub halted: Option<Error>,
    pub stalled_since: Option<Instant>,
}

/// The managers below the coordinator.
pub(crate) struct Below {
    pub start_cache: cache::StartCache,
    pub volumes: Mailbox<volumes::Message>,
    pub parity: Mailbox<parity::Message>,
}

impl Coordinator {
    /// The supervisor hears when the replayed writes have been checkpointed.
    pub fn new(env: Rc<Env>, scope: Rc<Scope>, below: Below, start: Start) -> Rc<Self> {
        let Start { checkpoint: start, replay, halted, stalled_since } = start;
        let ledger = Ledger {
            directory: start.directory,
            space: start.space,
            host: Default::default(),
            has_unreadable_pages: start.has_unreadable_pages,
            is_refusing_for_pinned: false,
            unsaved: VecDeque::new(),
            unsaved_weight: 0,
            unsaved_cost: Cost::default(),
            unsaved_since: None,
            last: start.lsn,
            durable: start.lsn,
            checkpointed: start.lsn,
            serial: 0,
            written_back: start.lsn,
            demanded: start.lsn,
            declined: start.lsn,
            is_logging: false,
            halted,
            stalled_since,
        };
        let Below { start_cache, volumes, parity } = below;
        let coordinator = Rc::new(Self {
            cache: CacheSupervisor::new(env.clone(), &scope, start_cache),
            repairs: Repairs::start(env.clone(), &scope, parity.clone()),
            env,
            scope,
            volumes,
            parity,
            locks: Locks::default(),
            ledger: RefCell::new(ledger),
            admission: Mutex::default(),
            read_blocks: Semaphore::new(READ_BLOCKS),
            checkpoint_due: Notify::new(),
            progress: Notify::new(),
        });
        for record in replay {
            coordinator.enter(record, Cost::default());
        }
        coordinator.show_longest_batch();
        coordinator.scope.spawn(coordinator.clone().checkpoint_forever());
        coordinator
    }

    /// Never held across a wait.
    fn ledger(&self) -> RefMut<'_, Ledger> {
        self.ledger.borrow_mut()
    }

    /// The running cache. One that has died is replaced, and given the writes that no checkpoint has.
    fn cache(&self) -> protocol::cache::Peer {
        self.cache.running(|| {
            let ledger = self.ledger();
            let dirty = ledger.unsaved.iter().filter(|write| write.lsn > ledger.written_back);
            dirty.map(|write| write.record.clone()).collect()
        })
    }

    /// Asks the cache, and asks its successor if it dies first. One that keeps dying takes all the managers with it.
    ///
    /// The answer of a cache that has died since does not count: its successor may hold as dirty what it wrote back.
    async fn ask_cache<T>(&self, message: impl Fn(Reply<T>) -> protocol::cache::Message) -> T {
        for _ in 0..CACHE_DEATHS {
            let cache = self.cache();
            if let Some(answer) = cache.try_ask(&message).await.filter(|_| cache.scope().is_alive()) {
                return answer;
            }
        }
        self.scope.end(Cause::Panicked);
        std::future::pending().await
    }

    /// Runs `work` up to its first wait, so that it claims its range in the order of arrival.
    fn begin(self: &Rc<Self>, id: RequestId, work: impl AsyncFnOnce(&Self) -> Result<Answer> + 'static) {
        let coordinator = self.clone();
        self.scope.start(async move {
            let result = work(&coordinator).await;
            coordinator.env.notify(Notice::Done(id, result));
        });
    }

    /// Checks that the attachment stands and the range lies within it, and then looks at its listing.
    fn check<T>(
        &self,
        attachment: &Attachment,
        offset: u64,
        length: u64,
        look: impl FnOnce(&Listing) -> T,
    ) -> Result<T> {
        let ledger = self.ledger();
        let listing = ledger.directory.get(attachment.view).filter(|_| attachment.stands()).ok_or(Error::Detached)?;
        if offset.checked_add(length).is_none_or(|end| end > listing.size_bytes) {
            return Err(Error::OutOfRange { offset, length, size: listing.size_bytes });
        }
        Ok(look(listing))
    }
}

/// The blocks that a range of bytes touches.
fn blocks_of(offset: u64, length: u64) -> std::ops::Range<u64> {
    let first = offset / holdfast_format::BLOCK_BYTES;
    first..if length == 0 { first } else { offset.saturating_add(length).div_ceil(holdfast_format::BLOCK_BYTES) }
}
