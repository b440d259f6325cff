//! What a process knows of its pool beyond what a recovery would find on the disks.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_format::ring::RingKey;
use holdfast_format::{Errors, Extent, Lsn, MemberId, OwnerStamp, PastTerm, PoolId};

use crate::Uptime;
use crate::health::DiskHealth;
use crate::members::Locations;

/// The supervisor holds the latest of these, and gives it to each new parity manager.
#[derive(Debug, Clone, Default)]
pub struct Handover {
    /// Set once this process has claimed the pool.
    pub claim: Option<(PoolId, OwnerStamp)>,
    /// The last checkpoint that was reported durable. No recovery may start from an older one.
    pub commit: u64,
    /// The last write in that checkpoint, or in one that has been logged since.
    pub lsn: Lsn,
    /// The generation of the last anchored root.
    pub generation: u64,
    /// For the writes that follow that root.
    pub ring_key: RingKey,
    /// The history in the last root that was sent out, which may have reached members that are away now.
    pub history: Vec<PastTerm>,
    pub errors: BTreeMap<MemberId, (Errors, DiskHealth)>,
    pub suspects: BTreeSet<MemberId>,
    /// Slabs on which a write failed, perhaps in a checkpoint that was never finished.
    pub unwritable: BTreeSet<Extent>,
    /// The members that the operator chose to go on without. One that comes and goes does not stop the pool again.
    pub dispensable: BTreeSet<MemberId>,
    pub locations: Locations,
    /// When a disk last went away.
    pub disturbed_at: Option<Uptime>,
}
