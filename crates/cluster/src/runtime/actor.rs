//! The actix actor that every service runs in.
//!
//! actix's own `Supervisor` neither restarts after a panic nor discards the old state, and its futures outlive the
//! actor. So each actor belongs to a [`Scope`], and the keeper starts fresh ones.

use std::rc::Rc;
use std::sync::Arc;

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

pub(crate) struct Mortal<S> {
    service: Rc<S>,
    scope: Rc<Scope>,
    /// How it will die, and after how many more messages.
    doom: Option<(Death, u32)>,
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
pub(crate) struct Mailbox<S: Service>(Arc<Addr<Mortal<S>>>);

impl<S: Service> Clone for Mailbox<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Service> PartialEq for Mailbox<S> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<S: Service> Mailbox<S> {
    pub fn start(service: Rc<S>, scope: &Rc<Scope>) -> Self {
        let address = Mortal { service, scope: scope.clone(), doom: None }.start();
        let stopper = address.clone();
        scope.on_end(move |_| stopper.do_send(Mail::Stop));
        Self(Arc::new(address))
    }

    pub fn tell(&self, message: S::Message) {
        self.0.do_send(Mail::Work(message));
    }

    pub fn doom(&self, death: Death, after_messages: u32) {
        self.0.do_send(Mail::Doom(death, after_messages));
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
