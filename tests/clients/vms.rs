//! Does what docs/vms.md says, with the settings and commands taken from its text.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use crate::guest::Guest;
use crate::support::{MIB, Pool, Topology, eventually};
use crate::tool;

const MANUAL: &str = include_str!("../../docs/vms.md");

/// The first of the manual's examples that has these words.
fn example(words: &str) -> &'static str {
    let examples = MANUAL.split("```").skip(1).step_by(2);
    examples.filter_map(|it| Some(it.split_once('\n')?.1)).find(|it| it.contains(words)).expect(words)
}

fn disk_options() -> Vec<&'static str> {
    example("-blockdev")
        .split_whitespace()
        .skip_while(|word| *word != "-blockdev")
        .filter(|word| *word != "\\")
        .collect()
}

fn used_mib(pool: &Pool) -> u64 {
    pool.status()["volumes"][0]["used_bytes"].as_u64().unwrap() / MIB
}

fn size_mib(guest: &mut Guest, device: &str) -> u64 {
    guest.run(&format!("blockdev --getsize64 {device}")).parse::<u64>().unwrap() / MIB
}

#[test]
fn a_guest_rides_out_a_kill_and_is_snapshotted_trimmed_and_grown() {
    let mut pool = Pool::started(&Topology::new("raid5").files(&[256; 4]).volume("vm", 128 * MIB));
    let mut guest = Guest::boot(&pool, &disk_options());
    guest.run("mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt; dd if=/dev/urandom of=/tmp/data bs=1M count=4");

    // The guest has not flushed these writes, so it would never send them again.
    guest.run("dd if=/tmp/data of=/mnt/early bs=1M oflag=direct");
    pool.kill();
    guest.begin("for n in 1 2 3 4 5 6; do dd if=/tmp/data of=/mnt/$n bs=1M conv=fsync; done");
    fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    guest.finish();
    guest.run("echo 3 > /proc/sys/vm/drop_caches; for name in early 1 6; do cmp /tmp/data /mnt/$name; done");

    guest.run("echo unsynced > /mnt/note; fsfreeze --freeze /mnt");
    pool.run(&["snapshot", "create", "vm@monday"]);
    guest.run("fsfreeze --unfreeze /mnt");
    tool(&pool, "nbdcopy", &[&pool.uri("vm@monday"), "monday"]);
    tool(&pool, "e2fsck", &["-fn", "monday"]);
    assert!(!tool(&pool, "dumpe2fs", &["-h", "monday"]).contains("needs_recovery"));
    assert_eq!(tool(&pool, "debugfs", &["-R", "cat note", "monday"]), "unsynced\n");

    let before = used_mib(&pool);
    guest.run("rm /mnt/[1-6]; sync; fstrim /mnt; sync");
    assert!(eventually(|| used_mib(&pool) <= before - 23), "{before} MiB before and {} after", used_mib(&pool));

    pool.run(&["volume", "resize", "vm", "256M"]);
    assert_eq!(size_mib(&mut guest, "/dev/vda"), 128);
    let sum = guest.run("md5sum /mnt/early; umount /mnt");
    drop(guest);
    let mut guest = Guest::boot(&pool, &disk_options());
    guest.run("mount /dev/vda /mnt; resize2fs /dev/vda; fallocate -l 180M /mnt/large");
    assert_eq!(guest.run("md5sum /mnt/early"), sum);
}

#[test]
fn a_full_pool_pauses_the_guest_until_there_is_room() {
    let pool = Pool::started(&Topology::new("mirror").files(&[64; 2]).volume("other", 24 * MIB));
    pool.run(&["volume", "create", "vm", "128M", "--thin"]);
    let mut guest = Guest::boot(&pool, &[&disk_options()[..], &["-monitor", "unix:monitor,server,nowait"]].concat());
    let monitor = UnixStream::connect(pool.path("monitor")).unwrap();
    let mut answers = BufReader::new(&monitor).lines().map(Result::unwrap);

    guest.run("yes | dd of=/tmp/data bs=1M count=36 iflag=fullblock");
    guest.begin("dd if=/tmp/data of=/dev/vda bs=1M oflag=direct conv=fsync");
    assert!(eventually(|| {
        writeln!(&monitor, "info status").unwrap();
        answers.find(|line| line.starts_with("VM status")).unwrap().contains("io-error")
    }));
    pool.run(&["volume", "delete", "other", "--yes"]);
    writeln!(&monitor, "cont").unwrap();
    guest.finish();
    guest.run("dd if=/dev/vda bs=1M count=36 iflag=direct | cmp - /tmp/data");
}

