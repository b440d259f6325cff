//! Filling, deleting and growing.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use crate::mounted::{Mounted, pattern};
use crate::support::{MIB, Topology, eventually};

/// Writes until there is no space, and yields how much was accepted.
fn fill(path: &Path) -> u64 {
    let (mut file, piece, mut accepted) = (File::create(path).unwrap(), pattern(64 << 10), 0);
    let error = loop {
        match file.write(&piece) {
            Ok(written) => accepted += written as u64,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    file.sync_all().unwrap();
    assert_eq!(file.metadata().unwrap().len(), accepted);
    accepted
}

#[test]
fn a_full_file_system_deletes_gives_space_back_and_grows() {
    let fs = Mounted::new(16);
    let used_bytes = || fs.pool.status()["used_bytes"].as_u64().unwrap();
    for _ in 0..5 {
        assert!(fill(&fs.path("f")) > 15 * MIB);
        fs::remove_file(fs.path("f")).unwrap();
    }
    fill(&fs.path("f"));
    fs.pool.run(&["volume", "resize", "vol", "48M"]);
    assert!(fill(&fs.path("g")) > 30 * MIB);
    assert!(eventually(|| used_bytes() > 45 * MIB));
    fs::remove_file(fs.path("f")).unwrap();
    fs::remove_file(fs.path("g")).unwrap();
    assert!(eventually(|| used_bytes() < MIB), "{} bytes stay in use", used_bytes());
    fs.check();
}

#[test]
fn a_full_pool_refuses_writes_keeps_those_it_accepted_and_still_deletes() {
    let thin = "[[volume]]\nname = \"vol\"\nsize = \"4GiB\"\nthin = true";
    let fs = Mounted::on(&Topology::new("mirror").files(&[256; 2]).table(thin));
    let accepted = fill(&fs.path("f"));
    fs.remount();
    assert_eq!(fs::metadata(fs.path("f")).unwrap().len(), accepted);
    fs.check();
    fs::remove_file(fs.path("f")).unwrap();
    assert!(fill(&fs.path("g")) > accepted / 10 * 9);
    fs.check();
}
