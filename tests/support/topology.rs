//! Writes topology files.

use super::MIB;

/// Each layout, with a number of disks to test it on and how many of them it may lose.
pub const LAYOUTS: [(&str, usize, usize); 5] =
    [("linear", 2, 0), ("mirror", 2, 1), ("raid4", 4, 1), ("raid5", 4, 1), ("raid6", 5, 2)];

/// A pool named `test` that listens on `nbd.sock`. Its disks are named `d0`, `d1` and so on.
#[derive(Debug, Clone)]
pub struct Topology {
    pool: String,
    tables: String,
    disks: usize,
}

impl Topology {
    pub fn new(layout: &str) -> Self {
        Self { pool: format!("name = \"test\"\nlayout = \"{layout}\"\n"), tables: String::new(), disks: 0 }
    }

    /// Adds a line to `[pool]`.
    pub fn setting(mut self, line: &str) -> Self {
        self.pool += &format!("{line}\n");
        self
    }

    /// Adds whole tables, such as `[chaos]` or `[http]`.
    pub fn table(mut self, text: &str) -> Self {
        self.tables += &format!("\n{text}\n");
        self
    }

    /// Adds disks of these sizes in MiB, in the files `d0.img`, `d1.img` and so on.
    pub fn files(self, sizes_mib: &[u64]) -> Self {
        sizes_mib.iter().fold(self, |topology, mib| {
            let place = format!("path = \"d{}.img\"\nsize = {}", topology.disks, mib * MIB);
            topology.disk(&place)
        })
    }

    /// Adds disks that exist already, by path or URI.
    pub fn members(self, locations: impl IntoIterator<Item = String>) -> Self {
        locations.into_iter().fold(self, |topology, location| topology.disk(&format!("path = \"{location}\"")))
    }

    pub fn volume(self, name: &str, bytes: u64) -> Self {
        self.table(&format!("[[volume]]\nname = \"{name}\"\nsize = {bytes}"))
    }

    /// Its key file is `NAME.key`.
    pub fn encrypted_volume(self, name: &str, bytes: u64) -> Self {
        self.table(&format!("[[volume]]\nname = \"{name}\"\nsize = {bytes}\nkey_file = \"{name}.key\""))
    }

    pub fn text(&self) -> String {
        format!("[pool]\n{}\n[nbd]\nlisten = \"unix:nbd.sock\"\n{}", self.pool, self.tables)
    }

    fn disk(mut self, place: &str) -> Self {
        let table = format!("[[disk]]\nname = \"d{}\"\n{place}", self.disks);
        self.disks += 1;
        self.table(&table)
    }
}
