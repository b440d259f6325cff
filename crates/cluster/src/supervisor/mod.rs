//! The supervisor: the engine's side of the handle, and what starts the managers and outlives them.
//!
//! It holds each request until it is answered, and each write in a replay buffer until a checkpoint has it. When a
//! manager dies, it starts them all again from the disks, replays the writes, and submits the open requests again in
//! their order. Clients see a pause.

mod admin;
mod keyring;
mod kills;
mod replay;
mod reports;
mod restarts;
mod ring;
mod shortcut;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use holdfast_device::{Provider, RingMemory, RingStore};
use rand::rngs::SysRng;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha12Rng;
pub(crate) use shortcut::Shortcut;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::api::{Error, LastSeen, Options, Result, Status};
use crate::disk::Registry;
use crate::protocol::coordinator::{self, Work};
use crate::protocol::disk::Link;
use crate::protocol::volumes::{self, Checkpoint};
use crate::protocol::{
    Answer, Command, Commands, Directory, Env, Io, Line, Notice, RequestId, Responder, Write, line, parity,
};
use crate::recovery::{self, Managers};
use crate::runtime::{Cause, Scope, answer};

/// What the supervisor hears, from the actors and from its own tasks. One queue keeps it all in order.
enum Input {
    Notice(Notice),
    Recovered(Result<Box<Managers>>),
    /// Whether a trial has found that the halted pool could be opened again.
    Resumable(bool),
    ManagersEnded,
    RingMade(Result<Box<dyn RingMemory>, String>),
    /// The disk for an addition or a replacement has been opened, or could not be.
    DiskOffered(Result<Link>),
    /// A request for the status that found no managers.
    StatusWanted(Responder, Instant),
}

#[derive(Clone)]
struct Inbox(mpsc::UnboundedSender<Input>);

impl Inbox {
    /// Nobody listens once the supervisor has ended.
    fn send(&self, input: Input) {
        let _ = self.0.send(input);
    }
}

struct Request {
    work: Work,
    responder: Responder,
    arrived: Instant,
    /// A write that has taken effect. If it is submitted again, it only has to wait for durability.
    is_applied: bool,
    /// How many generations of managers have been given it.
    submissions: u32,
}

/// How the supervisor ends, and who waits for that.
#[derive(Default)]
struct Ending {
    waiters: Vec<Responder>,
    is_draining: bool,
    close: Option<RequestId>,
    /// Every write is on the disks, and no other will come.
    is_saved: bool,
    result: Option<Result<()>>,
}

struct Supervisor {
    env: Rc<Env>,
    registry: Rc<Registry>,
    inbox: Inbox,
    rng: ChaCha12Rng,
    /// Holds the supervisor's own tasks.
    scope: Rc<Scope>,
    managers: Option<Box<Managers>>,
    /// The managers take requests.
    is_ready: bool,
    shortcut: Option<Shortcut>,
    restarts: restarts::Restarts,
    kills: kills::Kills,
    admin: admin::Admin,
    keyring: keyring::Keyring,
    ending: Ending,
    requests: BTreeMap<RequestId, Request>,
    last_id: RequestId,
    replay: replay::Replay,
    directory: Arc<Directory>,
    last_status: Rc<RefCell<Status>>,
    events: Rc<RefCell<reports::Events>>,
    /// Hears when the pool has been opened, or why not.
    starter: Option<oneshot::Sender<Result<()>>>,
}

/// Opens the pool and starts the supervisor on this thread.
pub(crate) async fn start(
    options: Options,
    provider: Rc<dyn Provider>,
    store: Option<Rc<dyn RingStore>>,
) -> Result<Line> {
    let ((line, commands), (inbox, inputs)) = (line(), mpsc::unbounded_channel());
    let mut rng = match options.seed {
        Some(seed) => ChaCha12Rng::seed_from_u64(seed),
        None => ChaCha12Rng::try_from_rng(&mut SysRng)
            .map_err(|error| Error::Unavailable(format!("the system gives no random numbers: {error}")))?,
    };
    let (inbox, notices) = (Inbox(inbox.clone()), Inbox(inbox));
    let replay = replay::Replay::new(store);
    let ring = replay.ring.clone();
    let notify = move |notice| {
        ring.borrow_mut().follow(&notice);
        notices.send(Input::Notice(notice));
    };
    let env = Rc::new(Env::new(options, rng.next_u64(), notify));
    let (starter, started) = oneshot::channel();
    let supervisor = Supervisor {
        registry: Rc::new(Registry::new(env.clone(), provider)),
        inbox,
        rng,
        env,
        scope: Scope::new(),
        managers: None,
        is_ready: false,
        shortcut: None,
        restarts: Default::default(),
        kills: Default::default(),
        admin: Default::default(),
        keyring: Default::default(),
        ending: Ending::default(),
        requests: BTreeMap::new(),
        last_id: RequestId(0),
        replay,
        directory: Arc::default(),
        last_status: Rc::default(),
        events: Rc::default(),
        starter: Some(starter),
    };
    tokio::task::spawn_local(supervisor.run(commands, inputs));
    started.await.unwrap_or(Err(Error::Stopped)).map(|()| line)
}

