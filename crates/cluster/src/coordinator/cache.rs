//! Starts the cache, and starts it again when it has died. No other actor is disturbed by that.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use holdfast_format::Record;

use crate::protocol::cache::{Message, Peer};
use crate::protocol::{Env, Severity};
use crate::runtime::{Cause, Scope};

/// Starts an empty cache in a scope.
pub(crate) type StartCache = Box<dyn Fn(&Rc<Scope>) -> Peer>;

pub(super) struct CacheSupervisor {
    env: Rc<Env>,
    start: StartCache,
    current: Rc<RefCell<Peer>>,
}

impl CacheSupervisor {
    /// The cache ends when `parent` does.
    pub fn new(env: Rc<Env>, parent: &Scope, start: StartCache) -> Self {
        let current = Rc::new(RefCell::new(start(&scope_for_cache(&env))));
        let last = current.clone();
        parent.on_end(move |_| last.borrow().scope().end(Cause::Closed));
        Self { env, start, current }
    }

    /// The cache, or a new one that has been sent the `dirty` writes if it has died.
    pub fn running(&self, dirty: impl FnOnce() -> Vec<Arc<Record>>) -> Peer {
        if !self.current.borrow().scope().is_alive() {
            let cache = (self.start)(&scope_for_cache(&self.env));
            for record in dirty() {
                cache.tell(Message::Put(record));
            }
            self.current.replace(cache);
        }
        self.current.borrow().clone()
    }
}

fn scope_for_cache(env: &Rc<Env>) -> Rc<Scope> {
    let (scope, env) = (Scope::new(), env.clone());
    scope.on_end(move |cause| {
        if *cause != Cause::Closed {
            env.event(Severity::Warning, format!("the cache starts again, because {cause}"));
            env.stats().actor_deaths += 1;
        }
    });
    scope
}
