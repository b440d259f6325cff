//! Mounting, unmounting, stopping and dying.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::chown;
use std::process::Command;

use crate::mounted::{Mounted, pattern, refused, topology};
use crate::support::{Pool, Process, eventually, succeed};

#[test]
fn stopping_unmounts_and_keeps_unsynced_writes_even_with_a_file_open() {
    let mut fs = Mounted::new(16);
    let mut file = File::create(fs.path("f")).unwrap();
    file.write_all(&pattern(100_000)).unwrap();
    refused(&mut fs.pool.command(&["fs", "unmount", "mnt"]), "in use");
    file.write_all(b"still mounted").unwrap();

    fs.pool.stop();
    assert!(fs.mounts().is_empty());
    assert!(file.write_all(b"too late").is_err());
    fs.check();
    fs.pool.up();
    fs.mount("vol", "mnt");
    assert!(fs::read(fs.path("f")).unwrap() == [&pattern(100_000)[..], b"still mounted"].concat());
}

#[test]
fn a_killed_server_keeps_synced_data_and_its_mounts_are_easy_to_clear() {
    let mut fs = Mounted::new(16);
    let free = rustix::fs::statvfs(fs.path("")).unwrap().f_bfree;
    let mut unlinked = File::create(fs.path("unlinked")).unwrap();
    fs::remove_file(fs.path("unlinked")).unwrap();
    unlinked.write_all(&pattern(1 << 20)).unwrap();
    fs.pool.run(&["snapshot", "create", "vol@s"]);
    fs.mount("vol@s", "old files");
    fs::write(fs.path("f"), "synced").unwrap();
    File::open(fs.path("f")).unwrap().sync_all().unwrap();

    fs.pool.kill();
    fs.pool.run(&["fs", "unmount", "old files/"]);
    assert_eq!(fs.mounts(), [fs.pool.path("mnt")]);
    fs.pool.up();
    fs.mount("vol", "mnt");
    assert_eq!(fs.mounts().len(), 1);
    assert_eq!(fs::read(fs.path("f")).unwrap(), b"synced");
    assert_eq!(rustix::fs::statvfs(fs.path("")).unwrap().f_bfree, free - 1);
    fs.check();
}

#[test]
fn unmounting_from_outside_frees_the_volume() {
    let fs = Mounted::new(16);
    fs::write(fs.path("f"), "kept").unwrap();
    succeed(Command::new("fusermount3").arg("-u").arg(fs.path("")));
    assert!(eventually(|| fs.pool.try_run(&["fs", "mount", "vol", "mnt"]).status.success()));
    assert_eq!(fs::read(fs.path("f")).unwrap(), b"kept");
}

