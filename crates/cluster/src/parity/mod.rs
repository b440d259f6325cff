//! The parity manager: it keeps the model of the pool, and does the reading and writing that the model calls for.
//!
//! A row that has been written is never extended or changed, except by a repair that restores the same bytes.
//!
//! [`Parity`] joins the model to the disks. Each module here is one procedure that uses it.

mod audit;
mod bands;
mod changes;
mod commit;
mod ditto;
mod hedge;
mod host;
mod log;
mod prefetch;
mod publish;
mod read;
mod rejoin;
mod repair;
mod report;
mod shortcut;
mod write;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
pub(crate) use ditto::read_ditto;
use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, Column, MemberId, SegmentId};
use holdfast_pool::health::{Access, Answer};
use holdfast_pool::members::LinkId;
use holdfast_pool::model::faults::{self, Event};
use holdfast_pool::model::{Action, Pool, checkpoint, quorum, repairs, slowness};
pub(crate) use publish::publish;
use tokio::sync::Notify;

use crate::api::{Error, Result, Status};
use crate::protocol::disk::{self, Departure, DiskError, Link, Outcome, Patience};
use crate::protocol::parity::{Census, Goal, Message, Victim};
use crate::protocol::{Breakpoints, Env, Notice, Pace};
use crate::runtime::{Scope, Service, answer};

pub(crate) struct Parity {
    env: Rc<Env>,
    scope: Rc<Scope>,
    disks: Rc<dyn disk::Shortcut>,
    pool: RefCell<Pool>,
    /// The links that the model knows by their ids.
    links: RefCell<BTreeMap<LinkId, Link>>,
    /// Why nothing more is written.
    halted: RefCell<Option<Error>>,
    /// It speaks for the pool. Until then it is only a look at the disks, and tells the supervisor nothing.
    is_in_charge: Cell<bool>,
    breakpoints: Breakpoints,
    progress: RefCell<report::Progress>,
    hedging: hedge::Hedging,
    /// As the last pass of the repair worker left it.
    pace: Cell<Pace>,
    /// Slabs have been freed, or the reserve has changed.
    host_work_due: Notify,
}

impl Service for Parity {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        let scope = &self.scope;
        match message {
            Message::Read(pointers, reply) => scope.serve(self, reply, async move |it| read::read(it, &pointers).await),
            Message::Prefetch(addresses) => prefetch::prefetch(self, addresses),
            Message::IsScattered(addresses, reply) => answer(reply, self.pool().is_scattered(addresses)),
            Message::Write(stream, blocks, reply) => {
                scope.serve(self, reply, async move |it| write::write(it, stream, blocks).await)
            }
            Message::ReadDitto(pointers, reply) => {
                scope.serve(self, reply, async move |it| read_ditto(it, &pointers).await)
            }
            Message::WriteVital(blocks, reply) => {
                scope.serve(self, reply, async move |it| ditto::write_vital(it, blocks).await)
            }
            Message::Release(addresses) => self.update(|pool| checkpoint::release(pool, &addresses)),
            Message::Recount(census) => self.update(|pool| pool.segments.recount(&with_manifest(pool, census))),
            Message::Commit(commit, reply) => {
                scope.serve(self, reply, async move |it| commit::commit(it, commit).await)
            }
            Message::Recycle => {
                self.update(checkpoint::recycle);
                self.host_work_due.notify_one();
            }
            Message::Reserve(claimant, blocks, reply) => {
                scope.serve(self, reply, async move |it| host::reserve(it, claimant, blocks).await)
            }
            Message::DiscardFreed(reply) => scope.serve(self, reply, async |it| host::discard_freed(it).await),
            Message::Log(records, reply) => scope.serve(self, reply, async move |it| log::log(it, records).await),
            Message::SpaceReport(reply) => answer(reply, report::space(&self.pool(), self.is_halted())),
            Message::Victims(goal, reply) => {
                let victims = self.pool().victims().best(goal);
                if goal != Goal::Space {
                    self.update(|pool| {
                        victims.iter().for_each(|victim| pool.segments.seal(victim.id, &mut pool.members))
                    });
                }
                answer(reply, victims);
            }
            Message::Owners(victim, row, reply) => {
                scope.serve(self, reply, async move |it| bands::owners(it, victim, row).await)
            }
            Message::IsOccupied(Victim { id, nonce, .. }, reply) => {
                answer(reply, self.pool().segments.get(id).is_some_and(|it| it.nonce == nonce && it.live > 0))
            }
            Message::Evacuated(victim) => self.apply(Event::Evacuated(victim)),
            Message::Damaged(reply) => {
                answer(reply, self.pool().segments.iter().filter(|it| it.damaged).map(|it| it.id).collect())
            }
            Message::Backlog(reply) => {
                answer(reply, (!self.is_halted()).then(|| self.update(|pool| repairs::review(pool, self.env.now()))))
            }
            Message::Repair(order, reply) => {
                scope.serve(self, reply, async move |it| repair::carry_out(it, order).await)
            }
            Message::Change(change, reply) => {
                scope.serve(self, reply, async move |it| changes::change(it, *change).await)
            }
            Message::Outcome(reply) => scope.serve(self, reply, async |it| {
                host::ask_again(it).await;
                it.check_running().err().map(Err).or_else(|| report::outcome(&it.pool()))
            }),
            Message::Halt(why, reply) => answer(reply, self.halt(why)),
            Message::DiskUp(link) => {
                let parity = self.clone();
                scope.start(async move { rejoin::rejoin(&parity, link).await });
            }
            Message::DiskDown(link) => self.lose(&link),
            Message::Report(paths, reply) => {
                // A pool that cannot write has no review of its repairs, which otherwise does this.
                self.update(|pool| slowness::age(pool, self.env.now()));
                let (halted, progress) = (self.halted.borrow(), &mut self.progress.borrow_mut());
                let status = report::status(&self.pool(), halted.as_ref(), &paths, progress);
                answer(reply, Status { scrub: self.pool().scrub.times(self.env.unix_seconds()).into(), ..status });
            }
            Message::Audit(census, reply) => scope.serve(self, reply, async move |it| {
                let census = with_manifest(&it.pool(), census);
                audit::audit(it, &census).await
            }),
            Message::Breakpoint(step) => self.breakpoints.set(step),
        }
    }
}

