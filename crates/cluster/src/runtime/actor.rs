//! The actix actor that every service runs in.
//!
//! actix's own `Supervisor` neither restarts after a panic nor discards the old state, and its futures outlive the
//! actor. So each actor belongs to a [`Scope`], and its supervisor starts a fresh one.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use tokio::sync::oneshot;

use super::{Cause, Scope};
use crate::api::Death;

pub(crate) type Reply<T> = oneshot::Sender<T>;

/// Replies, unless the asker has died.
pub(crate) fn answer<T>(reply: Reply<T>, value: T) {
    let _ = reply.send(value);
}

/// The state and behaviour of one kind of actor.
pub(crate) trait Service: 'static {
    type Message: Send + 'static;

    /// Must not block. Work that waits goes into a task of the actor's scope.
    fn handle(self: &Rc<Self>, message: Self::Message);
}

/// How many messages an actor has yet to handle. An injected kill is counted for good, so that an actor that is due
/// to die never looks idle.
type Backlog = Arc<AtomicUsize>;

struct ServiceActor<M> {
    handle: Box<dyn Fn(M)>,
    scope: Rc<Scope>,
    /// How it will die, and after how many more messages.
    injected_kill: Option<(Death, u32)>,
    backlog: Backlog,
}

impl<M: 'static> Actor for ServiceActor<M> {
    type Context = Context<Self>;
}

enum Mail<M> {
    Work(M),
    Kill(Death, u32),
    Stop,
}

impl<M> Message for Mail<M> {
    type Result = ();
}

impl<M: 'static> Handler<Mail<M>> for ServiceActor<M> {
    type Result = ();

    fn handle(&mut self, mail: Mail<M>, context: &mut Context<Self>) {
        self.scope.guard(|| match (mail, &mut self.injected_kill) {
            (Mail::Stop, _) => {}
            (Mail::Kill(Death::Kill, 0), _) | (Mail::Work(_), Some((Death::Kill, 0))) => self.scope.end(Cause::Killed),
            (Mail::Kill(Death::Panic, 0), _) | (Mail::Work(_), Some((Death::Panic, 0))) => panic!("injected panic"),
            (Mail::Kill(death, after), kill) => *kill = Some((death, after)),
            (Mail::Work(message), kill) => {
                if let Some((_, after)) = kill {
                    *after -= 1;
                }
                self.backlog.fetch_sub(1, Ordering::Relaxed);
                (self.handle)(message);
            }
        });
        if !self.scope.is_alive() {
            context.stop();
        }
    }
}

/// An actor's address. Messages arrive in the order sent; the coordinator and the supervisor bound how many there are.
// Cloning an `Addr` allocates twice, which the `Arc` saves.
pub(crate) struct Mailbox<M: 'static>(Arc<(Addr<ServiceActor<M>>, Backlog)>);

impl<M> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Send + 'static> Mailbox<M> {
    fn post(&self, mail: Mail<M>) {
        let (address, backlog) = &*self.0;
        backlog.fetch_add(1, Ordering::Relaxed);
        address.do_send(mail);
    }

    pub fn tell(&self, message: M) {
        self.post(Mail::Work(message));
    }

    /// Has the actor die in place of handling a message, after this many more.
    pub fn inject_kill(&self, death: Death, after_messages: u32) {
        self.post(Mail::Kill(death, after_messages));
    }

    /// Sends at once. The answer is `None` if the actor dies first.
    pub fn try_ask<T, F>(&self, message: F) -> impl Future<Output = Option<T>> + Unpin + use<M, T, F>
    where
        F: FnOnce(Reply<T>) -> M,
    {
        let (reply, answer) = oneshot::channel();
        self.tell(message(reply));
        futures_util::FutureExt::map(answer, Result::ok)
    }

    /// As [`Self::try_ask`], for an asker that dies whenever the one asked does.
    pub fn ask<T, F>(&self, message: F) -> impl Future<Output = T> + use<M, T, F>
    where
        F: FnOnce(Reply<T>) -> M,
    {
        let answer = self.try_ask(message);
        async {
            match answer.await {
                Some(value) => value,
                None => std::future::pending().await,
            }
        }
    }
}

/// An actor as seen from its own thread, where the calls in `T` can be made besides sending it messages.
pub(crate) struct Peer<M: 'static, T: ?Sized> {
    mailbox: Mailbox<M>,
    calls: Rc<T>,
    scope: Rc<Scope>,
}

impl<M: Send + 'static, T: ?Sized> Peer<M, T> {
    /// Starts the actor. `calls` is the same service, seen as its trait.
    pub fn start<S: Service<Message = M>>(service: Rc<S>, calls: Rc<T>, scope: &Rc<Scope>) -> Self {
        let (backlog, handle) = (Backlog::default(), Box::new(move |message| service.handle(message)));
        let actor = ServiceActor { handle, scope: scope.clone(), injected_kill: None, backlog: backlog.clone() };
        let mailbox = Mailbox(Arc::new((actor.start(), backlog)));
        let stopper = mailbox.clone();
        scope.on_end(move |_| stopper.post(Mail::Stop));
        Self { mailbox, calls, scope: scope.clone() }
    }

    pub fn mailbox(&self) -> Mailbox<M> {
        self.mailbox.clone()
    }

    pub fn scope(&self) -> &Rc<Scope> {
        &self.scope
    }

    /// Runs `work` as the actor's next message, unless it has others to handle first, is due to die or is dead.
    pub fn call<R>(&self, work: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        let (_, backlog) = &*self.mailbox.0;
        if backlog.load(Ordering::Relaxed) > 0 {
            return None;
        }
        self.scope.guard(|| work(&self.calls)).flatten()
    }
}

impl<M, T: ?Sized> Clone for Peer<M, T> {
    fn clone(&self) -> Self {
        Self { mailbox: self.mailbox.clone(), calls: self.calls.clone(), scope: self.scope.clone() }
    }
}

impl<M, T: ?Sized> Deref for Peer<M, T> {
    type Target = Mailbox<M>;

    fn deref(&self) -> &Mailbox<M> {
        &self.mailbox
    }
}
