//! Holdfast's ids, stored records and checksums. No I/O. `docs/format.md` gives the bytes.
//!
//! Records that go through postcard are positional: any change to their fields or variants is a new
//! [`FORMAT_VERSION`], with a migration.

mod catalog;
mod envelope;
mod ids;
mod label;
mod layout;
mod log;
mod manifest;
mod page;
mod pointer;
pub mod ring;
mod root;
mod summary;

pub use catalog::{Catalog, DeferredWrite, Family, Layer, LostBlock, LostRange, MapState, View, VolumeRecord};
pub use envelope::{DecodeError, FIRST_FORMAT, FORMAT_VERSION, decode, encode};
pub use ids::{FamilyId, Key, LayerId, Lsn, MemberId, PoolId, SegmentId, Slab, Term, ViewId};
pub use label::{Label, OwnerStamp, ROOT_BYTES, StampBlock};
pub use layout::Layout;
pub use log::{LogRecord, Piece, Pieces, Record};
pub use manifest::{Column, ColumnState, Manifest, Segment};
pub use page::{ENTRY_BYTES, PAGE_ENTRIES, PAGE_MAGIC, Page, decode_entry, encode_entry};
pub use pointer::{Address, Blob, Checksum, POINTER_BYTES, Pointer, Value, checksum};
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