#[test]
fn the_kernels_client_carries_ext4_and_xfs() {
    let pool = Pool::started(&Topology::new("raid5").files(&[256; 4]).volume("vm", 320 * MIB));
    let network = "user,model=virtio-net-pci,restrict=on,guestfwd=tcp:10.0.2.9:10809-cmd:socat STDIO UNIX:nbd.sock";
    let mut guest = Guest::boot(&pool, &["-nic", network]);
    // The guest stands in for the host, so it gets the socket too.
    guest.run("ifconfig eth0 10.0.2.15; socat UNIX-LISTEN:nbd.sock,fork TCP:10.0.2.9:10809,nodelay &");
    guest.run("until [ -S nbd.sock ]; do sleep 0.1; done; dd if=/dev/urandom of=/tmp/data bs=1M count=4");
    let steps: Vec<_> = example("nbd-client").lines().collect();
    let ["modprobe nbd", connect, mount, trim, unmount, disconnect] = steps[..] else { panic!("{steps:?}") };

    for (kind, format, grow, mib) in
        [("ext4", "mkfs.ext4 -qF", "resize2fs /dev/nbd0", 352), ("xfs", "mkfs.xfs -qf", "xfs_growfs /mnt", 384)]
    {
        guest.run(&format!("{connect}; {format} /dev/nbd0; {mount}; cp /tmp/data /mnt/kept; cp /tmp/data /mnt/gone"));
        guest.run("fsfreeze --freeze /mnt");
        pool.run(&["snapshot", "create", &format!("vm@{kind}")]);
        guest.run("fsfreeze --unfreeze /mnt");
        let before = used_mib(&pool);
        guest.run(&format!("rm /mnt/gone; {unmount}; {mount}; {trim}; {unmount}; {disconnect}"));
        assert!(eventually(|| used_mib(&pool) <= before - 3), "{kind}: {before} MiB, then {}", used_mib(&pool));

        pool.run(&["volume", "resize", "vm", &format!("{mib}M")]);
        guest.run(&format!("{connect}; {mount}; {grow}; cmp /tmp/data /mnt/kept"));
        assert_eq!(size_mib(&mut guest, "/dev/nbd0"), mib);
        guest.run(&format!("{unmount}; {disconnect}; {connect}@{kind}; {mount} -o ro,norecovery"));
        guest.run(&format!("cmp /tmp/data /mnt/gone; {unmount}; {disconnect}"));
    }
    guest.run(&format!("{connect}; xfs_repair -n /dev/nbd0; {disconnect}"));
}

#[test]
fn libvirt_accepts_the_domain() {
    let pool = Pool::new(&Topology::new("linear").files(&[16]));
    let version: Vec<u32> =
        tool(&pool, "virsh", &["--version"]).trim().split('.').map(|it| it.parse().unwrap()).collect();
    let is_known = |line: &&str| !line.contains("<reconnect") || version[..2] >= [9, 2][..];
    let (disk, label) = (example("<disk").lines().filter(is_known).collect::<String>(), example("<seclabel"));
    let machine = "<name>vm</name><memory unit='GiB'>2</memory><os><type arch='x86_64'>hvm</type></os>";
    let domain = format!("<domain type='kvm'>{machine}<devices>{disk}</devices>{label}</domain>");
    fs::write(pool.path("vm.xml"), domain).unwrap();
    tool(&pool, "virt-xml-validate", &["vm.xml", "domain"]);
}
