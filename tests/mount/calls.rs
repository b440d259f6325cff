//! System calls that the outside suites leave out.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags, fallocate, getxattr, linkat,
    listxattr, removexattr, renameat_with, seek, setxattr,
};
use rustix::io::Errno;

use crate::mounted::Mounted;
use crate::support::{GIB, succeed};

#[test]
fn a_sparse_file_with_an_odd_name_reaches_past_4_gib() {
    let fs = Mounted::new(16);
    let path = fs.path(OsStr::from_bytes(&[0xff; 255]));
    let file = File::create(&path).unwrap();
    file.write_all_at(&[1; 12288], 5 * GIB).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 5 * GIB + 4096, 4096).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 5 * GIB + 1, 2).unwrap();
    drop(file);

    fs.remount();
    let (file, mut bytes) = (File::open(&path).unwrap(), [9; 5]);
    file.read_exact_at(&mut bytes, 5 * GIB - 1).unwrap();
    assert_eq!((bytes, file.metadata().unwrap().blocks()), ([0, 1, 0, 0, 1], 16));
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(5 * GIB));
    assert_eq!(seek(&file, SeekFrom::Hole(5 * GIB)), Ok(5 * GIB + 4096));
}

#[test]
fn extended_attributes_are_kept_and_access_lists_declined() {
    let fs = Mounted::new(16);
    let (path, mut room) = (fs.path(""), [0; 5000]);
    setxattr(&path, "user.colour", &[3; 5000], XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(&path, "user.colour", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(getxattr(&path, "system.posix_acl_access", &mut room), Err(Errno::OPNOTSUPP));

    fs.remount();
    assert_eq!((getxattr(&path, "user.colour", &mut room), room), (Ok(5000), [3; 5000]));
    assert_eq!(getxattr(&path, "user.colour", &mut room[..10]), Err(Errno::RANGE));
    assert_eq!((listxattr(&path, &mut room), &room[..12]), (Ok(12), &b"user.colour\0"[..]));
    removexattr(&path, "user.colour").unwrap();
    assert_eq!(getxattr(&path, "user.colour", &mut room), Err(Errno::NODATA));
}

#[test]
fn a_change_by_another_user_clears_set_id_bits_and_capabilities() {
    let fs = Mounted::new(16);
    fs::set_permissions(fs.pool.folder(), Permissions::from_mode(0o755)).unwrap();
    let (path, capability) = (fs.path("f"), [&[0, 0, 0, 2, 1][..], &[0; 15]].concat());
    for change in ["echo more >> f", ": > f", "truncate -s 1 f", "fallocate -l 9000 f"] {
        for mode in [0o6777, 0o777] {
            fs::write(&path, "program").unwrap();
            fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
            File::options().write(true).open(&path).unwrap().write_all_at(b"root", 0).unwrap();
            assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, mode);
            setxattr(&path, "security.capability", &capability, XattrFlags::CREATE).unwrap();

            succeed(fs.shell(change).uid(65534).gid(65534));
            assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, 0o777, "{change}");
            assert_eq!(getxattr(&path, "security.capability", &mut [0; 64]), Err(Errno::NODATA), "{change}");
        }
    }
}

#[test]
fn an_unnamed_file_can_be_linked_and_exchanged() {
    let fs = Mounted::new(16);
    let file = File::from(rustix::fs::open(fs.path(""), OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR).unwrap());
    file.write_all_at(b"new", 0).unwrap();
    linkat(CWD, format!("/proc/self/fd/{}", file.as_raw_fd()), CWD, fs.path("a"), AtFlags::SYMLINK_FOLLOW).unwrap();
    fs::create_dir(fs.path("b")).unwrap();
    renameat_with(CWD, fs.path("a"), CWD, fs.path("b"), RenameFlags::EXCHANGE).unwrap();
    drop(file);

    fs.remount();
    assert!(fs.path("a").is_dir());
    assert_eq!(fs::read(fs.path("b")).unwrap(), b"new");
    fs.check();
}

#[test]
fn a_listing_is_stable_while_entries_change() {
    let fs = Mounted::new(64);
    for number in 0..2000 {
        File::create(fs.path(format!("old-{number}"))).unwrap();
    }
    let mut seen = BTreeSet::new();
    for entry in fs::read_dir(fs.path("")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        if name.starts_with("old") {
            fs::rename(fs.path(&name), fs.path(name.replace("old", "renamed"))).unwrap();
        }
        assert!(seen.insert(name));
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with("old")).count(), 2000);
}

/// pjdfstest skips this on FUSE, because the C library cannot tell it the limit.
#[test]
fn a_file_takes_65_000_links_and_no_more() {
    let fs = Mounted::new(16);
    File::create(fs.path("0")).unwrap();
    for number in 1..65_000 {
        fs::hard_link(fs.path("0"), fs.path(number.to_string())).unwrap();
    }
    assert_eq!(fs::hard_link(fs.path("0"), fs.path("more")).unwrap_err().kind(), ErrorKind::TooManyLinks);
    fs.check();
}
