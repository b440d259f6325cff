//! Holdfast's ids, stored records and checksums. No I/O. `docs/format.md` gives the bytes.

mod layout;

pub use layout::Layout;
