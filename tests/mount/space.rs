//! Filling, deleting and growing.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, fadvise, statvfs};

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

/// The kernel tells of a file's end after `unlink` or `close` has returned, and lets later requests overtake the news.
#[test]
fn the_very_next_call_finds_the_space_of_a_deleted_file() {
    let fs = Mounted::new(2);
    let (small, data) = (fs.path("small"), pattern(256 << 10));
    let free_blocks = || statvfs(fs.path("")).unwrap().f_bavail;
    let other = File::create(fs.path("other")).unwrap();
    fs::write(&small, &data).unwrap();
    fill(&fs.path("ballast"));
    let delete_and_use = |round: u32| {
        let open = round.is_multiple_of(2).then(|| File::open(&small).unwrap());
        fs::remove_file(&small).unwrap();
        drop(open);
        match round % 3 {
            0 => assert!(free_blocks() >= 60, "round {round}"),
            1 => other.write_all_at(&data[..128 << 10], 0).and_then(|()| other.set_len(0)).unwrap(),
            _ => {}
        }
        fs::write(&small, &data).unwrap();
    };
    (0..600).for_each(delete_and_use);

    // A deleted file that stays open is not awaited for ever.
    fs::remove_file(fs.path("other")).unwrap();
    (0..12).for_each(delete_and_use);
    assert_eq!(other.write_at(&data, 0).unwrap_err().kind(), ErrorKind::StorageFull);
    fs.check();
}

#[test]
fn reading_ahead_does_not_hide_the_space_of_a_deleted_file() {
    let fs = Mounted::new(8);
    let (path, data) = (fs.path("f"), pattern(4 << 20));
    for round in 0..30 {
        fs::write(&path, &data).unwrap();
        let mut file = File::open(&path).unwrap();
        file.sync_all().unwrap();
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        (0..5).for_each(|_| file.read_exact(&mut [0; 64 << 10]).unwrap());
        drop(file);
        fs::remove_file(&path).unwrap();
        assert!(statvfs(fs.path("")).unwrap().f_bavail > 1500, "round {round}");
    }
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
    let again = fill(&fs.path("g"));
    assert!(again > accepted / 10 * 9, "{again} bytes fit where {accepted} did");
    fs.check();
}
