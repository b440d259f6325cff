//! Holdfast's ids, stored records and checksums. No I/O. `docs/format.md` gives the bytes.
//!
//! Records that go through postcard are positional. A released one never changes: what is added later is a new kind of
//! manifest record, under a feature flag of the root.

mod catalog;
mod digest;
pub mod entries;
mod envelope;
mod ids;
mod keys;
mod label;
mod layer_set;
mod layout;
mod log;
mod manifest;
mod map_state;
mod page;
mod pointer;
mod records;
mod replication;
pub mod ring;
mod root;
mod summary;
pub mod v1;

pub use catalog::{Catalog, Family, Identity, Layer, LostRange, Pass, Tally, View, VolumeRecord};
pub use digest::Digest;
pub use entries::Entry;
pub use envelope::{DecodeError, FORMAT_VERSION, Version, decode, encode};
pub use ids::{FamilyId, Key, LayerId, Lsn, MemberId, PoolId, SegmentId, Slab, Term, ViewId};
pub use keys::{KdfCost, KeyId, KeySlot, Keys, MAX_KEY_SLOTS, Seal, SecretKind, SlotId};
pub use label::{Label, OwnerStamp, ROOT_BYTES, StampBlock};
pub use layer_set::LayerSet;
pub use layout::Layout;
pub use log::{LogRecord, LoggedCheckpoint, Piece, Pieces, Record, StoredBlock};
pub use manifest::{
    Column, ColumnState, Extent, Manifest, ManifestIndex, ManifestRoot, ScrubTimes, Segment, SegmentClass,
};
pub use map_state::{DeferredWrite, JournalBlock, LostBlock, MapState, Migration};
pub use page::{Branch, Child, LEAF_ENTRIES, PAGE_MAGIC, Page};
pub use pointer::{Address, Checksum, DittoPointer, Pointer, Value, checksum};
pub use records::{Changes, RecordKey, RecordKind, Records};
pub use replication::{Origin, Partial, RemoteReplica, Replica, Replication, ScheduleMark, Tags};
pub use root::{Errors, Member, PastTerm, Role, Root, Suspicion};
pub use summary::{BAND_BLOCKS, Owner, Summary};

/// The unit of checksums, of the map and of all disk I/O.
pub const BLOCK: usize = 4096;
/// [`BLOCK`], for arithmetic on offsets.
pub const BLOCK_BYTES: u64 = BLOCK as u64;
pub static ZEROS: [u8; BLOCK] = [0; BLOCK];

/// The `N` bytes at `at`, which the caller has checked to lie within `bytes`.
#[inline]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut out = [0; N];
    out.copy_from_slice(&bytes[at..at + N]);
    out
}

/// Pads bytes with zeros to one block, which holds no spare memory.
fn padded(mut bytes: Vec<u8>) -> bytes::Bytes {
    assert!(bytes.len() <= BLOCK, "{} bytes do not fit in a block", bytes.len());
    bytes.resize(BLOCK, 0);
    bytes::Bytes::copy_from_slice(&bytes)
}
