//! The keeper: the engine's side of the handle, and the supervisor of the managers.
//!
//! It holds each request until it is answered and each write until a checkpoint has it. When a manager dies, it
//! starts all four again from the disks, replays the writes, and submits the open requests again in their order.
//! Clients see a pause.

mod admin;
mod attachment;
mod line;
mod managers;
mod reports;
mod request;
mod shortcut;
mod supervision;

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use attachment::{Attachment, Gauge};
use holdfast_device::Provider;
use holdfast_format::Record;
use line::Commands;
pub(crate) use line::Line;
use managers::Managers;
pub(crate) use request::{Answer, Command, Io, Notice, RequestId, Responder, Write};
pub(crate) use shortcut::Shortcut;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::coordinator::{self, Work};
use crate::disk::Shelf;
use crate::env::Env;
use crate::runtime::{Cause, Scope, answer};
use crate::volumes::{self, Checkpoint, Directory};
use crate::{Error, Options, Result, Status, open, parity};

struct Request {
    work: Work,
    responder: Responder,
    arrived: Instant,
    /// A write that has taken effect. If it is submitted again, it only has to wait for durability.
    is_applied: bool,
    /// How many generations of managers have been given it.
    submissions: u32,
}

/// How the keeper ends, and who waits for that.
#[derive(Default)]
struct Ending {
    waiters: Vec<Responder>,
    is_draining: bool,
    close: Option<RequestId>,
    result: Option<Result<()>>,
}

struct Keeper {
    env: Rc<Env>,
    shelf: Rc<Shelf>,
    /// Holds the keeper's own tasks.
    scope: Rc<Scope>,
    managers: Option<Box<Managers>>,
    /// The managers take requests.
    is_ready: bool,
    shortcut: Option<Shortcut>,
    supervision: supervision::Supervision,
    admin: admin::Admin,
    ending: Ending,
    requests: BTreeMap<RequestId, Request>,
    last_id: RequestId,
    held: VecDeque<Arc<Record>>,
    directory: Arc<Directory>,
    last_status: Rc<RefCell<Status>>,
    /// Hears when the pool has been opened, or why not.
    starter: Option<oneshot::Sender<Result<()>>>,
}

/// Opens the pool and starts the keeper on this thread.
pub(crate) async fn start(options: Options, provider: Rc<dyn Provider>) -> Result<Line> {
    let ((line, commands), (notifier, notices)) = (line::line(), mpsc::unbounded_channel());
    let env = Rc::new(Env::new(options, notifier)?);
    let (starter, started) = oneshot::channel();
    let keeper = Keeper {
        shelf: Rc::new(Shelf::new(env.clone(), provider)),
        env,
        scope: Scope::new(),
        managers: None,
        is_ready: false,
        shortcut: None,
        supervision: Default::default(),
        admin: Default::default(),
        ending: Ending::default(),
        requests: BTreeMap::new(),
        last_id: RequestId(0),
        held: VecDeque::new(),
        directory: Arc::default(),
        last_status: Rc::default(),
        starter: Some(starter),
    };
    tokio::task::spawn_local(keeper.run(commands, notices));
    started.await.unwrap_or(Err(Error::Stopped)).map(|()| line)
}