impl Supervisor {
    async fn run(mut self, mut commands: Commands, mut inputs: mpsc::UnboundedReceiver<Input>) {
        self.recover();
        let mut has_clients = true;
        while self.ending.result.is_none() {
            let retry_at = self.restarts.retry_at;
            tokio::select! {
                biased;
                Some(input) = inputs.recv() => self.on_input(input),
                () = async { tokio::time::sleep_until(retry_at.unwrap_or_else(Instant::now)).await }, if retry_at.is_some() => self.retry(),
                command = commands.next(), if has_clients => match command {
                    Some((command, responder)) => self.on_command(command, responder),
                    None => {
                        has_clients = false;
                        self.drain();
                        // Nobody waits for a pool that is still being opened.
                        self.ending.result = self.starter.is_some().then_some(Ok(()));
                    }
                },
            }
            self.close_when_drained();
            self.follow_readiness();
        }
        commands.close();
        self.finish().await;
    }

    /// Keeps the shortcut open for just as long as a request would go straight to the coordinator.
    fn follow_readiness(&mut self) {
        let is_open = self.is_ready && !self.ending.is_draining && self.ending.result.is_none();
        if is_open != self.shortcut.is_some() {
            let managers = self.managers.as_ref().filter(|_| is_open);
            self.shortcut = managers.map(|it| Shortcut::open(self.env.clone(), it.coordinator.clone()));
        }
    }

    fn on_command(&mut self, command: Command, responder: Responder) {
        match command {
            Command::Status => {
                self.keep_ring();
                self.status(responder, Instant::now() + reports::STATUS_PATIENCE);
            }
            Command::Stats => answer(responder, Ok(Answer::Stats(self.stats()))),
            Command::Kill(target, death, moment) => {
                answer(responder, self.kill(target, death, moment).map(|()| Answer::Done))
            }
            Command::Shutdown => {
                self.ending.waiters.push(responder);
                self.drain();
            }
            Command::Abort => {
                self.ending.waiters.push(responder);
                self.ending.result = Some(Ok(()));
            }
            _ if self.ending.is_draining => answer(responder, Err(Error::Stopped)),
            Command::Io(attachment, io) => {
                self.env.requests.set(self.env.requests.get() + 1);
                self.accept(Work::Io(attachment, io), responder);
            }
            Command::Attach { name, access, client, line } => self.attach(name, access, client, line, responder),
            Command::Change(change) => self.queue_change(*change, responder),
            Command::Keys(name) => {
                let keys = self.directory.find(&name).map(|listing| self.directory.keys(listing.family).cloned());
                answer(responder, keys.map(Answer::Keys));
            }
            Command::Unlock(name, key) => {
                let unlocked = self.directory.find(&name).and_then(|listing| self.keyring.insert(listing, key));
                answer(responder, unlocked.map(|()| Answer::Done));
            }
            Command::Lock { name, force } => answer(responder, self.lock(&name, force).map(|()| Answer::Done)),
            Command::Usage => _ = self.accept(Work::Usage, responder),
            Command::IsUnchanged { volume, snapshot } => {
                _ = self.accept(Work::IsUnchanged { volume, snapshot }, responder)
            }
            Command::Settle => _ = self.accept(Work::Settle, responder),
            Command::Audit => _ = self.accept(Work::Audit, responder),
        }
    }

    fn on_input(&mut self, input: Input) {
        match input {
            Input::Notice(notice) => self.on_notice(notice),
            Input::Recovered(result) => self.on_recovery(result),
            Input::Resumable(is_resumable) => self.on_trial(is_resumable),
            Input::ManagersEnded => self.on_managers_ended(),
            Input::RingMade(result) => self.on_ring_made(result),
            Input::DiskOffered(result) => self.on_disk_offered(result),
            Input::StatusWanted(responder, deadline) => self.status(responder, deadline),
        }
    }

    fn on_notice(&mut self, notice: Notice) {
        match (notice, &self.managers) {
            (Notice::Applied(id, record), _) => {
                self.replay.buffer.push_back(record);
                if let Some(request) = id.and_then(|id| self.requests.get_mut(&id)) {
                    request.is_applied = true;
                }
            }
            (Notice::Done(id, result), _) => self.complete(id, result),
            (Notice::Checkpointed(checkpoint), _) => {
                while self.replay.buffer.pop_front_if(|record| record.lsn <= checkpoint.lsn).is_some() {}
                self.follow(&checkpoint);
                self.keep_ring();
            }
            (Notice::Ready { is_running }, _) => self.on_ready(is_running),
            (Notice::Wake, Some(managers)) => {
                managers.volumes.tell(volumes::Message::Wake);
                managers.coordinator.tell(coordinator::Message::Wake);
            }
            (Notice::Halted(why), _) => self.on_halt(why),
            (Notice::HandOver(handover), _) => {
                self.registry.set_claim(handover.claim);
                self.restarts.handover = *handover;
            }
            (Notice::Released(location), _) => self.release(&location),
            (Notice::DiskUp(link), managers) => {
                if let Some(managers) = managers {
                    managers.parity.tell(parity::Message::DiskUp(link));
                }
                self.restarts.hurry();
            }
            (Notice::DiskDown(link), Some(managers)) => {
                managers.parity.tell(parity::Message::DiskDown(link));
                // The log records on that disk are a copy short until a checkpoint makes them needless.
                managers.coordinator.tell(coordinator::Message::Checkpoint);
            }
            (Notice::Wake | Notice::DiskDown(_), None) => {}
            (Notice::Fenced, _) => self.on_fenced(recovery::fenced()),
            (Notice::Reached(step), _) => self.on_breakpoint(step),
            (Notice::Event(event), _) => self.events.borrow_mut().push(event),
        }
    }