/// Adds the manifest's blocks to those that the volume manager has counted.
fn with_manifest(pool: &Pool, mut census: Census) -> Census {
    for address in pool.manifest.blocks() {
        *census.entry(address.segment()).or_default() += 1;
    }
    census
}

impl Parity {
    /// It starts halted, and not in charge. `links` are those of the members that are online.
    pub fn new(
        env: Rc<Env>,
        scope: Rc<Scope>,
        disks: Rc<dyn disk::Shortcut>,
        pool: Pool,
        links: impl IntoIterator<Item = Link>,
        breakpoints: Breakpoints,
    ) -> Rc<Self> {
        Rc::new_cyclic(|this| Self {
            hedging: hedge::Hedging::new(this.clone()),
            pace: Cell::new(Pace::new(&env)),
            env,
            scope,
            disks,
            pool: RefCell::new(pool),
            links: RefCell::new(links.into_iter().map(|link| (link.id, link)).collect()),
            halted: RefCell::new(Some(Error::ReadOnly)),
            is_in_charge: Cell::new(false),
            breakpoints,
            progress: RefCell::default(),
            host_work_due: Notify::new(),
        })
    }

    /// Makes it the pool's parity manager: a running one, or one that is halted for this reason.
    pub fn take_charge(&self, halted: Option<Error>) {
        self.halted.replace(halted);
        self.is_in_charge.set(true);
        self.env.notify(Notice::HandOver(Box::new(self.pool().handover())));
    }

    /// Starts the work that it does of its own accord. The pool must have been published.
    pub fn start_tending(self: &Rc<Self>) {
        self.scope.spawn(host::tend(self.clone()));
    }