#[test]
fn a_snapshot_holds_every_write_that_returned_and_is_read_only() {
    let fs = Mounted::new(16);
    let mut file = File::create(fs.path("f")).unwrap();
    file.write_all(&pattern(3_000_000)).unwrap();
    fs.pool.run(&["snapshot", "create", "vol@s"]);
    file.set_len(5).unwrap();

    fs.mount("vol@s", "old");
    assert!(fs::read(fs.pool.path("old/f")).unwrap() == pattern(3_000_000));
    assert_eq!(fs::write(fs.pool.path("old/g"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    fs.pool.run(&["fs", "check", "vol@s"]);
}

#[test]
fn a_mounted_volume_has_no_other_writer() {
    let fs = Mounted::new(16);
    fs::create_dir(fs.pool.path("second")).unwrap();
    refused(&mut fs.pool.command(&["fs", "mount", "vol", "second"]), "in use");
    refused(&mut fs.pool.command(&["fs", "format", "vol", "--yes"]), "in use");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let written = runtime.block_on(async {
        let client = holdfast_nbd::Client::connect(&fs.pool.uri("vol").parse().unwrap()).await.ok()?;
        client.write(0, vec![1; 8192].into(), true).await.ok()
    });
    assert_eq!(written, None);
    fs.check();
}

#[test]
fn what_cannot_be_mounted_is_refused_with_its_cause() {
    let fs = Mounted::new(16);
    let refuses = |arguments: &[&str], words| refused(&mut fs.pool.command(arguments), words);
    fs.pool.run(&["volume", "create", "other", "4M"]);
    fs::create_dir(fs.pool.path("empty")).unwrap();
    refuses(&["fs", "mount", "other", "empty"], "no file system");
    fs.pool.run(&["fs", "format", "other"]);
    refuses(&["fs", "mount", "other", "."], "would hide");
    refuses(&["fs", "mount", "other", "mnt"], "already mounted");
    refuses(&["fs", "mount", "other", "absent"], "cannot be a mount point");
    assert!(!fs.pool.try_run(&["fs", "format", "other"]).status.success());

    let connection = fs.pool.connect("other");
    connection.write(3, 2, 1).unwrap();
    drop(connection);
    assert!(eventually(|| fs.pool.status()["volumes"].as_array().unwrap().iter().any(|v| v["clients"][0].is_null())));
    refuses(&["fs", "mount", "other", "empty"], "damaged");
    refuses(&["fs", "check", "other"], "damaged");
    assert_eq!(fs.mounts().len(), 1);
}

/// Holds a mount namespace in which every user can open /dev/fuse. Udev sees to that on most machines, but a container
/// or a small virtual machine may have no udev.
fn namespace_with_open_fuse_device(pool: &Pool) -> Process {
    let script = "mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; \
                  echo ready; exec sleep 600";
    let mut command = Command::new("unshare");
    let mut holder = Process::start(command.args(["--mount", "/bin/sh", "-ec", script]).current_dir(pool.folder()));
    eventually(|| holder.log().contains("ready") || holder.exit_status().is_some());
    assert_eq!(holder.log(), "ready\n");
    holder
}

#[test]
fn a_user_without_root_mounts_and_unmounts() {
    const NOBODY: u32 = 65534;
    let fs = Mounted::unstarted(&topology(16));
    chown(fs.pool.folder(), Some(NOBODY), Some(NOBODY)).unwrap();
    // The user may not be able to reach the build folder. Another process copies, so that none of this one's children
    // can inherit the copy open for writing.
    succeed(Command::new("cp").arg(env!("CARGO_BIN_EXE_holdfast")).arg(fs.pool.path("holdfast")));
    let namespace = namespace_with_open_fuse_device(&fs.pool);
    let as_user = |script: &str| {
        let mut command = Command::new("nsenter");
        command.args(["--mount", "--wd", &format!("--target={}", namespace.id())]);
        command.args([format!("--setuid={NOBODY}"), format!("--setgid={NOBODY}")]);
        command.env_clear().env("PATH", "/usr/bin:/bin").args(["/bin/sh", "-ec", script]);
        command
    };
    let mut server = Process::start(&mut as_user("exec ./holdfast up"));
    eventually(|| server.log().contains("Serving") || server.exit_status().is_some());
    assert!(server.log().contains("Serving"), "{}", server.log());

    succeed(&mut as_user("mkdir mnt; ./holdfast fs format vol; ./holdfast fs mount vol mnt; echo mine > mnt/f"));
    refused(&mut as_user("exec 3< mnt/f; ./holdfast fs unmount mnt"), "in use");
    succeed(&mut as_user("./holdfast fs unmount mnt; test ! -e mnt/f; ./holdfast fs mount vol mnt; grep mine mnt/f"));
    drop(server);
    succeed(&mut as_user("grep -q \"$PWD/mnt \" /proc/self/mounts; ./holdfast fs unmount mnt"));
    assert!(!succeed(&mut as_user("cat /proc/self/mounts")).contains(fs.pool.path("mnt").to_str().unwrap()));
}

#[test]
fn a_kill_loses_nothing_that_has_returned_with_or_without_an_unmount() {
    let mut fs = Mounted::new(64);
    for (round, ending) in ["true", "sync -f .", "cd ..; umount mnt"].into_iter().enumerate() {
        let server = fs.pool.server().id();
        let script = format!("for n in $(seq 50); do seq $n 9000 > {round}.$n; done; {ending}; kill -9 {server}");
        succeed(&mut fs.shell(&script));
        fs.pool.kill();
        fs.pool.up();
        fs.mount("vol", "mnt");
        succeed(&mut fs.shell(&format!("for n in $(seq 50); do seq $n 9000 | cmp - {round}.$n; done")));
    }
    fs.check();
}
