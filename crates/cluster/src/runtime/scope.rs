//! A set of actors and tasks that live and die together.
//!
//! Once a scope has ended, none of its code runs again: no handler is called and no task is polled.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::tasks::Tasks;
use super::{Reply, answer};

/// Why a scope ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Cause {
    Killed,
    Panicked,
    /// A disk that failed, or that the pool has no use for.
    Faulted(String),
    /// A disk that failed a sync while the pool counted on it.
    FailedSync(String),
    /// A disk that stopped answering.
    Silent(String),
    /// A disk that read its label at once, and left a write unanswered.
    Stalled(String),
    /// Ended on purpose by its supervisor.
    Closed,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Killed => "its actor was killed",
            Self::Panicked => "its actor panicked",
            Self::Faulted(why) | Self::FailedSync(why) | Self::Silent(why) | Self::Stalled(why) => why,
            Self::Closed => "it was closed",
        })
    }
}

type ExitHook = Box<dyn FnOnce(&Cause)>;

#[derive(Default)]
pub(crate) struct Scope {
    ended: Cell<bool>,
    tasks: Rc<Tasks>,
    exit_hooks: RefCell<Vec<ExitHook>>,
}

impl Scope {
    pub fn new() -> Rc<Self> {
        Rc::default()
    }

    pub fn is_alive(&self) -> bool {
        !self.ended.get()
    }

    /// Runs `hook` at the instant the scope ends.
    pub fn on_end(&self, hook: impl FnOnce(&Cause) + 'static) {
        self.exit_hooks.borrow_mut().push(Box::new(hook));
    }

    pub fn end(&self, cause: Cause) {
        if !self.ended.replace(true) {
            self.tasks.close();
            for hook in self.exit_hooks.take() {
                hook(&cause);
            }
        }
    }

    /// Runs `work` unless the scope has ended. A panic in it ends the scope.
    pub fn guard<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        if !self.is_alive() {
            return None;
        }
        catch_unwind(AssertUnwindSafe(work)).map_err(|_| self.end(Cause::Panicked)).ok()
    }

    pub fn spawn(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        self.tasks.spawn(Box::pin(Guarded { scope: self.clone(), work }));
    }

    /// Runs `work` up to its first wait before returning.
    pub fn start(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        self.tasks.start(Box::pin(Guarded { scope: self.clone(), work }));
    }

    /// Starts `work` on a service, and replies with its result.
    pub fn serve<S: 'static, T: 'static>(
        self: &Rc<Self>,
        service: &Rc<S>,
        reply: Reply<T>,
        work: impl AsyncFnOnce(&S) -> T + 'static,
    ) {
        let service = service.clone();
        self.start(async move { answer(reply, work(&service).await) });
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.tasks.close();
    }
}

pin_project_lite::pin_project! {
    /// Work that ends with its scope, and ends its scope if it panics.
    struct Guarded<F> {
        #[pin]
        work: F,
        scope: Rc<Scope>,
    }
}

impl<F: Future<Output = ()>> Future for Guarded<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        this.scope.guard(|| this.work.poll(cx)).unwrap_or(Poll::Ready(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;
    use tokio::task::LocalSet;

    use super::*;

    fn run<T>(test: impl Future<Output = T>) -> T {
        LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().build().unwrap(), test)
    }

    /// Starts a task that keeps its scope alive and waits for ever. The receiver fails once it has been dropped.
    fn loiter(scope: &Rc<Scope>) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        let held = (sender, scope.clone());
        scope.start(async move {
            std::future::pending::<()>().await;
            drop(held);
        });
        receiver
    }

    #[test]
    fn a_task_is_woken_from_another_thread_and_a_busy_one_starves_nobody() {
        let echo = run(async {
            let (scope, (sender, receiver), (reply, echo)) = (Scope::new(), oneshot::channel(), oneshot::channel());
            scope.spawn(async {
                loop {
                    crate::runtime::yield_now().await;
                }
            });
            scope.start(async { answer(reply, receiver.await) });
            std::thread::spawn(|| sender.send(7));
            echo.await
        });
        assert_eq!(echo, Ok(Ok(7)));
    }

    #[test]
    fn a_panic_ends_the_scope_before_the_next_task_runs() {
        run(async {
            let (scope, (sender, later)) = (Scope::new(), oneshot::channel());
            let earlier = loiter(&scope);
            scope.spawn(async { panic!("on purpose") });
            scope.spawn(async { answer(sender, ()) });
            assert!(earlier.await.is_err() && later.await.is_err() && !scope.is_alive());
        });
    }

    #[test]
    fn tasks_are_dropped_with_the_runtime() {
        let mut waiter = None;
        run(async { waiter = Some(loiter(&Scope::new())) });
        assert_eq!(waiter.unwrap().try_recv(), Err(oneshot::error::TryRecvError::Closed));
    }
}
