//! POSIX access control lists, which are stored as extended attributes in the form that Linux gives them.
//!
//! The kernel enforces them. The file system keeps an inode's list and its mode in step, and passes default lists on.

use crate::{Error, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// An entry is a u16 tag, u16 permissions and a u32 id.
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acl(Vec<[u8; ENTRY_BYTES]>);

impl Acl {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let malformed = Error::Invalid("the access control list is malformed");
        let Some((entries, [])) = bytes.strip_prefix(&VERSION).map(<[u8]>::as_chunks) else { return Err(malformed) };
        let count = |tag| entries.iter().filter(|entry| entry[0] == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let is_valid = [OWNER, GROUP, OTHERS].map(count) == [1; 3]
            && (named.min(1)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK)
            && entries.is_sorted_by_key(|entry| entry[0])
            && entries.iter().all(|entry| entry[1] == 0 && entry[2] <= 0o7 && entry[3] == 0);
        if is_valid { Ok(Self(entries.to_vec())) } else { Err(malformed) }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&VERSION, self.0.as_flattened()].concat()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that a mode stands for, each with the place of its three bits there.
    fn in_mode(&self) -> [(usize, u16); 3] {
        let group = if self.is_extended() { MASK } else { GROUP };
        let index = |tag| self.0.iter().position(|entry| entry[0] == tag).expect("a list is checked as it is decoded");
        [(index(OWNER), 6), (index(group), 3), (index(OTHERS), 0)]
    }

    /// The nine permission bits.
    pub fn mode(&self) -> u16 {
        self.in_mode().into_iter().map(|(index, shift)| u16::from(self.0[index][2]) << shift).sum()
    }

    pub fn set_mode(&mut self, mode: u16) {
        for (index, shift) in self.in_mode() {
            self.0[index][2] = (mode >> shift & 0o7) as u8;
        }
    }
}
