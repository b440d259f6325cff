//! A file or block device, served by I/O threads.
//!
//! Threads start only when there is more work than threads, and nothing ever waits for one to end. The file stays
//! locked until the device is dropped and its last operation has returned, so a hung write cannot land on a disk
//! that someone else has opened since. Closing a file can block too, so that is also left to a thread.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use crossbeam_channel::{Receiver, Select, Sender};
use futures_util::future::LocalBoxFuture;
use tokio::sync::{oneshot, watch};

use super::direct;
use super::disk_file::DiskFile;
use super::read_ahead::ReadAhead;
use crate::{Completion, Device, DeviceError, Op, Traits};

const MAX_THREADS: usize = 8;

/// Buffers travel to the I/O thread and back, so the engine's thread both allocates and frees them. That keeps
/// each thread from growing a heap of its own.
enum Work {
    /// The bytes are appended to the buffer, which may hold padding.
    Read {
        offset: u64,
        length: usize,
        buffer: Vec<u8>,
        uncached: bool,
    },
    /// One that is uncached has a `scratch`.
    Write {
        offset: u64,
        buffers: Vec<Bytes>,
        durable: bool,
        scratch: Option<Vec<u8>>,
    },
    Flush {
        submitted: Instant,
    },
    Discard {
        offset: u64,
        length: u64,
    },
    Allocate {
        offset: u64,
        length: u64,
    },
    /// The size is filled in.
    Look {
        size: u64,
    },
}

struct Job {
    file: Arc<DiskFile>,
    work: Work,
    done: oneshot::Sender<(Work, Result<(), DeviceError>)>,
}

/// `None` only while it is being dropped.
pub struct LocalDevice(Option<Open>);

struct Open {
    file: Arc<DiskFile>,
    jobs: Sender<Job>,
    queue: Receiver<Job>,
    threads: Cell<usize>,
    read_ahead: ReadAhead,
    /// The last field, so that it is dropped when the files have been.
    _closed: watch::Sender<()>,
}

impl LocalDevice {
    /// `closed` is dropped when the device has been closed.
    pub fn new(file: DiskFile, closed: watch::Sender<()>) -> Self {
        let ((jobs, queue), read_ahead) = (crossbeam_channel::unbounded(), ReadAhead::new(file.unlocked()));
        Self(Some(Open { file: Arc::new(file), jobs, queue, threads: Cell::new(0), read_ahead, _closed: closed }))
    }

    fn open(&self) -> &Open {
        self.0.as_ref().expect("a device is open until it is dropped")
    }
}

impl Drop for LocalDevice {
    fn drop(&mut self) {
        let open = self.0.take();
        // With no thread to be had, it is closed here.
        let _ = std::thread::Builder::new().name("disk-close".into()).spawn(move || drop(open));
    }
}

impl Open {
    fn start(&self, work: Work) -> impl Future<Output = Result<Work, DeviceError>> + use<> {
        let (done, completion) = oneshot::channel();
        let started = self.make_room_for_a_job().map(|()| {
            // This cannot fail while the device holds the queue's other end.
            let _ = self.jobs.send(Job { file: self.file.clone(), work, done });
        });
        async move {
            started.map_err(|error| DeviceError::Io(format!("cannot start a thread: {error}")))?;
            let (work, outcome) = completion.await.map_err(|_| DeviceError::Io("an I/O thread died".into()))?;
            outcome.map(|()| work)
        }
    }

    /// Fails only if there is no thread at all.
    fn make_room_for_a_job(&self) -> std::io::Result<()> {
        let unfinished_jobs = Arc::strong_count(&self.file) - 1;
        if unfinished_jobs >= self.threads.get() && self.threads.get() < MAX_THREADS {
            let queue = self.queue.clone();
            match std::thread::Builder::new().name("disk-io".into()).spawn(move || serve(&queue)) {
                Ok(_) => self.threads.update(|count| count + 1),
                Err(error) if self.threads.get() == 0 => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    }
}

/// A plain `recv` spins and yields before it sleeps, which takes the processor from the engine and its clients.
fn serve(queue: &Receiver<Job>) {
    let mut select = Select::new();
    select.recv(queue);
    while let Ok(job) = select.select().recv(queue) {
        run(job);
    }
}

fn run(Job { file, mut work, done }: Job) {
    let outcome = match &mut work {
        Work::Read { offset, length, buffer, uncached, .. } => file.read(*offset, buffer, *length, *uncached),
        Work::Write { offset, buffers, durable, scratch } => file.write(*offset, buffers, *durable, scratch.as_mut()),
        Work::Flush { submitted } => file.flush(*submitted),
        Work::Discard { offset, length } => file.discard(*offset, *length),
        Work::Allocate { offset, length } => file.allocate(*offset, *length),
        Work::Look { size } => file.look().map(|found| *size = found),
    };
    // First, so that whoever sees the completion can drop the device and open the disk again.
    drop(file);
    let _ = done.send((work, outcome));
}

impl Device for LocalDevice {
    fn size(&self) -> u64 {
        self.open().file.size()
    }

    fn depth(&self) -> usize {
        MAX_THREADS
    }

    fn submit(&self, op: Op) -> Completion {
        let work = match op {
            Op::Read { offset, length, uncached } => {
                let buffer = if uncached { direct::aligned_buffer(length) } else { Vec::with_capacity(length) };
                Work::Read { offset, length, buffer, uncached }
            }
            Op::Write { offset, buffers, durable, uncached } => {
                let uncached = uncached || (!durable && self.open().file.may_be_shared());
                Work::Write { offset, scratch: uncached.then(|| direct::scratch_for(&buffers)), buffers, durable }
            }
            Op::Flush => Work::Flush { submitted: Instant::now() },
            Op::Discard { offset, length } => Work::Discard { offset, length },
            Op::Allocate { offset, length } => Work::Allocate { offset, length },
        };
        let done = self.open().start(work);
        Box::pin(async move {
            done.await.map(|work| match work {
                Work::Read { buffer, length, .. } => {
                    let mut bytes = Bytes::from(buffer);
                    bytes.advance(bytes.len() - length);
                    bytes
                }
                _ => Bytes::new(),
            })
        })
    }

    fn traits(&self) -> Traits {
        self.open().file.traits()
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        let done = self.open().start(Work::Look { size: 0 });
        Box::pin(async move {
            let Work::Look { size } = done.await? else { unreachable!("work comes back as it was sent") };
            Ok(size)
        })
    }

    fn is_cached(&self) -> bool {
        true
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.open().file.read_now(offset, length, out)
    }

    fn prefetch(&self, ranges: Vec<Range<u64>>) {
        self.open().read_ahead.request(ranges);
    }
}
