//! The actix actor that every service runs in.
//!
//! actix's own `Supervisor` neither restarts after a panic nor discards the old state, and its futures outlive the
//! actor. So each actor belongs to a [`Scope`], and the keeper starts fresh ones.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use tokio::sync::oneshot;

use super::{Cause, Scope};
use crate::Death;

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

/// The messages that an actor has yet to handle. A doom is never counted off.
type Backlog = Arc<AtomicUsize>;

pub(crate) struct Mortal<S> {
    service: Rc<S>,
    scope: Rc<Scope>,
    /// How it will die, and after how many more messages.
    doom: Option<(Death, u32)>,
    backlog: Backlog,
}

impl<S: Service> Actor for Mortal<S> {
    type Context = Context<Self>;
}

enum Mail<M> {
    Work(M),
    Doom(Death, u32),
    Stop,
}

impl<M> Message for Mail<M> {
    type Result = ();
}

impl<S: Service> Handler<Mail<S::Message>> for Mortal<S> {
    type Result = ();

    fn handle(&mut self, mail: Mail<S::Message>, context: &mut Context<Self>) {
        self.scope.guard(|| match (mail, &mut self.doom) {
            (Mail::Stop, _) => {}
            (Mail::Doom(Death::Kill, 0), _) | (Mail::Work(_), Some((Death::Kill, 0))) => self.scope.end(Cause::Killed),
            (Mail::Doom(Death::Panic, 0), _) | (Mail::Work(_), Some((Death::Panic, 0))) => panic!("injected panic"),
            (Mail::Doom(death, after), doom) => *doom = Some((death, after)),
            (Mail::Work(message), doom) => {
                doom.iter_mut().for_each(|(_, after)| *after -= 1);
                self.backlog.fetch_sub(1, Ordering::Relaxed);
                self.service.handle(message);
            }
        });
        if !self.scope.is_alive() {
            context.stop();
        }
    }
}

/// An actor's address. Messages arrive in the order sent; the coordinator and the keeper bound how many there are.
// Cloning an `Addr` allocates twice, and each read clones a link.
pub(crate) struct Mailbox<S: Service>(Arc<(Addr<Mortal<S>>, Backlog)>);

impl<S: Service> Clone for Mailbox<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Service> PartialEq for Mailbox<S> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<S: Service> Mailbox<S> {
    fn post(&self, mail: Mail<S::Message>) {
        let (address, backlog) = &*self.0;
        backlog.fetch_add(1, Ordering::Relaxed);
        address.do_send(mail);
    }

    pub fn tell(&self, message: S::Message) {
        self.post(Mail::Work(message));
    }

    pub fn doom(&self, death: Death, after_messages: u32) {
        self.post(Mail::Doom(death, after_messages));
    }

    /// Sends at once. The answer is `None` if the actor dies first.
    pub fn try_ask<T, F>(&self, message: F) -> impl Future<Output = Option<T>> + use<S, T, F>
    where
        F: FnOnce(Reply<T>) -> S::Message,
    {
        let (reply, answer) = oneshot::channel();
        self.tell(message(reply));
        async { answer.await.ok() }
    }

    /// As [`Self::try_ask`], between actors of one scope: if the one asked dies, so does the asker.
    pub fn ask<T, F>(&self, message: F) -> impl Future<Output = T> + use<S, T, F>
    where
        F: FnOnce(Reply<T>) -> S::Message,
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

/// An actor as seen from its own thread, where it can be called as well as sent messages.
pub(crate) struct Neighbour<S: Service> {
    mailbox: Mailbox<S>,
    service: Rc<S>,
    scope: Rc<Scope>,
}

impl<S: Service> Neighbour<S> {
    pub fn start(service: Rc<S>, scope: &Rc<Scope>) -> Self {
        let backlog = Backlog::default();
        let address = Mortal { service: service.clone(), scope: scope.clone(), doom: None, backlog: backlog.clone() };
        let mailbox = Mailbox(Arc::new((address.start(), backlog)));
        let stopper = mailbox.clone();
        scope.on_end(move |_| stopper.post(Mail::Stop));
        Self { mailbox, service, scope: scope.clone() }
    }

    pub fn mailbox(&self) -> Mailbox<S> {
        self.mailbox.clone()
    }

    fn is_idle(&self) -> bool {
        let (_, backlog) = &*self.mailbox.0;
        backlog.load(Ordering::Relaxed) == 0
    }

    /// Runs `work` as the actor's next message, unless it has others to handle first, is doomed or is dead.
    pub fn visit<T>(&self, work: impl FnOnce(&S) -> Option<T>) -> Option<T> {
        self.is_idle().then(|| self.scope.guard(|| work(&self.service)))??
    }

    /// Has the message handled now if it is next in turn, and otherwise sends it.
    pub fn deliver(&self, message: S::Message) {
        if self.is_idle() {
            self.scope.guard(|| self.service.handle(message));
        } else {
            self.tell(message);
        }
    }
}

impl<S: Service> Clone for Neighbour<S> {
    fn clone(&self) -> Self {
        Self { mailbox: self.mailbox(), service: self.service.clone(), scope: self.scope.clone() }
    }
}

impl<S: Service> Deref for Neighbour<S> {
    type Target = Mailbox<S>;

    fn deref(&self) -> &Mailbox<S> {
        &self.mailbox
    }
}