    fn accept(&mut self, work: Work, responder: Responder) -> RequestId {
        self.last_id.0 += 1;
        let request = Request { work, responder, arrived: Instant::now(), is_applied: false, submissions: 0 };
        self.requests.insert(self.last_id, request);
        if self.is_ready {
            self.submit(self.last_id);
        } else if let Some(why) = self.hopeless() {
            self.complete(self.last_id, Err(why));
        }
        self.last_id
    }

    fn submit(&mut self, id: RequestId) {
        let verdict =
            self.requests.get(&id).filter(|it| it.submissions > 0).and_then(|request| self.verdict_on(request));
        let (Some(managers), Some(request)) = (&self.managers, self.requests.get_mut(&id)) else { return };
        request.submissions += 1;
        let work = match &request.work {
            Work::Io(attachment, Io::Write(write)) if request.is_applied => {
                if !write.fua && !self.env.is_write_through() && self.replay.ring.borrow().is_complete() {
                    return self.complete(id, Ok(Answer::Done));
                }
                Work::Io(attachment.clone(), Io::Flush)
            }
            Work::Change { token, .. } if *token == managers.change_token && self.restarts.stalled_since.is_none() => {
                return self.complete(id, Ok(Answer::Done));
            }
            Work::Change { change, .. } if change.new_disk().is_some() && verdict.is_none() => {
                return self.offer_disk();
            }
            work => work.clone(),
        };
        if let Some(why) = verdict {
            return self.complete(id, Err(why));
        }
        managers.coordinator.tell(coordinator::Message::Request(id, work));
    }

    fn complete(&mut self, id: RequestId, result: Result<Answer>) {
        let Some(Request { work, responder, arrived, .. }) = self.requests.remove(&id) else { return };
        match work {
            Work::Io(attachment, io) => {
                if let (Io::Write(Write { batch: Some(series), .. }), Err(why)) = (&io, &result) {
                    attachment.fail_series(*series, why);
                }
                self.measure(&io, arrived.elapsed(), result.is_ok());
                answer(responder, result);
            }
            Work::Change { .. } => self.end_change(result, responder),
            Work::Close => (self.ending.is_saved, self.ending.result) = (result.is_ok(), Some(result.map(drop))),
            Work::Settle | Work::Usage | Work::Audit | Work::IsUnchanged { .. } => answer(responder, result),
        }
    }

    fn follow(&mut self, checkpoint: &Checkpoint) {
        if !Arc::ptr_eq(&self.directory, &checkpoint.directory) {
            self.directory = checkpoint.directory.clone();
            self.admin.follow(&self.directory);
            self.keyring.follow(&self.directory);
        }
    }

    /// Takes no more requests. Those that only wait for background work are not waited for.
    fn drain(&mut self) {
        self.ending.is_draining = true;
        let is_idle = |request: &Request| {
            matches!(request.work, Work::Settle | Work::Usage | Work::Audit | Work::Io(_, Io::Digest))
        };
        self.requests.retain(|_, request| !is_idle(request));
    }

    fn close_when_drained(&mut self) {
        if self.ending.is_draining && self.ending.close.is_none() && self.requests.is_empty() {
            self.ending.close = Some(self.accept(Work::Close, oneshot::channel().0));
        }
    }

    async fn finish(mut self) {
        let (result, is_clean) = (self.ending.result.take().unwrap_or(Ok(())), self.ending.close.is_some());
        self.restarts.stop();
        self.scope.end(Cause::Closed);
        self.admin.detach_all();
        self.keyring = Default::default();
        self.requests.clear();
        if let Some((pool, _)) = self.restarts.handover.claim.filter(|_| is_clean && !self.restarts.is_fenced) {
            if let Some(store) = self.replay.store.as_ref().filter(|_| self.ending.is_saved) {
                let _ = tokio::time::timeout(self.env.options.io_timeout, store.remove(pool.0)).await;
            }
            self.env.note_seen(LastSeen { pool_id: pool.0, generation: self.restarts.handover.generation }).await;
        }
        let is_abort = !is_clean && !self.ending.waiters.is_empty();
        self.registry.close_all(if is_abort { std::time::Duration::ZERO } else { self.env.options.io_timeout }).await;
        self.ending.waiters.drain(..).for_each(|waiter| answer(waiter, result.clone().map(|()| Answer::Done)));
        if let Some(starter) = self.starter.take() {
            answer(starter, result);
        }
    }
}
