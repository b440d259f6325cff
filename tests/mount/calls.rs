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
fn extended_attributes_are_kept() {
    let fs = Mounted::new(16);
    let (path, mut room) = (fs.path(""), [0; 5000]);
    setxattr(&path, "user.colour", &[3; 5000], XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(&path, "user.colour", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(getxattr(&path, "system.nfs4_acl", &mut room), Err(Errno::OPNOTSUPP));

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

            // Asking for the mode alone is answered from the kernel's cache.
            assert_eq!(succeed(&mut fs.shell("stat -c %a f")), format!("{mode:o}\n"));
            let script = format!("{change}; stat -c %a f");
            assert_eq!(succeed(fs.shell(&script).uid(65534).gid(65534)), "777\n", "{change}");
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

#[test]
fn stores_through_a_shared_map_are_never_taken_for_holes() {
    let fs = Mounted::new(64);
    let script = r#"
import mmap, os, subprocess
for copy in ["cp f copy", "mkdir out; tar -S -cf - f | tar -xf - -C out; mv out/f copy; rmdir out"]:
    for places in [[5_000_000], [0, 3_000_000, 8_388_607]]:
        file = os.open("f", os.O_RDWR | os.O_CREAT | os.O_TRUNC)
        os.ftruncate(file, 8 << 20)
        mapped = mmap.mmap(file, 0)
        for place in places:
            mapped[place] = 7
        subprocess.run(copy, shell=True, check=True)
        assert open("copy", "rb").read() == mapped[:], (copy, places)
        mapped[4096] = 1
        assert os.lseek(file, 4096, os.SEEK_HOLE) > 4096
        os.close(file)
        assert os.lseek(os.open("f", os.O_RDONLY), 0, os.SEEK_HOLE) == 8 << 20, "the map outlives the descriptor"
        expected = mapped[:]
        mapped.close()
        subprocess.run(copy, shell=True, check=True)
        assert open("copy", "rb").read() == expected and os.stat("copy").st_blocks < 4096, "this copy is sparse"
"#;
    succeed(&mut fs.python(script));
}

#[test]
fn a_file_handle_outlasts_the_kernels_memory_and_not_its_file() {
    let fs = Mounted::new(1);
    let script = r#"
import ctypes, errno, os, struct
libc, root = ctypes.CDLL(None, use_errno=True), os.open(".", os.O_RDONLY)
def handle(path):
    made = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    assert libc.name_to_handle_at(root, path, made, ctypes.byref(ctypes.c_int()), 0) == 0
    return made
def opened(made):
    file = libc.open_by_handle_at(root, made, os.O_RDONLY)
    return file if file >= 0 else errno.errorcode[ctypes.get_errno()]
os.makedirs("a/b")
with open("a/b/f", "w") as file:
    file.write("first")
of_file, of_directory, number = handle(b"a/b/f"), handle(b"a/b"), os.stat("a/b/f").st_ino
with open("/proc/sys/vm/drop_caches", "w") as control:
    control.write("2")
directory, file = opened(of_directory), opened(of_file)
assert (os.listdir(directory), os.read(file, 9)) == (["f"], b"first")
os.close(file)
os.unlink("a/b/f")
assert opened(of_file) == "ESTALE"
while True:
    with open("other", "w") as file:
        file.write("second")
    if os.stat("other").st_ino == number:
        break
    os.unlink("other")
assert opened(of_file) == "ESTALE"
"#;
    succeed(&mut fs.python(script));
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    let fs = Mounted::new(16);
    let listed_parent = |dir: &str| {
        let entries = rustix::fs::Dir::new(File::open(fs.path(dir)).unwrap()).unwrap();
        entries.map(Result::unwrap).filter(|entry| entry.file_name() == c"..").map(|entry| entry.ino()).last()
    };
    let number = |dir: &str| Some(fs::metadata(fs.path(dir)).unwrap().ino());
    succeed(&mut fs.shell("mkdir -p a/x b/y c"));
    assert_eq!((listed_parent("a/x"), listed_parent("b/y")), (number("a"), number("b")));
    renameat_with(CWD, fs.path("a/x"), CWD, fs.path("b/y"), RenameFlags::EXCHANGE).unwrap();
    assert_eq!((listed_parent("a/x"), listed_parent("b/y")), (number("a"), number("b")));
    fs::rename(fs.path("a/x"), fs.path("c/x")).unwrap();
    assert_eq!(listed_parent("c/x"), number("c"));
}
