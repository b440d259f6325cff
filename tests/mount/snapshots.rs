//! `.snapshots` at the root of a mount.

use std::fs::{self, File};
use std::io::ErrorKind;

use crate::mounted::{Mounted, refused};
use crate::support::succeed;

#[test]
fn snapshots_are_read_only_hidden_and_follow_the_commands() {
    let fs = Mounted::new(16);
    let shell = |script: &str| succeed(&mut fs.shell(script));
    assert!(!fs.path(".snapshots").exists());
    for number in 1..=7 {
        shell(&format!("mkdir -p d; echo {number} > d/f; ln -sf d/f link"));
        fs.pool.run(&["snapshot", "create", &format!("vol@s{number}")]);
        assert_eq!(shell("ls .snapshots | wc -l"), format!("{number}\n"));
    }
    assert_eq!(shell("cat .snapshots/*/link"), "1\n2\n3\n4\n5\n6\n7\n");
    assert_eq!(shell("find . | sort; cd .snapshots/s1/d; cd -P ../../..; ls -A"), ".\n./d\n./d/f\n./link\nd\nlink\n");
    assert_eq!(shell("cp -a .snapshots/s2/d/f d/f; cat d/f; find .snapshots | wc -l"), "2\n29\n");

    let old = fs.path(".snapshots/s1/d/f");
    assert_eq!(File::options().write(true).open(&old).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    for change in ["rm .snapshots/s1/link", "mkdir .snapshots/x", "chmod 0 .snapshots/s1/d", "mv -T d .snapshots/s1/e"]
    {
        refused(&mut fs.shell(change), "Read-only file system");
    }
    assert_eq!(fs::hard_link(&old, fs.path("kept")).unwrap_err().kind(), ErrorKind::CrossesDevices);

    fs.pool.run(&["snapshot", "delete", "vol@s1", "--yes"]);
    fs.pool.run(&["snapshot", "rename", "vol@s3", "vol@s1"]);
    fs.pool.run(&["volume", "rename", "vol", "other"]);
    assert_eq!(shell("cat .snapshots/s1/d/f; ls .snapshots | xargs"), "3\ns1 s2 s4 s5 s6 s7\n");
    assert!(!fs.path(".snapshots/s3").exists());
}

#[test]
fn a_real_entry_of_that_name_wins() {
    let fs = Mounted::new(16);
    let shell = |script: &str| succeed(&mut fs.shell(script));
    shell("mkdir .snapshots; touch .snapshots/real");
    fs.pool.run(&["snapshot", "create", "vol@a"]);
    fs.remount();
    assert_eq!(shell("ls .snapshots; mv .snapshots aside; ls .snapshots"), "real\na\n");
    assert_eq!(shell("mv -T aside .snapshots; ls .snapshots"), "real\n");
    fs.check();
}
