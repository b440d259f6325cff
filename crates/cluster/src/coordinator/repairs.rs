//! Asks the parity manager what needs repair, has the scheduler decide, and gives the orders.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use holdfast_pool::repair::{Order, Scheduler};
use tokio::sync::Notify;

use crate::protocol::Env;
use crate::protocol::parity::Message;
use crate::runtime::{Mailbox, Scope};

/// Clients count as busy for this long after a request.
const BUSY_FOR: Duration = Duration::from_millis(500);
/// Whoever waits for background work sees repairs whose writes fail tried this many more times.
const RETRIES_WAITED_FOR: u32 = 3;

pub(super) struct Repairs {
    env: Rc<Env>,
    parity: Mailbox<Message>,
    scheduler: RefCell<Scheduler>,
    review_due: Notify,
}

impl Repairs {
    pub fn start(env: Rc<Env>, scope: &Rc<Scope>, parity: Mailbox<Message>) -> Rc<Self> {
        let scheduler = RefCell::new(Scheduler::new(env.options.heal_after, env.patience()));
        let repairs = Rc::new(Self { env, parity, scheduler, review_due: Notify::new() });
        scope.spawn(repairs.clone().run(scope.clone()));
        repairs
    }

    pub fn wake(&self) {
        self.review_due.notify_one();
    }

    /// Ends when the pool halts.
    async fn run(self: Rc<Self>, scope: Rc<Scope>) {
        let (mut requests, mut busy_until) = (self.env.requests.get(), self.env.now());
        while let Some(backlog) = self.parity.ask(Message::Backlog).await {
            let now = self.env.now();
            if std::mem::replace(&mut requests, self.env.requests.get()) != requests {
                busy_until = now + BUSY_FOR;
            }
            let is_one_at_a_time = now < busy_until || self.env.has_rotating_disk();
            let decision = self.scheduler.borrow_mut().decide(&backlog, is_one_at_a_time, now);
            for order in decision.orders {
                let done = self.parity.ask(move |reply| Message::Repair(order, reply));
                if let Order::Repair(segment) | Order::Scrub(segment) = order {
                    let repairs = self.clone();
                    scope.spawn(async move {
                        done.await;
                        repairs.scheduler.borrow_mut().finished(segment, repairs.env.now());
                        repairs.wake();
                    });
                }
            }
            match decision.wake_at {
                Some(at) if at <= now => {}
                Some(at) => _ = tokio::time::timeout(at.since(now), self.review_due.notified()).await,
                None => self.review_due.notified().await,
            }
        }
    }

    /// For someone who waits for background work and has seen `retries` retries: has another made, if that is worth
    /// waiting for, and says whether it did.
    pub async fn retry_for_waiter(&self, retries: u32) -> bool {
        let Some(backlog) = self.parity.ask(Message::Backlog).await else { return false };
        let is_worth_it = match retries {
            0 => backlog.has_waiting,
            _ => backlog.has_failed_repairs && retries < RETRIES_WAITED_FOR,
        };
        if is_worth_it {
            tokio::time::sleep(self.env.patience() * retries).await;
            self.parity.ask(|reply| Message::Repair(Order::Retry, reply)).await;
        }
        is_worth_it
    }
}
