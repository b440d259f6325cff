//! What brings a mount's files back: syncs that nobody asks for, mounts in the topology, and repairs.

use std::fs;

use serde_json::Value;

use crate::mounted::{Mounted, refused};
use crate::support::{MIB, Pool, Topology, contains, eventually, succeed};

fn flushes(pool: &Pool) -> u64 {
    let stats: Value = serde_json::from_str(&pool.run(&["stats", "--json"])).unwrap();
    stats["flushes"]["operations"].as_u64().unwrap_or_else(|| panic!("{stats:#}"))
}

#[test]
fn a_declared_mount_comes_back_with_what_it_held_when_it_fell_quiet_or_was_unmounted() {
    let topology = Topology::new("mirror").files(&[64; 2]).encrypted_volume("vol", 16 * MIB).table("mount = \"mnt\"");
    let mut fs = Mounted::unstarted(&topology);
    fs.pool.key_file("vol.key", b"secret");
    fs.pool.up();
    assert!(fs.pool.status()["notes"].to_string().contains("fs format"), "{:#}", fs.pool.status());
    fs.pool.run(&["fs", "format", "vol"]);
    assert_eq!((fs.mounts().len(), fs.pool.status()["notes"].to_string()), (1, "[]".to_owned()));

    for script in ["echo quiet > mnt/f", "echo unmounted > mnt/f; umount mnt"] {
        let before = flushes(&fs.pool);
        succeed(fs.shell(script).current_dir(fs.pool.folder()));
        assert!(eventually(|| flushes(&fs.pool) > before));
        fs.pool.kill();
        // As a power cut does.
        for entry in fs::read_dir(fs.pool.runtime()).unwrap() {
            succeed(std::process::Command::new("rm").arg("-r").arg(entry.unwrap().path()));
        }
        fs.pool.up();
        assert_eq!(fs::read_to_string(fs.path("f")).unwrap().trim(), script.split(' ').nth(1).unwrap());
    }

    fs.pool.stop();
    fs::rename(fs.pool.path("vol.key"), fs.pool.path("elsewhere.key")).unwrap();
    fs.pool.up();
    assert!(fs.mounts().is_empty());
    fs.pool.run(&["volume", "unlock", "vol", "--key-file", "elsewhere.key"]);
    assert!(fs.path("f").exists());
}

#[test]
fn a_repair_takes_a_snapshot_and_puts_orphans_in_lost_and_found() {
    let fs = Mounted::new(16);
    // The root and the first 14 others share the first block of inodes, and `lost` is in the second.
    succeed(&mut fs.shell(
        "touch $(seq 13); mkdir -m 755 lost+found; mkdir lost; touch $(seq 15 28); mkdir lost/d; echo kept > lost/d/f",
    ));
    refused(&mut fs.pool.command(&["fs", "check", "vol", "--repair"]), "unmounted");
    fs.pool.run(&["fs", "unmount", "mnt"]);
    assert!(fs.pool.run(&["fs", "check", "vol", "--repair"]).starts_with("clean"));
    assert_eq!(fs.pool.run(&["snapshot", "list", "--json"]).trim(), "[]");

    for block in [0, 3, 5] {
        fs.pool.connect("vol").write(block, 1, 1).unwrap();
    }
    refused(&mut fs.pool.command(&["fs", "check", "vol"]), "--repair");
    let report = fs.pool.run(&["fs", "check", "vol", "--repair"]);
    for line in ["took the snapshot vol@before-repair-", "restored the superblock", "/lost is lost", "clean:"] {
        assert!(report.contains(line), "{report}");
    }
    fs.mount("vol", "mnt");
    assert_eq!(succeed(&mut fs.shell("cat lost+found+/*/f; ls | wc -l; ls .snapshots | wc -l")), "kept\n15\n1\n");
    assert_eq!(succeed(&mut fs.shell("ls lost+found; stat -c %a lost+found+; cat .snapshots/*/13")), "700\n");
}

#[test]
fn a_repair_drops_nothing_that_the_pool_still_waits_for() {
    let topology = Topology::new("mirror").files(&[16; 2]).volume("vol", 4 * MIB).table("[chaos]\nenabled = true");
    let mut fs = Mounted::on(&topology);
    // A short link lies in its inode, and this one in the second block of inodes.
    succeed(&mut fs.shell("touch $(seq 20); ln -s a-mark-to-find-it-by link"));
    fs.pool.stop();
    fs.pool.up();
    for disk in 0..2 {
        let image = fs::read(fs.pool.disk(disk)).unwrap();
        for (at, _) in image.chunks(4096).enumerate().filter(|(_, block)| contains(block, b"a-mark-to-find-it-by")) {
            let (disk, offset) = (format!("disk:d{disk}"), (at * 4096).to_string());
            fs.pool.run(&["chaos", "inject", "read-error", &disk, "--offset", &offset, "--length", "4096"]);
        }
    }
    refused(&mut fs.pool.command(&["fs", "check", "vol", "--repair"]), "pool give-up");
    fs.pool.stop();
    fs.pool.up();
    assert!(fs.pool.run(&["fs", "check", "vol"]).contains("clean: 21 files"));
}

#[test]
fn a_declared_mount_waits_for_one_that_would_hide_it() {
    let topology = Topology::new("mirror").files(&[64; 2]).volume("vol", 4 * MIB).table("mount = \"mnt\"");
    let mut fs = Mounted::unstarted(&topology.volume("inner", 4 * MIB).table("mount = \"mnt/inner\""));
    fs.pool.up();
    fs.pool.run(&["fs", "format", "inner"]);
    assert!(fs.mounts().is_empty() && fs.pool.status()["notes"].to_string().contains("would hide it"));
    fs.pool.run(&["fs", "format", "vol"]);
    assert_eq!(succeed(&mut fs.shell("findmnt --noheadings --output SOURCE inner")), "holdfast:inner\n");
    fs.pool.stop();
}
