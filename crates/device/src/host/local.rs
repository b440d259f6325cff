//! A file or block device, served by I/O threads.
//!
//! Threads start only when there is more work than threads, and nothing ever waits for one to end. The file stays
//! locked until the device is dropped and its last operation has returned, so a hung write cannot land on a disk
//! that someone else has opened since.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use crossbeam_channel::{Receiver, Select, Sender};
use tokio::sync::oneshot;

use super::direct;
use super::disk_file::DiskFile;
use super::read_ahead::ReadAhead;
use crate::{Completion, Device, DeviceError, Op};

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
}

struct Job {
    file: Arc<DiskFile>,
    work: Work,
    done: oneshot::Sender<(Work, Result<(), DeviceError>)>,
}

pub struct LocalDevice {
    file: Arc<DiskFile>,
    jobs: Sender<Job>,
    queue: Receiver<Job>,
    threads: Cell<usize>,
    read_ahead: ReadAhead,
}

impl LocalDevice {
    pub fn new(file: DiskFile) -> Self {
        let (jobs, queue) = crossbeam_channel::unbounded();
        Self { read_ahead: ReadAhead::new(file.unlocked()), file: Arc::new(file), jobs, queue, threads: Cell::new(0) }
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
    };
    // First, so that whoever sees the completion can drop the device and open the disk again.
    drop(file);
    let _ = done.send((work, outcome));
}

impl Device for LocalDevice {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn depth(&self) -> usize {
        MAX_THREADS
    }

    fn submit(&self, op: Op) -> Completion {
        if let Err(error) = self.make_room_for_a_job() {
            return Box::pin(std::future::ready(Err(DeviceError::Io(format!("cannot start a thread: {error}")))));
        }
        let work = match op {
            Op::Read { offset, length, uncached } => {
                let buffer = if uncached { direct::aligned_buffer(length) } else { Vec::with_capacity(length) };
                Work::Read { offset, length, buffer, uncached }
            }
            Op::Write { offset, buffers, durable, uncached } => {
                Work::Write { offset, scratch: uncached.then(|| direct::scratch_for(&buffers)), buffers, durable }
            }
            Op::Flush => Work::Flush { submitted: Instant::now() },
        };
        let (done, completion) = oneshot::channel();
        // This cannot fail while the device holds the queue's other end.
        let _ = self.jobs.send(Job { file: self.file.clone(), work, done });
        Box::pin(async move {
            let (work, outcome) = completion.await.map_err(|_| DeviceError::Io("an I/O thread died".into()))?;
            outcome.map(|()| match work {
                Work::Read { buffer, length, .. } => {
                    let mut bytes = Bytes::from(buffer);
                    bytes.advance(bytes.len() - length);
                    bytes
                }
                _ => Bytes::new(),
            })
        })
    }

    fn is_cached(&self) -> bool {
        true
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.file.read_now(offset, length, out)
    }

    fn prefetch(&self, ranges: Vec<Range<u64>>) {
        self.read_ahead.request(ranges);
    }
}
