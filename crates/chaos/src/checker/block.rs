//! The versions that one 4 KiB block may hold, now and after a crash.

use std::ops::Range;

use bytes::Bytes;

use super::doubt::{Answers, Premises, Question, Span};
use super::origin::Origin;
use super::{BLOCK, Loss, Tick};
use crate::pattern::describe;

pub static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];

/// New bytes for a part of a block.
pub struct Patch {
    pub at: usize,
    pub data: Bytes,
}

/// What is known of a write.
pub struct Effect {
    /// Whether it happened, unless it was acknowledged.
    pub doubt: Option<Question>,
    pub acknowledged: Tick,
    pub durable: bool,
    /// Its number among its volume's batches.
    pub batch: Option<u64>,
    /// Whether it survives any crash that a later batch survives.
    pub ordered: bool,
}

#[derive(Clone)]
struct Version {
    data: Bytes,
    premises: Premises,
    /// Which batch may be the last to survive a crash that leaves this version.
    last_batch: Span,
}

impl Version {
    fn given(mut self, question: Question, answer: Span) -> Self {
        self.premises.add(question, answer);
        self
    }
}

/// A version that only a crash can bring back.
#[derive(Clone)]
struct Former {
    version: Version,
    /// When the write that replaced it was acknowledged.
    replaced: Tick,
    by_batch: bool,
}

#[derive(Clone)]
pub struct Block {
    now: Vec<Version>,
    /// Oldest first.
    former: Vec<Former>,
    /// Stands for the last request that may have changed it.
    pub last_write: Option<Origin>,
}

impl Default for Block {
    fn default() -> Self {
        let zeros = Version { data: Bytes::from_static(&ZEROS), premises: Premises::default(), last_batch: Span::ANY };
        Self { now: vec![zeros], former: Vec::new(), last_write: None }
    }
}

impl Block {
    pub fn contents(&self) -> impl Iterator<Item = &Bytes> {
        self.now.iter().map(|version| &version.data)
    }

    pub fn touch(&mut self) {
        self.last_write = Some(Origin::default());
    }

    pub fn write(&mut self, patches: &[Patch], effect: &Effect) {
        self.touch();
        let last_batch = Span { low: effect.batch.unwrap_or(0), ..Span::ANY };
        let patch = |old: &Version| Version { data: patched(&old.data, patches), last_batch, ..old.clone() };
        let new = distinct(self.now.iter().map(patch));
        if let Some(batch) = effect.batch.filter(|_| effect.ordered) {
            self.versions().for_each(|older| older.last_batch.high = older.last_batch.high.min(batch - 1));
        }
        let old = std::mem::take(&mut self.now);
        if let Some(question) = effect.doubt {
            let either = old.iter().chain(&new).cloned();
            self.former.extend(either.map(|version| Former { version, replaced: Tick::NEVER, by_batch: false }));
            self.now = choice(question, old, new);
            return;
        }
        self.now = new;
        let (replaced, by_batch) = (effect.acknowledged, effect.batch.is_some());
        self.former.extend(old.into_iter().map(|version| Former { version, replaced, by_batch }));
        if effect.durable {
            self.former.clear();
        }
    }

    /// Makes durable the writes acknowledged before `asked`, and all batches if `batches`. Yields whether a crash can
    /// still change the block.
    pub fn flush(&mut self, asked: Tick, batches: bool) -> bool {
        let newest = self.former.iter().rposition(|former| former.replaced < asked || batches && former.by_batch);
        self.former.drain(..newest.map_or(0, |newest| newest + 1));
        !self.former.is_empty()
    }

    /// `survivors` asks which of the volume's batches was the last to survive. Yields whether a later crash can still
    /// change the block: until the pool has been opened again, a power cut takes what only the process's end has spared.
    pub fn crash(&mut self, loss: Loss, survivors: Question) -> bool {
        let acknowledged = self.former.iter().rposition(|former| former.replaced < Tick::NEVER);
        let spared = acknowledged.filter(|_| loss == Loss::Process).map_or(0, |newest| newest + 1);
        let doubtful: Vec<Version> = self.former.drain(spared..).map(|former| former.version).collect();
        // A write that was never answered may come back from the replay ring, and be read before it is durable.
        if loss == Loss::Process {
            let keep = |version: &Version| Former { version: version.clone(), replaced: Tick::FIRST, by_batch: false };
            self.former.extend(doubtful.iter().map(keep));
        }
        let all = self.now.drain(..).chain(doubtful);
        self.now = distinct(all.map(|mut version| {
            let answer = std::mem::replace(&mut version.last_batch, Span::ANY);
            version.given(survivors, answer)
        }));
        !self.former.is_empty()
    }

