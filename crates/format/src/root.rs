//! The root: the members, their history, and the way to everything else.

use serde::{Deserialize, Serialize};

use crate::envelope::{FORMAT_VERSION, open, seal_as};
use crate::{
    Checksum, DecodeError, Layout, Lsn, ManifestRoot, MemberId, OwnerStamp, PoolId, Segment, Term, decode, v1,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Root {
    pub name: String,
    pub layout: Layout,
    /// Counts root writes.
    pub generation: u64,
    /// Counts checkpoints. A new term writes one checkpoint's root more than once.
    pub commit: u64,
    /// The latest term known to have reached all its members. Writes are only acknowledged in such a term.
    pub anchor: Term,
    /// The terms that this root descends from or supersedes, oldest first, ending with its own.
    pub history: Vec<PastTerm>,
    /// The last terms of the members that have left, oldest first.
    pub departed: Vec<Term>,
    pub stamp: OwnerStamp,
    /// Its owner may write for this long after it has last read a member's stamp.
    pub lease_ms: u16,
    pub members: Vec<Member>,
    /// Every write up to this one is in the checkpoint.
    pub lsn: Lsn,
    /// Seeds the checksums of the log records that follow this root. Zero after a clean stop: there are none.
    pub log_id: u64,
    /// Names the last administrative change in the checkpoint.
    pub change_token: u64,
    pub manifest: ManifestRoot,
    /// The segments that hold the manifest. They replace its own entries for them.
    pub manifest_segments: Vec<Segment>,
    /// Some member may lack the rows of the manifest's recent segments. An opening sets it, in the root that it writes
    /// again, and it stands until a checkpoint lists those as unverified.
    pub doubts_recent: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastTerm {
    pub term: Term,
    /// The last checkpoint of that term that this history includes.
    pub last_commit: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Data,
    Spare,
    /// Being drained, and dropped when empty.
    Leaving,
    /// Receiving a copy of `source`, whose place it takes when the copy is whole.
    Joining {
        source: MemberId,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
    pub repairs: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    pub name: String,
    /// Where it is, for as long as no topology has listed it.
    pub location: Option<String>,
    /// Checksums of the paths of the last disks that it succeeds, which a topology may still list in its place.
    pub former_paths: Vec<Checksum>,
    pub size_blocks: u64,
    pub role: Role,
    /// It holds only the log and the pool's own records.
    pub fast: bool,
    /// It gets this root, and may hold log records that follow it.
    pub voter: bool,
    /// The last two terms of which it was sent a root, or was found to have one. Its newest root is of one of them.
    pub terms: [Term; 2],
    /// The last checkpoint known to have reached it.
    pub synced_commit: u64,
    /// Nothing on it counts as redundancy until it is rebuilt.
    pub distrusted: bool,
    /// Taken out after too many errors.
    pub failed: bool,
    /// Its data is being rebuilt elsewhere because it is away or failed.
    pub healing: bool,
    pub errors: Errors,
    pub suspicion: Suspicion,
}

/// Whether a member may hold wrong bytes that nobody has read yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub enum Suspicion {
    #[default]
    None,
    /// It is suspect, and a scrub has to start from the first segment, whatever the manifest says.
    Raised,
    /// It is suspect until the scrub in the manifest has finished.
    Scrubbing,
}

impl Member {
    pub fn note_term(&mut self, term: Term) {
        if self.terms[1] != term {
            self.terms = [self.terms[1], term];
        }
    }

    pub fn is_suspect(&self) -> bool {
        self.suspicion != Suspicion::None
    }
}

impl Root {
    const MAGIC: [u8; 4] = *b"HFrt";
    /// Every owner may use this one.
    pub const LEAST_LEASE_MS: u16 = 200;

    /// The root of a new pool, before its first checkpoint.
    pub fn first(name: &str, layout: Layout, term: Term, members: Vec<Member>) -> Self {
        Self {
            name: name.to_owned(),
            layout,
            generation: 0,
            commit: 0,
            anchor: term,
            history: vec![PastTerm { term, last_commit: 0 }],
            departed: Vec::new(),
            stamp: OwnerStamp::default(),
            lease_ms: Self::LEAST_LEASE_MS,
            members,
            lsn: Lsn(0),
            log_id: 0,
            change_token: 0,
            manifest: ManifestRoot::Paged { index: Vec::new(), changes: Vec::new() },
            manifest_segments: Vec::new(),
            doubts_recent: false,
        }
    }

    pub fn encode(&self, pool: PoolId) -> Vec<u8> {
        seal_as(FORMAT_VERSION, Self::MAGIC, pool.0, self)
    }

    pub fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, DecodeError> {
        let root: Self = match open(FORMAT_VERSION, Self::MAGIC, pool.0, bytes)? {
            (FORMAT_VERSION, payload) => decode(payload)?,
            (_, payload) => v1::root(payload)?,
        };
        let counters = [root.generation, root.commit, root.stamp.openings, root.lsn.0];
        let sane = !matches!(root.layout, Layout::Mirror { copies: ..2 | 5.. })
            && counters.iter().all(|&counter| counter < 1 << 62)
            && !root.history.is_empty()
            && (1..=128).contains(&root.members.len())
            && root.members.iter().all(|member| member.size_blocks < 1 << 50);
        if sane { Ok(root) } else { Err(DecodeError::Damaged) }
    }

    /// The term in which it was written.
    pub fn term(&self) -> Term {
        self.history.last().map_or(self.anchor, |past| past.term)
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// Whether this root's history holds every write that `other`, the newest root on member `id`, can have
    /// acknowledged. One checkpoint more than this history knows of may be one that a crash cut short.
    pub fn covers(&self, id: MemberId, other: &Self) -> bool {
        if let Some(past) = self.history.iter().find(|past| past.term == other.anchor) {
            return other.commit <= past.last_commit.saturating_add(1);
        }
        let terms = self.member(id).map_or(&self.departed[..], |member| &member.terms);
        terms.contains(&other.anchor) || terms.contains(&other.term())
    }
}
