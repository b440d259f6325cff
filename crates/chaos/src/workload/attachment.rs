//! Requests to one volume or snapshot. Each goes to the engine and into the history in the same instant.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{Either, LocalBoxFuture, Ready, ready};
use holdfast_cluster::{Error, Extent, Pending, Volume};

use super::Trail;
use crate::checker::{BLOCK, Edit, Outcome, Request, WriteKind};
use crate::pattern;
use crate::run::{Promise, Scene};

const CHUNK: u64 = 64 * BLOCK;
/// Each write to part of a block that may or may not happen doubles the versions that the checker must keep.
const MAX_UNSURE_PARTS: u8 = 4;

/// A request that has been submitted. Its error, if any, has been judged.
pub type Answer<'a> = LocalBoxFuture<'a, Result<(), Error>>;

pub struct Attachment {
    pub scene: Rc<Scene>,
    pub name: String,
    pub volume: Volume,
    pub size: u64,
    pub writable: bool,
    pub detaching: Cell<bool>,
    /// The model of its file system, if it holds one.
    pub trail: Option<Rc<RefCell<Trail>>>,
    /// For each block, how many writes to a part of it are in flight or have failed.
    unsure_parts: RefCell<BTreeMap<u64, u8>>,
}

impl Attachment {
    pub fn new(scene: Rc<Scene>, name: String, volume: Volume, trail: Option<Rc<RefCell<Trail>>>) -> Self {
        let (size, writable) = (volume.size(), !volume.is_read_only());
        Self {
            scene,
            name,
            volume,
            size,
            writable,
            detaching: Cell::new(false),
            trail,
            unsure_parts: RefCell::default(),
        }
    }

