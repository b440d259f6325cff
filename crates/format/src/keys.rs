//! What is stored of an encrypted family: its key, wrapped in slots, and a seal for each block.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// With this many, the record still fits in a page of the manifest.
pub const MAX_KEY_SLOTS: usize = 32;
/// How many removed slots are remembered.
const MOST_REMOVED: usize = 64;

/// A block's nonce and then its tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal(pub [u8; Self::BYTES]);

impl Seal {
    pub const BYTES: usize = 32;
    /// Stands for no seal, where there is no room for an `Option`.
    pub const NONE: Self = Self([0; Self::BYTES]);

    #[inline]
    pub fn present(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}

/// A hash of a volume key, by which the right one is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyId(pub [u8; 16]);

/// The start of a slot's salt. It is the same in every pool, and is written as eight hexadecimal digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SlotId([u8; 4]);

impl fmt::Display for SlotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", u32::from_be_bytes(self.0))
    }
}

impl FromStr for SlotId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = u32::from_str_radix(text, 16).ok().filter(|_| text.len() == 8);
        number.map(|it| Self(it.to_be_bytes())).ok_or_else(|| "a slot is named by eight hexadecimal digits".to_owned())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SecretKind {
    Passphrase,
    KeyFile,
}

impl fmt::Display for SecretKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Passphrase { "passphrase" } else { "key file" })
    }
}

/// The parameters of Argon2id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct KdfCost {
    pub memory_kib: u32,
    pub passes: u8,
    pub lanes: u8,
}

impl KdfCost {
    /// A slot from a stream must not be able to take all the memory, or hours.
    pub fn is_sane(self) -> bool {
        (1..=16).contains(&self.passes)
            && (1..=16).contains(&self.lanes)
            && (8 * u32::from(self.lanes)..=1 << 20).contains(&self.memory_kib)
    }
}

/// The volume key, encrypted under a key that is derived from one secret. A slot never changes.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlot {
    pub kind: SecretKind,
    pub cost: KdfCost,
    pub salt: [u8; 16],
    pub wrapped: [u8; 32],
    pub tag: [u8; 32],
    /// In seconds since 1970.
    pub created: u64,
}

impl KeySlot {
    pub fn id(&self) -> SlotId {
        SlotId(crate::field(&self.salt, 0))
    }
}

/// Whoever has a slot's bytes can guess at its secret, so those stay out of logs.
impl fmt::Debug for KeySlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeySlot({})", self.id())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    pub id: KeyId,
    /// Oldest first.
    pub slots: Vec<KeySlot>,
    /// The slots that were last removed in this pool, so that a stream from a replica does not bring them back.
    pub removed: Vec<SlotId>,
}

impl Keys {
    pub fn new(id: KeyId, slot: KeySlot) -> Self {
        Self { id, slots: vec![slot], removed: Vec::new() }
    }

    pub fn is_sane(&self) -> bool {
        let is_first = |(index, slot): (usize, &KeySlot)| self.slots[..index].iter().all(|it| it.id() != slot.id());
        (1..=MAX_KEY_SLOTS).contains(&self.slots.len())
            && self.removed.len() <= MOST_REMOVED
            && self.slots.iter().all(|slot| slot.cost.is_sane())
            && self.slots.iter().enumerate().all(is_first)
    }

    pub fn has(&self, slot: SlotId) -> bool {
        self.slots.iter().any(|it| it.id() == slot)
    }

    pub fn remove(&mut self, slot: SlotId) {
        self.slots.retain(|it| it.id() != slot);
        self.removed.drain(..(self.removed.len() + 1).saturating_sub(MOST_REMOVED));
        self.removed.push(slot);
    }

    /// The slots that another pool has for this key, and that this one has never had.
    pub fn lacks<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a KeySlot> {
        other.slots.iter().filter(|slot| !self.has(slot.id()) && !self.removed.contains(&slot.id()))
    }
}
