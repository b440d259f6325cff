//! The pool as a whole: its parts, and the transitions that touch more than one of them.
//!
//! Each part keeps its own rules. The functions here take a [`Pool`], move its parts together, and leave [`Action`]s
//! for the caller to carry out.

pub mod changes;
pub mod checkpoint;
pub mod faults;
mod handover;
pub mod host;
#[cfg(test)]
mod length_tests;
pub mod logging;
pub mod quorum;
pub mod repairs;
pub mod replacement;
pub mod slowness;
mod suspicion;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vital_tests;

use std::collections::BTreeSet;
use std::time::Duration;

pub use handover::Handover;
use holdfast_format::{Address, Manifest, PoolId, Root, SegmentId, Suspicion};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha12Rng;

use crate::log::Log;
use crate::manifest::ManifestPages;
use crate::members::{Members, Terms};
use crate::repair::Scrub;
use crate::segments::{LongSegments, MOST_COLUMNS, Segments, Sizing, Space, Stream, Victims, is_scattered};

/// How much an operator should care about a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Info,
    /// Redundancy is reduced.
    Warning,
    /// Data cannot be read.
    Error,
}

/// What the owner of a [`Pool`] must do after a transition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    Report(Severity, String),
    /// There may be something to commit, clean or repair.
    Wake,
    /// [`Pool::handover`] has changed.
    HandOver,
    /// No member is at this path any more, so it need not be watched.
    Release(String),
}

/// What the options contribute.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub io_timeout: Duration,
    /// Overrides the size of a checkpoint batch.
    pub batch_blocks: Option<u64>,
    /// Overrides [`MOST_COLUMNS`].
    pub most_columns: Option<u64>,
    /// Seeds the ids and nonces that the pool draws.
    pub seed: [u8; 32],
}

/// What the transitions so far have left for the owner and for the next commit.
#[derive(Debug, Clone, Default)]
struct Outbox {
    actions: Vec<Action>,
    /// There is something to commit, even with no client's write.
    is_commit_due: bool,
    /// A pass has ended since the last manifest. The coordinator decides when that is committed.
    has_uncommitted_repairs: bool,
    /// A link has changed or a scrub must start again, and the last manifest does not say so.
    is_manifest_outdated: bool,
    /// The segments in which a column has become stale since the last manifest.
    newly_stale: BTreeSet<SegmentId>,
    /// Counts the times that what waits was tried again, or proved whole.
    retries: u64,
    /// Why the last replacement was given up.
    abandoned: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Pool {
    pub id: PoolId,
    pub members: Members,
    pub terms: Terms,
    pub segments: Segments,
    pub manifest: ManifestPages,
    pub sizing: Sizing,
    pub log: Log,
    pub scrub: Scrub,
    claims: host::Claims,
    cadence: logging::Cadence,
    /// What is known beyond what the disks say. Read it with [`Pool::handover`].
    memory: Handover,
    io_timeout: Duration,
    rng: ChaCha12Rng,
    outbox: Outbox,
}

impl Pool {
    /// The pool as of `root`, with only the segments that hold its manifest. There must be a member.
    pub fn new(id: PoolId, root: Root, mut members: Members, memory: Handover, settings: Settings) -> Self {
        let (label, mut segments) = (members[0].label, Segments::default());
        segments.extend(root.manifest_segments.iter().cloned());
        for member in members.iter_mut() {
            if let Some(&(errors, health)) = memory.errors.get(&member.id()) {
                (member.record.errors, member.health) = (errors, health);
            }
            if memory.suspects.contains(&member.id()) && !member.record.is_suspect() {
                member.record.suspicion = Suspicion::Raised;
            }
        }
        let sizing = Sizing {
            layout: root.layout,
            slab_rows: label.slab_blocks,
            most_columns: settings.most_columns.unwrap_or(MOST_COLUMNS),
            long: LongSegments::default(),
            batch_blocks: settings.batch_blocks,
            used_blocks: 0,
            promised_blocks: 0,
            manifest_blocks: 0,
        };
        Self {
            id,
            members,
            terms: Terms::new(root),
            segments,
            manifest: ManifestPages::default(),
            sizing,
            log: Log::new(label.log_bytes()),
            scrub: Scrub::default(),
            claims: host::Claims::default(),
            cadence: logging::Cadence::default(),
            memory,
            io_timeout: settings.io_timeout,
            rng: ChaCha12Rng::from_seed(settings.seed),
            outbox: Outbox::default(),
        }
    }