    pub fn read(&self, bytes: Range<u64>) -> Answer<'_> {
        let length = (bytes.end - bytes.start) as usize;
        let mut now = Vec::new();
        let is_served = self.scene.stage.has_shortcuts.get() && self.volume.read_now(bytes.start, length, &mut now);
        let pending = served_or(is_served.then(|| vec![now.into()]), || self.volume.read(bytes.start, length));
        self.enter("a read", length as u64, Request::Read { image: self.name.clone() }, pending, move |pieces| {
            let data = pieces.concat();
            if data.len() != length {
                self.scene.fail(Promise::RightBytes, format!("a read of {length} bytes yielded {}", data.len()));
            }
            Outcome::Found(vec![(bytes.start, data.into())])
        })
    }

    /// A hole is as good as a read of zeros.
    pub fn extents(&self, bytes: Range<u64>) -> Answer<'_> {
        let pending = self.volume.extents(bytes.start, bytes.end - bytes.start);
        self.enter(
            "a request for extents",
            bytes.end - bytes.start,
            Request::Read { image: self.name.clone() },
            pending,
            move |extents| {
                let (mut offset, mut holes) = (bytes.start, Vec::new());
                for Extent { length, hole } in extents {
                    let length = length.min(bytes.end - offset);
                    holes.extend((hole && length > 0).then(|| (offset, vec![0; length as usize].into())));
                    offset += length;
                }
                Outcome::Found(holes)
            },
        )
    }

    /// New data for a range, or zeros. The range may be widened to whole blocks.
    pub fn edit(&self, bytes: Range<u64>, zeros: bool) -> Edit {
        let unsure = self.unsure_parts.borrow();
        let shaky = |at: u64| unsure.get(&(at / BLOCK)).is_some_and(|&count| count >= MAX_UNSURE_PARTS);
        let offset = if shaky(bytes.start) { bytes.start / BLOCK * BLOCK } else { bytes.start };
        let end = if shaky(bytes.end) { bytes.end.next_multiple_of(BLOCK).min(self.size) } else { bytes.end };
        let length = end - offset;
        Edit { offset, length, data: (!zeros).then(|| pattern::bytes(self.scene.next_write(), offset, length)) }
    }

    /// `durable` is whether the write must be durable when it is acknowledged, by `fua` or by the cache's mode.
    pub fn write(&self, edit: Edit, fua: bool, durable: bool) -> Answer<'_> {
        let data = edit.data.as_ref().filter(|_| !fua && self.scene.stage.has_shortcuts.get());
        let is_served = data.is_some_and(|data| self.volume.write_now(edit.offset, data));
        let pending = served_or(is_served.then_some(()), || match &edit.data {
            Some(data) => self.volume.write(edit.offset, data.clone(), fua),
            None => self.volume.zero(edit.offset, edit.length, fua),
        });
        self.enter_write(vec![edit], WriteKind::Plain, durable, pending)
    }

    pub fn batch(&self, edits: Vec<Edit>, durable: bool) -> Answer<'_> {
        let for_engine = |&Edit { offset, length, ref data }: &Edit| match data.clone() {
            Some(data) => holdfast_cluster::Edit::Write { offset, data },
            None => holdfast_cluster::Edit::Zero { offset, length },
        };
        let pending = self.volume.batch(edits.iter().map(for_engine).collect());
        self.enter_write(edits, WriteKind::Batch, durable, pending)
    }

    pub fn flush(&self) -> LocalBoxFuture<'_, ()> {
        let request = Request::Flush { volume: self.name.clone() };
        self.enter("a flush", 0, request, self.volume.flush(), |()| Outcome::Done).map(drop).boxed_local()
    }

    /// Stops at the first error.
    pub async fn fill(&self) {
        for chunk in chunks(0..self.size, CHUNK) {
            if self.write(self.edit(chunk, false), false, false).await.is_err() {
                return;
            }
        }
    }

    /// Yields the offsets of the lost blocks. Stops at any other error.
    pub async fn read_all(&self) -> Vec<u64> {
        let mut lost = Vec::new();
        for chunk in chunks(0..self.size, CHUNK) {
            match self.read(chunk.clone()).await {
                Ok(()) => continue,
                Err(Error::Lost) => {}
                Err(_) => break,
            }
            let blocks =
                chunks(chunk, BLOCK).map(|block| self.read(block.clone()).map(move |read| (block.start, read)));
            let reads = futures_util::future::join_all(blocks).await;
            lost.extend(reads.into_iter().filter(|read| read.1 == Err(Error::Lost)).map(|read| read.0));
        }
        lost
    }

    fn enter_write<'a>(
        &'a self,
        edits: Vec<Edit>,
        kind: WriteKind,
        durable: bool,
        pending: impl Future<Output = Result<(), Error>> + 'a,
    ) -> Answer<'a> {
        let ends = edits.iter().flat_map(|edit| [edit.offset, edit.offset + edit.length]);
        let parts: Vec<u64> = ends.filter(|&at| at % BLOCK != 0 && at != self.size).map(|at| at / BLOCK).collect();
        let tally = move |change: i8| {
            let mut unsure = self.unsure_parts.borrow_mut();
            for &number in &parts {
                let count = unsure.entry(number).or_default();
                *count = count.saturating_add_signed(change);
            }
        };
        tally(1);
        // A trim of any length is to cost as little as a short one.
        let length = edits.iter().map(|edit| edit.data.as_ref().map_or(0, |data| data.len() as u64)).sum();
        let request = Request::Write { volume: self.name.clone(), edits, kind, durable };
        self.enter(if kind == WriteKind::Batch { "a batch" } else { "a write" }, length, request, pending, move |()| {
            tally(-1);
            Outcome::Done
        })
    }

    fn enter<'a, T: 'a>(
        &'a self,
        what: &'static str,
        length: u64,
        request: Request,
        pending: impl Future<Output = Result<T, Error>> + 'a,
        outcome: impl FnOnce(T) -> Outcome + 'a,
    ) -> Answer<'a> {
        self.scene.request(what, length, request, pending, &self.detaching, outcome).boxed_local()
    }
}

fn served_or<T>(served: Option<T>, submit: impl FnOnce() -> Pending<T>) -> Either<Ready<Result<T, Error>>, Pending<T>> {
    served.map_or_else(|| Either::Right(submit()), |value| Either::Left(ready(Ok(value))))
}

fn chunks(bytes: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    bytes.clone().step_by(size as usize).map(move |start| start..bytes.end.min(start + size))
}