    /// The block as a snapshot or clone gets it.
    pub fn durable_copy(&self) -> Self {
        let now = self.now.iter().map(|version| Version { last_batch: Span::ANY, ..version.clone() });
        Self { now: now.collect(), former: Vec::new(), last_write: self.last_write.clone() }
    }

    /// Becomes a durable copy of `other` if the answer is yes.
    pub fn maybe_become(&mut self, other: &Self, question: Question) {
        if self.last_write != other.last_write {
            self.touch();
        }
        self.now = choice(question, std::mem::take(&mut self.now), other.durable_copy().now);
    }

    /// Zeroes every version from this byte on.
    pub fn truncate(&mut self, at: usize) {
        self.touch();
        let tail = [Patch { at, data: Bytes::from_static(&ZEROS[at..]) }];
        self.versions().for_each(|version| version.data = patched(&version.data, &tail));
    }

    /// Keeps the versions that agree with what a read found at `bytes`, or says how none does.
    pub fn observe(&mut self, bytes: Range<usize>, found: &[u8], answers: &mut Answers) -> Result<(), String> {
        let matches = |version: &Version| version.data[bytes.clone()] == *found;
        if !self.now.iter().any(|version| matches(version) && answers.allow(&version.premises)) {
            return Err(self.explain(bytes, found));
        }
        self.now.retain(|version| matches(version) && answers.allow(&version.premises));
        let mut common = self.now[0].premises.clone();
        self.now[1..].iter().for_each(|version| common.weaken(&version.premises));
        answers.learn(&common);
        Ok(())
    }

    fn explain(&self, bytes: Range<usize>, found: &[u8]) -> String {
        let agreeing = |data: &Bytes| data[bytes.clone()].iter().zip(found).take_while(|(a, b)| a == b).count();
        let same = self.contents().map(agreeing).max().unwrap_or(0);
        if same == found.len() {
            let found = describe(found, bytes.start, bytes.start);
            return format!("it holds {found}, but other blocks show that a write, batch or rollback is half done");
        }
        let at = bytes.start + same;
        let mut allowed: Vec<String> = self.contents().map(|data| describe(data, 0, at)).collect();
        allowed.dedup();
        allowed.truncate(6);
        format!("byte {at} holds {}, and should hold {}", describe(found, bytes.start, at), allowed.join(" or "))
    }

    fn versions(&mut self) -> impl Iterator<Item = &mut Version> {
        self.now.iter_mut().chain(self.former.iter_mut().map(|former| &mut former.version))
    }
}

fn patched(old: &Bytes, patches: &[Patch]) -> Bytes {
    if let Some(whole) = patches.last().filter(|patch| patch.data.len() == old.len()) {
        return whole.data.clone();
    }
    let mut new = old.to_vec();
    for Patch { at, data } in patches {
        new[*at..at + data.len()].copy_from_slice(data);
    }
    new.into()
}

fn choice(question: Question, no: Vec<Version>, yes: Vec<Version>) -> Vec<Version> {
    let no = no.into_iter().map(|version| version.given(question, Span::NO));
    distinct(no.chain(yes.into_iter().map(|version| version.given(question, Span::YES))))
}

/// Merges the versions that have the same bytes.
fn distinct(versions: impl Iterator<Item = Version>) -> Vec<Version> {
    let mut merged: Vec<Version> = Vec::with_capacity(1);
    for version in versions {
        match merged.iter_mut().find(|other| other.data == version.data) {
            Some(other) => {
                other.premises.weaken(&version.premises);
                other.last_batch = other.last_batch.hull(version.last_batch);
            }
            None => merged.push(version),
        }
    }
    merged
}