    /// Takes in the manifest, and says whether it agrees with itself and with the members.
    pub fn load(&mut self, manifest: Manifest, pages: ManifestPages) -> bool {
        (self.sizing.manifest_blocks, self.manifest) = (pages.blocks().count() as u64, pages);
        (self.segments.stripes, self.scrub) =
            (manifest.stripes, Scrub::resume(manifest.scrub, manifest.scrub_missed, manifest.scrub_times));
        for member in self.members.iter().filter(|member| member.is_online()) {
            self.scrub.member_returned(member.id());
        }
        if self.members.iter().any(|member| member.record.suspicion == Suspicion::Raised) {
            self.scrub.start();
        }
        suspicion::ensure_scrub(self);
        self.segments.extend(manifest.segments);
        if !self.segments.claim_stored(&mut self.members, self.sizing.slab_rows) {
            return false;
        }
        for extent in manifest.retired.into_iter().chain(self.memory.unwritable.iter().copied()) {
            if let Some(member) = self.members.by_id_mut(extent.member)
                && extent.range().end <= member.label.slabs()
            {
                member.slabs.claim_retired(extent.range());
            }
        }
        for member in self.members.iter_mut() {
            member.slabs.opened(member.label.slabs());
        }
        self.measure_long_segments();
        logging::verify(self, manifest.unverified);
        if self.terms.root.doubts_recent {
            logging::verify(self, manifest.recent);
        }
        true
    }

    fn measure_long_segments(&mut self) {
        self.sizing.long = LongSegments::of(&self.segments, &self.sizing, &self.members);
    }

    pub fn space(&self) -> Space<'_> {
        Space { members: &self.members, sizing: &self.sizing }
    }

    pub fn victims(&self) -> Victims<'_> {
        Victims { space: self.space(), segments: &self.segments, now: self.terms.root.lsn }
    }

    /// Whether these blocks would read so much faster side by side that it pays to move them.
    pub fn is_scattered(&self, addresses: Vec<Address>) -> bool {
        is_scattered(&self.segments, self.space().column_slabs() * u64::from(self.sizing.slab_rows), addresses)
    }

    /// The segment that a stream's next band goes into. `None` if there is no room.
    pub fn segment_for(&mut self, stream: Stream) -> Option<SegmentId> {
        let born = self.terms.root.lsn;
        stream.segment(&mut self.segments, &mut self.members, &self.sizing, born, || self.rng.next_u64())
    }

    pub fn nonce(&mut self) -> u64 {
        self.rng.next_u64()
    }

    /// What a successor needs that it would not find on the disks.
    pub fn handover(&self) -> Handover {
        let errors = self.members.iter().map(|member| (member.id(), (member.record.errors, member.health)));
        let suspects = self.members.iter().filter(|member| member.record.is_suspect()).map(|member| member.id());
        Handover { errors: errors.collect(), suspects: suspects.collect(), ..self.memory.clone() }
    }

    /// As [`Self::handover`], but for the error counts and the suspects, and without a copy.
    pub fn memory(&self) -> &Handover {
        &self.memory
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.outbox.actions)
    }

    pub fn is_commit_due(&self) -> bool {
        self.outbox.is_commit_due
    }

    /// Changes whenever blocks that could not be read may have become readable.
    pub fn retries(&self) -> u64 {
        self.outbox.retries
    }

    /// Why the last replacement was given up, until the next change of members.
    pub fn abandoned(&self) -> Option<&str> {
        self.outbox.abandoned.as_deref()
    }

    pub fn request_commit(&mut self) {
        if !std::mem::replace(&mut self.outbox.is_commit_due, true) {
            self.act(Action::Wake);
        }
    }

    fn act(&mut self, action: Action) {
        if !self.outbox.actions.contains(&action) {
            self.outbox.actions.push(action);
        }
    }

    fn report(&mut self, severity: Severity, text: String) {
        self.act(Action::Report(severity, text));
    }
}
