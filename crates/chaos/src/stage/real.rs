//! Real files as disks. Each has a simulated shadow that gets the same writes and flushes, but serves no reads.
//! After a power cut the shadow knows what would have been lost, and the file is set back to match.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};
use holdfast_device::host::HostProvider;
use holdfast_device::sim::{BLOCK, Rack, Timing};
use holdfast_device::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};
use tempfile::TempDir;

const BLOCK_BYTES: u64 = BLOCK as u64;

struct Instantly;

impl Timing for Instantly {
    fn latency(&mut self, _now: Duration, _op: &Op) -> Duration {
        Duration::ZERO
    }

    fn depth(&self) -> usize {
        1
    }
}

pub struct Files {
    pub shadows: Rack,
    host: HostProvider,
    /// An I/O thread finishes a write even if the process that asked for it is dropped.
    writing: RefCell<Vec<Shared<Completion>>>,
    /// The blocks of each disk that were written since file and shadow were last made to match.
    touched: RefCell<BTreeMap<String, BTreeSet<u64>>>,
    folder: TempDir,
}

impl Files {
    pub fn new(seed: u64) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("holdfast-chaos-").tempdir()?;
        Ok(Self {
            shadows: Rack::with_timing(seed, |_, _| Box::new(Instantly)),
            host: HostProvider::new(folder.path()),
            writing: RefCell::default(),
            touched: RefCell::default(),
            folder,
        })
    }

    /// Gives the file its shadow's size, and these of its blocks.
    pub fn copy_out(&self, disk: &str, numbers: impl IntoIterator<Item = u64>) -> io::Result<()> {
        let copied = self.shadows.with_medium(disk, |shadow| {
            let file = std::fs::OpenOptions::new().write(true).open(self.folder.path().join(disk))?;
            file.set_len(shadow.size())?;
            numbers.into_iter().try_for_each(|number| file.write_all_at(shadow.block(number), number * BLOCK_BYTES))
        });
        copied.unwrap_or(Ok(()))
    }

    /// For when no process is left. It also waits for the I/O threads to let go of each file's lock.
    pub async fn match_shadows(&self) -> io::Result<()> {
        futures_util::future::join_all(self.writing.take()).await;
        for (disk, numbers) in self.touched.take() {
            self.copy_out(&disk, numbers)?;
            while matches!(self.host.open(&disk, Mode::Read).await, Err(OpenError::Busy)) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        Ok(())
    }
}

pub struct Shadowed(pub Rc<Files>);

impl Provider for Shadowed {
    fn open(&self, disk: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let (files, disk) = (self.0.clone(), disk.to_owned());
        async move {
            let shadow = files.shadows.open(&disk, mode).await?;
            files.touched.borrow_mut().entry(disk.clone()).or_default();
            let real = files.host.open(&disk, mode).await?;
            Ok(Rc::new(Pair { real, shadow, disk, files }) as Rc<dyn Device>)
        }
        .boxed_local()
    }

    fn undo_create(&self, disk: &str) -> LocalBoxFuture<'static, ()> {
        self.0.shadows.remove(disk);
        self.0.host.undo_create(disk)
    }
}

struct Pair {
    real: Rc<dyn Device>,
    shadow: Rc<dyn Device>,
    disk: String,
    files: Rc<Files>,
}

impl Device for Pair {
    fn size(&self) -> u64 {
        self.real.size()
    }

    fn depth(&self) -> usize {
        self.real.depth()
    }

    fn traits(&self) -> Traits {
        self.real.traits()
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        self.real.look()
    }

    fn submit(&self, op: Op) -> Completion {
        let real = self.real.submit(op.clone());
        let real = match &op {
            Op::Read { .. } => return real,
            Op::Flush | Op::Allocate { .. } => real,
            Op::Write { .. } | Op::Discard { .. } => {
                // What a discard leaves is never read.
                let bytes = op.span().filter(|_| matches!(op, Op::Write { .. })).unwrap_or_default();
                let mut touched = self.files.touched.borrow_mut();
                touched
                    .entry(self.disk.clone())
                    .or_default()
                    .extend(bytes.start / BLOCK_BYTES..bytes.end / BLOCK_BYTES);
                let (real, mut writing) = (real.shared(), self.files.writing.borrow_mut());
                writing.retain(|write| write.peek().is_none());
                writing.push(real.clone());
                real.boxed_local()
            }
        };
        let shadow = self.shadow.submit(op);
        async move {
            real.await?;
            shadow.await
        }
        .boxed_local()
    }
}
