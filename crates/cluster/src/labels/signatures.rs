//! Recognises what other programs leave at the ends of a disk.
//!
//! On a member only the places of the labels, the stamp and the roots are looked at. No client's bytes ever lie there,
//! so a file system inside a volume is never taken for one on the disk.

/// Each has its offset from the start of the disk.
const MAGICS: [(usize, &[u8], &str); 18] = [
    (0, b"XFSB", "an XFS file system"),
    (65_600, b"_BHRfS_M", "a btrfs file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (32, b"NXSB", "an APFS container"),
    (32_769, b"CD001", "an ISO 9660 image"),
    (0, b"LUKS\xba\xbe", "an encrypted volume"),
    (3, b"-FVE-FS-", "an encrypted volume"),
    (512, b"LABELONE", "an LVM volume"),
    (0, MD_MAGIC, MD_MEMBER),
    (4096, MD_MAGIC, MD_MEMBER),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs member"),
    (4086, b"SWAPSPACE2", "swap space"),
    (65_526, b"SWAPSPACE2", "swap space"),
    (16_416, b"version\0", "a ZFS member"),
];
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const MD_MEMBER: &str = "a member of an md array";
const PARTITIONS: &str = "a partition table with partitions";
/// Windows adds this partition to every table that it makes, and stores nothing in it.
const MICROSOFT_RESERVED: [u8; 16] = *b"\x16\xe3\xc9\xe3\x5c\x0b\xb8\x4d\x81\x7d\xf9\x2d\xf0\x02\x15\xae";

/// Some bytes of a disk.
#[derive(Clone, Copy)]
pub(crate) struct Part<'a> {
    pub offset: u64,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy)]
struct Disk<'a> {
    parts: &'a [Part<'a>],
    size_bytes: u64,
}

impl<'a> Disk<'a> {
    fn get(self, offset: u64, length: usize) -> Option<&'a [u8]> {
        let within =
            |part: &Part<'a>| part.bytes.get(usize::try_from(offset.checked_sub(part.offset)?).ok()?..)?.get(..length);
        self.parts.iter().find_map(within)
    }

    fn has(self, offset: u64, magic: &[u8]) -> bool {
        self.get(offset, magic.len()) == Some(magic)
    }

    fn number(self, offset: u64, length: usize) -> Option<u64> {
        Some(self.get(offset, length)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// Its magic is short enough to turn up in noise, so the size of a block and the revision are checked too.
    fn has_ext(self) -> bool {
        let is_at_most = |offset, most| self.number(offset, 4).is_some_and(|number| number <= most);
        self.has(1080, b"\x53\xef") && is_at_most(1048, 6) && is_at_most(1100, 1)
    }

    fn has_md_at_the_end(self) -> bool {
        let places = [self.size_bytes.saturating_sub(8192) & !4095, (self.size_bytes & !65_535).saturating_sub(65_536)];
        places.into_iter().any(|offset| self.has(offset, MD_MAGIC))
    }

    fn has_mbr_partition(self) -> bool {
        const GPT_PROTECTION: u8 = 0xee;
        let Some(table) = self.get(446, 64).filter(|_| self.has(510, b"\x55\xaa")) else { return false };
        let is_used = |entry: &[u8]| !matches!(entry[4], 0 | GPT_PROTECTION) && entry[12..] != [0; 4];
        table.chunks(16).all(|entry| matches!(entry[0], 0 | 0x80)) && table.chunks(16).any(is_used)
    }

    fn has_gpt_partition(self) -> bool {
        let headers = |sector: u64| [(sector, sector), (self.size_bytes.saturating_sub(sector), sector)];
        [512, 4096]
            .into_iter()
            .flat_map(headers)
            .any(|(header, sector)| self.lists_partition(header, sector) == Some(true))
    }

    fn lists_partition(self, header: u64, sector_bytes: u64) -> Option<bool> {
        if !self.has(header, b"EFI PART") {
            return Some(false);
        }
        let entries = self.number(header + 72, 8)?.checked_mul(sector_bytes).filter(|&at| at < self.size_bytes)?;
        let (count, entry_bytes) = (self.number(header + 80, 4)?.min(1024), self.number(header + 84, 4)?);
        let is_used = |entry: u64| {
            let (kind, first, last) = (self.get(entry, 16)?, self.number(entry + 32, 8)?, self.number(entry + 40, 8)?);
            // An owner stamp or a root that was written over an empty table does not pass for a range of this disk.
            let is_range = 0 < first && first <= last && last < self.size_bytes;
            Some(is_range && kind != [0; 16] && kind != MICROSOFT_RESERVED)
        };
        Some((0..count).any(|index| is_used(entries + index * entry_bytes) == Some(true)))
    }
}

/// Names the other use that these parts of a disk show, if any. An empty partition table is none.
pub(crate) fn other_use(parts: &[Part], size_bytes: u64) -> Option<&'static str> {
    let disk = Disk { parts, size_bytes };
    if let Some(&(_, _, what)) = MAGICS.iter().find(|&&(offset, magic, _)| disk.has(offset as u64, magic)) {
        Some(what)
    } else if disk.has_ext() {
        Some("an ext2, ext3 or ext4 file system")
    } else if disk.has_md_at_the_end() {
        Some(MD_MEMBER)
    } else {
        (disk.has_mbr_partition() || disk.has_gpt_partition()).then_some(PARTITIONS)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn use_of(patches: &[(usize, &[u8])]) -> Option<&'static str> {
        let mut bytes = vec![0; 1 << 20];
        for &(at, patch) in patches {
            bytes[at..at + patch.len()].copy_from_slice(patch);
        }
        other_use(&[Part { offset: 0, bytes: &bytes }], bytes.len() as u64)
    }

    #[test]
    fn a_table_counts_only_with_a_partition_that_may_hold_something() {
        let mbr = |kind: &[u8]| use_of(&[(510, b"\x55\xaa"), (450, kind), (458, &[1])]);
        assert_eq!([mbr(&[0]), mbr(&[0xee]), mbr(&[0x83])], [None, None, Some(PARTITIONS)]);
        for (header, entries) in [(512, 2u8), ((1 << 20) - 512, 200)] {
            let at = usize::from(entries) * 512 + 5 * 128;
            let table = [(header, &b"EFI PART"[..]), (header + 72, &[entries]), (header + 80, &[128, 0, 0, 0, 128])];
            let gpt = |kind: &[u8]| use_of(&[&table[..], &[(at, kind), (at + 32, &[40]), (at + 40, &[90])]].concat());
            assert_eq!([gpt(&[0]), gpt(&MICROSOFT_RESERVED), gpt(&[7])], [None, None, Some(PARTITIONS)]);
        }
    }

    #[test]
    fn noise_is_damage_and_no_other_use() {
        let (mut rng, mut bytes) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), vec![0; 8192]);
        for _ in 0..2000 {
            rng.fill_bytes(&mut bytes);
            for (at, magic) in [(510, &b"\x55\xaa"[..]), (512, b"EFI PART"), (1080, b"\x53\xef")] {
                bytes[at..at + magic.len()].copy_from_slice(magic);
            }
            assert_eq!(other_use(&[Part { offset: 0, bytes: &bytes }], 1 << 40), None);
        }
    }
}