impl Keeper {
    async fn run(mut self, mut commands: Commands, mut notices: mpsc::UnboundedReceiver<Notice>) {
        self.recover();
        let mut has_clients = true;
        while self.ending.result.is_none() {
            let retry_at = self.supervision.retry_at;
            tokio::select! {
                biased;
                Some(notice) = notices.recv() => self.on_notice(notice),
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
            Command::Status => self.status(responder, Instant::now() + reports::STATUS_PATIENCE),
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
            Command::Usage => _ = self.accept(Work::Usage, responder),
            Command::Settle => _ = self.accept(Work::Settle, responder),
            Command::Audit => _ = self.accept(Work::Audit, responder),
        }
    }

    fn on_notice(&mut self, notice: Notice) {
        match (notice, &self.managers) {
            (Notice::Applied(id, record), _) => {
                self.held.push_back(record);
                id.and_then(|id| self.requests.get_mut(&id)).into_iter().for_each(|request| request.is_applied = true);
            }
            (Notice::Done(id, result), _) => self.complete(id, result),
            (Notice::Checkpointed(checkpoint), _) => {
                while self.held.pop_front_if(|record| record.lsn <= checkpoint.lsn).is_some() {}
                self.follow(&checkpoint);
            }
            (Notice::Wake, Some(managers)) => managers.volumes.tell(volumes::Message::Wake),
            (Notice::Halted(why), _) => self.on_halt(why),
            (Notice::Resumable(is_resumable), _) => self.on_trial(is_resumable),
            (Notice::Recovered(result), _) => self.on_recovery(result),
            (Notice::Ready { is_running }, _) => self.on_ready(is_running),
            (Notice::ManagersEnded, _) => self.on_managers_ended(),
            (Notice::DiskUp(link), managers) => {
                managers.iter().for_each(|it| it.parity.tell(parity::Message::DiskUp(link.clone())));
                self.on_disk_up();
            }
            (Notice::DiskDown(link), Some(managers)) => {
                managers.parity.tell(parity::Message::DiskDown(link));
                // The log records on that disk are a copy short until a checkpoint makes them needless.
                managers.coordinator.tell(coordinator::Message::Checkpoint);
            }
            (Notice::Wake | Notice::DiskDown(_), None) => {}
            (Notice::Released(location), _) => self.release(&location),
            (Notice::DiskOffered(result), _) => self.on_disk_offered(result),
            (Notice::Tripped(target, death), _) => _ = self.kill(target, death, crate::Moment::AfterMessages(0)),
            (Notice::StatusWanted(responder, deadline), _) => self.status(responder, deadline),
            (Notice::Usurped, _) => self.on_usurped(open::usurped()),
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
                if !write.fua && !self.env.options.write_through {
                    return self.complete(id, Ok(Answer::Done));
                }
                Work::Io(attachment.clone(), Io::Flush)
            }
            Work::Change { token, .. } if *token == managers.change_token && self.env.stalled_at.get().is_none() => {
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
            Work::Close => self.ending.result = Some(result.map(drop)),
            Work::Settle | Work::Usage | Work::Audit => answer(responder, result),
        }
    }

    fn follow(&mut self, checkpoint: &Checkpoint) {
        if !Arc::ptr_eq(&self.directory, &checkpoint.directory) {
            self.directory = checkpoint.directory.clone();
            self.admin.follow(&self.directory);
        }
    }

    /// Takes no more requests. Those that only wait for background work are not waited for.
    fn drain(&mut self) {
        self.ending.is_draining = true;
        let is_idle = |request: &Request| matches!(request.work, Work::Settle | Work::Usage | Work::Audit);
        self.requests.retain(|_, request| !is_idle(request));
    }

    fn close_when_drained(&mut self) {
        if self.ending.is_draining && self.ending.close.is_none() && self.requests.is_empty() {
            self.ending.close = Some(self.accept(Work::Close, oneshot::channel().0));
        }
    }

    async fn finish(mut self) {
        let (result, is_clean) = (self.ending.result.take().unwrap_or(Ok(())), self.ending.close.is_some());
        self.supervision.stop();
        self.scope.end(Cause::Closed);
        self.admin.detach_all();
        self.requests.clear();
        let seen = self.env.memory().seen.filter(|_| is_clean);
        seen.zip(self.env.options.on_seen.as_ref()).into_iter().for_each(|(seen, on_seen)| on_seen(seen));
        let is_abort = !is_clean && !self.ending.waiters.is_empty();
        self.shelf.close_all(if is_abort { std::time::Duration::ZERO } else { self.env.options.io_timeout }).await;
        self.ending.waiters.drain(..).for_each(|waiter| answer(waiter, result.clone().map(|()| Answer::Done)));
        self.starter.take().into_iter().for_each(|starter| answer(starter, result.clone()));
    }
}
