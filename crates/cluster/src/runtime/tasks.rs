//! Runs a scope's tasks inside one task of the runtime.
//!
//! A request makes a task in each manager, and most wait only once. Here such a task costs one allocation, and its
//! first poll can be made at once, with the waker that it will keep.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::LocalBoxFuture;

/// Must not panic when polled.
pub(super) type Task = LocalBoxFuture<'static, ()>;

#[derive(Default)]
struct RunQueue {
    /// The slots that have been woken, in order.
    due: Vec<usize>,
    /// Present while the driver sleeps.
    driver: Option<Waker>,
}

#[derive(Default, Clone)]
struct SharedRunQueue(Arc<Mutex<RunQueue>>);

impl SharedRunQueue {
    fn lock(&self) -> MutexGuard<'_, RunQueue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn schedule(&self, slot: Option<usize>) {
        let driver = {
            let mut run_queue = self.lock();
            run_queue.due.extend(slot);
            run_queue.driver.take()
        };
        if let Some(driver) = driver {
            driver.wake();
        }
    }
}

/// The waker of one slot. A slot is used again, so a task may be woken in vain on behalf of an earlier one.
struct TaskWaker {
    slot: usize,
    is_due: AtomicBool,
    run_queue: SharedRunQueue,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_due.swap(true, Ordering::AcqRel) {
            self.run_queue.schedule(Some(self.slot));
        }
    }
}

struct Slot {
    waker: Arc<TaskWaker>,
    /// `None` while the slot is vacant or its task is being polled.
    task: Option<Task>,
}

#[derive(Default)]
pub(super) struct Tasks {
    slots: RefCell<Vec<Slot>>,
    vacant: RefCell<Vec<usize>>,
    run_queue: SharedRunQueue,
    has_driver: Cell<bool>,
    is_closed: Cell<bool>,
}

impl Tasks {
    /// Polls the task before returning.
    pub fn start(self: &Rc<Self>, task: Task) {
        if let Some(slot) = self.take_slot() {
            self.poll(slot, task);
        }
    }

    /// Polls the task after those that are due.
    pub fn spawn(self: &Rc<Self>, task: Task) {
        if let Some(slot) = self.take_slot() {
            let slot = &mut self.slots.borrow_mut()[slot];
            slot.task = Some(task);
            slot.waker.wake_by_ref();
        }
    }

    /// Takes no more tasks. Those that are left are dropped later, since the caller may be one of them.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.run_queue.schedule(None);
    }

    fn take_slot(self: &Rc<Self>) -> Option<usize> {
        if self.is_closed.get() {
            return None;
        }
        if !self.has_driver.replace(true) {
            // Tokio's budget would be shared by all the tasks of a turn. Without it nothing makes a task yield, so one
            // that loops over futures that are always ready has to `yield_now`.
            tokio::task::spawn_local(tokio::task::coop::unconstrained(Driver {
                tasks: self.clone(),
                turn: Vec::new(),
            }));
        }
        self.vacant.borrow_mut().pop().or_else(|| {
            let mut slots = self.slots.borrow_mut();
            let slot = slots.len();
            let waker = Arc::new(TaskWaker { slot, is_due: AtomicBool::new(false), run_queue: self.run_queue.clone() });
            slots.push(Slot { waker, task: None });
            Some(slot)
        })
    }

    fn poll(&self, slot: usize, mut task: Task) {
        let waker = Waker::from(self.slots.borrow()[slot].waker.clone());
        match task.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(()) => self.vacant.borrow_mut().push(slot),
            Poll::Pending => self.slots.borrow_mut()[slot].task = Some(task),
        }
    }

    fn resume(&self, slot: usize) {
        let task = {
            let slot = &mut self.slots.borrow_mut()[slot];
            slot.waker.is_due.swap(false, Ordering::AcqRel);
            slot.task.take()
        };
        if let Some(task) = task {
            self.poll(slot, task);
        }
    }
}

/// Polls the tasks that are due, and lets the runtime's other tasks run between turns.
struct Driver {
    tasks: Rc<Tasks>,
    turn: Vec<usize>,
}

impl Future for Driver {
    type Output = ();

    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { tasks, turn } = &mut *self;
        std::mem::swap(turn, &mut tasks.run_queue.lock().due);
        turn.drain(..).for_each(|slot| tasks.resume(slot));
        if tasks.is_closed.get() {
            return Poll::Ready(());
        }
        let mut run_queue = tasks.run_queue.lock();
        if run_queue.due.is_empty() {
            run_queue.driver = Some(cx.waker().clone());
        } else {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }
}

impl Drop for Driver {
    /// Tasks refer to their scope, so nothing else would free them when the runtime is dropped.
    fn drop(&mut self) {
        self.tasks.is_closed.set(true);
        drop(self.tasks.slots.take());
    }
}
