//! The parity manager: members, segments, whole-row writes, verified reads, repair, the log and the root.
//!
//! A row that has been written is never extended or changed, except by a repair that restores the same bytes. A slab
//! is used again only after a root that does not refer to it has reached every member in use.

mod audit;
mod bands;
mod blob;
mod commit;
mod faults;
mod log;
mod members;
mod mend;
mod plan;
mod prefetch;
mod publish;
mod quorum;
mod read;
mod rejoin;
mod report;
mod retry;
mod review;
mod seat;
mod shortcut;
mod space;
mod state;
mod victims;
mod write;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

pub(crate) use blob::StoredBlob;
use bytes::Bytes;
pub(crate) use commit::Commit;
use holdfast_format::{Address, Owner, Pointer, Record};
pub(crate) use log::Logged;
pub(crate) use members::{MemberChange, Verdict};
pub(crate) use read::{Blocks, ReadFault};
pub(crate) use seat::Seat;
pub(crate) use space::{Limits, Outlook};
pub(crate) use state::{Census, State, Stream};
use tokio::sync::Notify;
pub(crate) use victims::{Goal, Victim};

use crate::disk::{Link, Shelf};
use crate::env::Env;
use crate::runtime::{Reply, Scope, Service, answer};
use crate::{Error, Result, Status};

/// Some of a segment's blocks, and the row at which the rest begin.
pub(crate) type Owners = (Vec<(Owner, Pointer)>, Option<u32>);

pub(crate) enum Message {
    Read(Vec<Pointer>, Reply<Blocks>),
    /// These blocks are likely to be read soon.
    Prefetch(Vec<Address>),
    Write(Stream, Vec<(Owner, Bytes)>, Reply<Result<Vec<Pointer>>>),
    ReadBlob(holdfast_format::Blob, Reply<Result<(Vec<u8>, StoredBlob), ReadFault>>),
    WriteBlob(Bytes, Reply<Result<StoredBlob>>),
    /// The map no longer refers to these.
    Release(Vec<Address>),
    /// Replaces the counts of live blocks.
    Recount(Census),
    Commit(Commit, Reply<Result<Limits>>),
    /// No reader that began before the last commit is left, so what it freed can be used again.
    Recycle,
    Log(Vec<std::sync::Arc<Record>>, Reply<Logged>),
    Outlook(Reply<Outlook>),
    Victims(Goal, Reply<Vec<Victim>>),
    Owners(Victim, u32, Reply<Result<Owners, ReadFault>>),
    /// The cleaner has moved all that it can out of this segment.
    Evacuated(Victim),
    Change(MemberChange, Reply<Result<Verdict>>),
    /// How the background work ended; `None` while it goes on.
    Outcome(Reply<Option<Result<()>>>),
    /// Yields the reason that stands, which may be an earlier one.
    Halt(Error, Reply<Error>),
    DiskUp(Link),
    DiskDown(Link),
    Report(Reply<Status>),
    Audit(Census, Reply<Vec<String>>),
}

pub(crate) struct Parity {
    env: Rc<Env>,
    shelf: Rc<Shelf>,
    scope: Rc<Scope>,
    state: RefCell<State>,
    /// Wakes the mender.
    mend_bell: Notify,
    /// Wakes the review of the members.
    review_bell: Notify,
}

impl Service for Parity {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        match message {
            Message::Read(pointers, reply) => self.serve(reply, async move |it| it.read(&pointers).await),
            Message::Prefetch(addresses) => self.state().prefetch(addresses),
            Message::Write(stream, blocks, reply) => self.serve(reply, async move |it| it.write(stream, blocks).await),
            Message::ReadBlob(blob, reply) => self.serve(reply, async move |it| it.read_blob(blob).await),
            Message::WriteBlob(bytes, reply) => self.serve(reply, async move |it| it.write_blob(bytes).await),
            Message::Release(addresses) => self.state().release(&addresses),
            Message::Recount(census) => self.state().recount(&census),
            Message::Commit(commit, reply) => self.serve(reply, async move |it| it.commit(commit).await),
            Message::Recycle => {
                self.state().recycle();
                self.mend_bell.notify_one();
            }
            Message::Log(records, reply) => self.serve(reply, async move |it| it.log(records).await),
            Message::Outlook(reply) => answer(reply, self.state().outlook()),
            Message::Victims(goal, reply) => answer(reply, self.state().victims(goal)),
            Message::Owners(victim, row, reply) => self.serve(reply, async move |it| it.owners(victim, row).await),
            Message::Evacuated(victim) => self.state().evacuated(victim),
            Message::Change(change, reply) => self.serve(reply, async move |it| it.change(change).await),
            Message::Outcome(reply) => answer(reply, self.state().outcome()),
            Message::Halt(why, reply) => answer(reply, self.state().halt(why)),
            Message::DiskUp(link) => {
                let parity = self.clone();
                self.scope.start(async move { parity.rejoin(link).await });
            }
            Message::DiskDown(link) => self.lose(&link),
            Message::Report(reply) => answer(reply, self.state().report(&self.shelf)),
            Message::Audit(census, reply) => self.serve(reply, async move |it| it.audit(&census).await),
        }
    }
}

impl Parity {
    pub fn new(env: Rc<Env>, shelf: Rc<Shelf>, scope: Rc<Scope>, state: State) -> Rc<Self> {
        let (mend_bell, review_bell) = Default::default();
        Rc::new(Self { env, shelf, scope, state: RefCell::new(state), mend_bell, review_bell })
    }

    /// Starts the background work, given the blocks that volumes use and that they use or have reserved.
    pub fn start(self: &Rc<Self>, used_blocks: u64, promised_blocks: u64) {
        self.state().used_blocks = used_blocks;
        self.state().promised_blocks = promised_blocks;
        self.scope.spawn(self.clone().mend_forever());
        self.scope.spawn(self.clone().review_forever());
    }

    /// Never held across a wait.
    pub fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    fn serve<T: 'static>(self: &Rc<Self>, reply: Reply<T>, work: impl AsyncFnOnce(&Self) -> T + 'static) {
        self.scope.serve(self, reply, work);
    }

    fn wake_background(&self) {
        self.mend_bell.notify_one();
        self.review_bell.notify_one();
    }
}
