//! The coordinator: orders requests by range, admits writes, numbers them, and decides when they become durable.
//!
//! A write takes effect in one step with no wait in it: it gets its number, goes to the keeper, which holds it until
//! a checkpoint has it, and goes to the cache. So whenever an actor dies, a write has either happened or not.

mod admission;
mod changes;
mod durability;
mod locks;
mod reads;
mod writes;

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use holdfast_format::{Lsn, Record};
use locks::Locks;
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio::time::Instant;

use crate::cache::Cache;
use crate::disk::Link;
use crate::env::Env;
use crate::keeper::{Answer, Attachment, Io, Notice, RequestId};
use crate::parity::Parity;
use crate::runtime::{Mailbox, Neighbour, Scope, Service};
use crate::volumes::{Checkpoint, Cost, Directory, Listing, Space, Volumes};
use crate::{Change, Error, Result};

/// Blocks being read at once.
const READ_BLOCKS: usize = 16_384;

#[derive(Clone)]
pub(crate) enum Work {
    Io(Arc<Attachment>, Io),
    Change { change: Box<Change>, token: u64, link: Option<Link> },
    Settle,
    Usage,
    Audit,
    Close,
}

pub(crate) enum Message {
    Request(RequestId, Work),
    /// Starts a checkpoint of all that has been written.
    Checkpoint,
    Halted(Error),
}

/// A write that no checkpoint has.
struct Unsaved {
    record: Arc<Record>,
    // Copies of what the record says, which has left the processor's cache by the time they are needed.
    lsn: Lsn,
    weight: u64,
    has_zeros: bool,
    /// The most that it can cost.
    cost: Cost,
}

struct Ledger {
    directory: Arc<Directory>,
    /// As of the last checkpoint.
    space: Space,
    unsaved: VecDeque<Unsaved>,
    unsaved_weight: u64,
    unsaved_cost: Cost,
    unsaved_since: Option<Instant>,
    last: Lsn,
    durable: Lsn,
    checkpointed: Lsn,
    /// Checkpoints go on until they reach this write.
    demanded: Lsn,
    /// The log has declined the writes up to this one.
    declined: Lsn,
    is_logging: bool,
    halted: Option<Error>,
}

pub(crate) struct Coordinator {
    env: Rc<Env>,
    scope: Rc<Scope>,
    cache: Neighbour<Cache>,
    volumes: Mailbox<Volumes>,
    parity: Mailbox<Parity>,
    locks: Locks,
    ledger: RefCell<Ledger>,
    /// Writes are admitted one at a time, in order. A change holds this for as long as it takes.
    door: Mutex<()>,
    read_blocks: Semaphore,
    /// Wakes the task that starts checkpoints.
    bell: Notify,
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
            Message::Request(id, Work::Io(attachment, Io::Extents { offset, length })) => {
                self.begin(id, async move |it| it.extents(&attachment, offset, length).await);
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
            Message::Halted(why) => self.halt(why),
        }
    }
}

/// The managers below the coordinator.
pub(crate) struct Below {
    pub cache: Neighbour<Cache>,
    pub volumes: Mailbox<Volumes>,
    pub parity: Mailbox<Parity>,
}

impl Coordinator {
    /// Starts from a checkpoint and the writes after it. The keeper hears when those have been checkpointed too.
    pub fn new(
        env: Rc<Env>,
        scope: Rc<Scope>,
        below: Below,
        start: Checkpoint,
        replay: Vec<Arc<Record>>,
        halted: Option<Error>,
    ) -> Rc<Self> {
        let ledger = Ledger {
            directory: start.directory,
            space: start.space,
            unsaved: VecDeque::new(),
            unsaved_weight: 0,
            unsaved_cost: Cost::default(),
            unsaved_since: None,
            last: start.lsn,
            durable: start.lsn,
            checkpointed: start.lsn,
            demanded: start.lsn,
            declined: start.lsn,
            is_logging: false,
            halted,
        };
        let Below { cache, volumes, parity } = below;
        let coordinator = Rc::new(Self {
            env,
            scope,
            cache,
            volumes,
            parity,
            locks: Locks::default(),
            ledger: RefCell::new(ledger),
            door: Mutex::default(),
            read_blocks: Semaphore::new(READ_BLOCKS),
            bell: Notify::new(),
            progress: Notify::new(),
        });
        replay.into_iter().for_each(|record| coordinator.enter(record, Cost::default()));
        coordinator.show_room();
        coordinator.scope.spawn(coordinator.clone().checkpoint_forever());
        coordinator
    }

    /// Never held across a wait.
    fn ledger(&self) -> RefMut<'_, Ledger> {
        self.ledger.borrow_mut()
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
