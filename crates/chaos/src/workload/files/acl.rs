//! The model's access control lists, which all have one shape.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const NO_ID: u32 = u32::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Acl {
    /// What the owner, the mask and the others allow.
    pub mode: u16,
    /// What one named user and the group may do, within the mask.
    pub shared: u16,
}

impl Acl {
    /// As Linux does: a version, and then each entry's tag, permissions and id.
    pub fn encode(self) -> Vec<u8> {
        let Self { mode, shared } = self;
        let entries = [
            (1u16, mode >> 6, NO_ID),
            (2, shared, 7001),
            (4, shared, NO_ID),
            (16, mode >> 3, NO_ID),
            (32, mode, NO_ID),
        ];
        let mut bytes = 2u32.to_le_bytes().to_vec();
        for (tag, permissions, id) in entries {
            bytes.extend([tag, permissions & 7].map(u16::to_le_bytes).as_flattened());
            bytes.extend(id.to_le_bytes());
        }
        bytes
    }

    /// `None` for a list of any other shape.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let entry = |index: usize| bytes.get(6 + 8 * index).map(|&permissions| u16::from(permissions & 7));
        let acl = Self { mode: entry(0)? << 6 | entry(3)? << 3 | entry(4)?, shared: entry(1)? };
        (acl.encode() == bytes).then_some(acl)
    }
}