    /// Never held across a wait.
    pub fn pool(&self) -> Ref<'_, Pool> {
        self.pool.borrow()
    }

    /// Changes the model, and carries out the actions that follow.
    pub fn update<T>(&self, change: impl FnOnce(&mut Pool) -> T) -> T {
        let pool = &mut *self.pool.borrow_mut();
        let result = change(pool);
        for action in pool.take_actions().into_iter().filter(|_| self.is_in_charge.get()) {
            match action {
                Action::Report(severity, text) => self.env.event(severity, text),
                Action::Wake => self.env.notify(Notice::Wake),
                Action::HandOver => self.env.notify(Notice::HandOver(Box::new(pool.handover()))),
                Action::Release(path) => self.env.notify(Notice::Released(path)),
            }
        }
        result
    }

    fn apply(&self, event: Event) {
        self.update(|pool| faults::apply(pool, event, self.env.now()));
    }

    /// The link of a member that is online.
    pub fn link_of(&self, member: MemberId) -> Option<Link> {
        self.links.borrow().get(&self.pool().members.by_id(member)?.link()?).cloned()
    }

    /// Where a row of a column lies, if its disk is online.
    fn locate(&self, column: Column, row: u32) -> Option<(Link, u64)> {
        let offset = self.pool().members.by_id(column.member)?.label.offset(column.slab, row);
        Some((self.link_of(column.member)?, offset))
    }

    /// Sends an operation at once. When awaited, tells the model how it went. `segment` is where, if it is in one.
    ///
    /// A write that finds the host full draws on the reserve. If that does not help, the pool halts.
    fn io(
        &self,
        member: MemberId,
        link: Link,
        op: Op,
        patience: Patience,
        segment: Option<SegmentId>,
    ) -> impl Future<Output = Result<Bytes, DiskError>> + use<'_> {
        let write = matches!(op, Op::Write { .. }).then(|| (link.clone(), op.clone()));
        let first_try = self.try_io(member, link, op, patience, segment);
        async move {
            let mut result = first_try.await;
            if result == Err(DiskError::Full) {
                if let Some((link, op)) = write {
                    result = Box::pin(self.write_from_reserve(member, link, op, patience, segment)).await;
                }
                if result == Err(DiskError::Full) {
                    self.halt(self.host_full(member));
                }
            }
            result
        }
    }

    async fn write_from_reserve(
        &self,
        member: MemberId,
        link: Link,
        op: Op,
        patience: Patience,
        segment: Option<SegmentId>,
    ) -> Result<Bytes, DiskError> {
        let mut rows = op.span().map_or(1, |bytes| (bytes.end - bytes.start) / BLOCK_BYTES);
        while host::give_room(self, member, rows).await {
            match self.try_io(member, link.clone(), op.clone(), patience, segment).await {
                Err(DiskError::Full) => rows = rows.saturating_mul(2).min(1 << 40),
                result => return result,
            }
        }
        Err(DiskError::Full)
    }

    fn host_full(&self, member: MemberId) -> Error {
        Error::HostFull { disk: self.pool().members.by_id(member).map(|it| it.record.name.clone()).unwrap_or_default() }
    }

    /// As [`Self::io`], but a full host is left to the caller.
    fn try_io(
        &self,
        member: MemberId,
        link: Link,
        op: Op,
        patience: Patience,
        segment: Option<SegmentId>,
    ) -> impl Future<Output = Result<Bytes, DiskError>> + use<'_> {
        let access = match op {
            Op::Read { .. } => Some(Access::Read),
            Op::Write { durable: true, .. } => Some(Access::Write),
            _ => None,
        };
        let outcome = link.submit(op, patience);
        async move { self.take_in(member, &link, access, segment, outcome.await) }
    }

    /// Tells the model how an operation went. Plain writes and flushes have no `access`, since their time follows what the
    /// disk's cache holds.
    fn take_in(
        &self,
        member: MemberId,
        link: &Link,
        access: Option<Access>,
        segment: Option<SegmentId>,
        outcome: Outcome,
    ) -> Result<Bytes, DiskError> {
        if outcome.failures > 0 {
            let is_read = access == Some(Access::Read);
            self.apply(Event::IoErrors { member, segment, is_read, count: outcome.failures.into() });
        }
        if let (Some(access), Some(took), Ok(_)) = (access, outcome.took, &outcome.result) {
            let answer = Answer { access, took, rotates: link.traits.rotates };
            self.update(|pool| slowness::note_answer(pool, member, answer, self.env.now()));
        }
        if outcome.result == Err(DiskError::Offline) {
            self.lose(link);
        }
        outcome.result
    }

    /// As [`Self::io`], for a flush or a durable write. It is waited for longer if the pool cannot spare a disk.
    fn sync(&self, member: MemberId, link: Link, op: Op) -> impl Future<Output = Result<Bytes, DiskError>> + use<'_> {
        let pool = self.pool();
        let is_needed = pool.members.unwritable() >= pool.sizing.layout.redundancy()
            && pool.members.by_id(member).is_some_and(|it| it.serves() && it.is_writable());
        self.io(member, link, op, if is_needed { Patience::Long } else { Patience::Usual }, None)
    }

    /// Takes note that a disk's actor has died.
    fn lose(&self, link: &Link) {
        let ending = link.ending().map(|ending| (ending.why.clone(), ending.how));
        let (why, how) = ending.unwrap_or_else(|| ("its actor has ended".to_owned(), Departure::Other));
        self.apply(Event::LinkLost { link: link.id, why, how });
        self.links.borrow_mut().remove(&link.id);
    }

    fn is_halted(&self) -> bool {
        self.halted.borrow().is_some()
    }

    fn check_running(&self) -> Result<()> {
        self.halted.borrow().clone().map_or(Ok(()), Err)
    }

    pub fn check_quorum(&self) -> Result<()> {
        quorum::check(&self.pool()).map_err(Error::Unavailable)
    }

    /// Stops all writing, and yields the reason that stands. The supervisor starts again when the disks allow it.
    fn halt(&self, why: Error) -> Error {
        if !self.is_halted() {
            if matches!(why, Error::NoSpace { .. }) {
                self.apply(Event::OutOfSpace);
            }
            self.env.notify(Notice::Halted(why.clone()));
        }
        self.halted.borrow_mut().get_or_insert(why).clone()
    }
}
