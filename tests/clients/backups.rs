//! Replication through ssh, and incremental backups by outside tools.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::{MIB, Pool, Process, Topology, text};
use crate::tool;

/// Serves one connection with a real sshd, which is killed once so many bytes have reached it. Yields how many did.
fn serve_ssh(pool: &Pool, listener: &TcpListener, most_bytes: u64) -> u64 {
    let (client, (mut near, far)) = (listener.accept().unwrap().0, UnixStream::pair().unwrap());
    let mut command = Command::new("/usr/sbin/sshd");
    command.args(["-i", "-f"]).arg(pool.path("sshd_config"));
    let mut sshd = command.stdin(OwnedFd::from(far.try_clone().unwrap())).stdout(OwnedFd::from(far)).spawn().unwrap();
    drop(command);
    let (mut back, mut to_client): (_, TcpStream) = (near.try_clone().unwrap(), client.try_clone().unwrap());
    let answering = std::thread::spawn(move || std::io::copy(&mut back, &mut to_client));
    let passed = std::io::copy(&mut (&client).take(most_bytes), &mut near).unwrap();
    sshd.kill().and_then(|()| sshd.wait()).unwrap();
    let _ = (near.shutdown(std::net::Shutdown::Both), client.shutdown(std::net::Shutdown::Both), answering.join());
    passed
}

#[test]
fn replication_through_ssh_resumes_after_a_cut_and_resends_little() {
    const DATA_BYTES: u64 = 256 * MIB;
    let source = Pool::started(&Topology::new("mirror").files(&[400; 2]).volume("vm", DATA_BYTES));
    let (mut image, mut rng) =
        (std::fs::File::create(source.path("image")).unwrap(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
    let mut chunk = vec![0; MIB as usize];
    for _ in 0..DATA_BYTES / MIB {
        rng.fill(&mut chunk[..]);
        image.write_all(&chunk).unwrap();
    }
    tool(&source, "nbdcopy", &["image", &source.uri("vm")]);
    source.run(&["snapshot", "create", "vm@a"]);
    let mut backup = Pool::started(&Topology::new("raid5").files(&[200; 3]));

    for key in ["host", "user"] {
        tool(&source, "ssh-keygen", &["-q", "-t", "ed25519", "-N", "", "-f", key]);
    }
    let folder = source.folder().display();
    let config = format!("HostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nStrictModes no\nUsePAM no\n");
    std::fs::write(source.path("sshd_config"), config).and_then(|()| std::fs::create_dir_all("/run/sshd")).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replicate = |backup: &Pool, most_bytes| {
        let mut command =
            source.command(&["replicate", "vm", "--", "ssh", "-F", "none", "-i", "user", "-o", "BatchMode=yes"]);
        command.args(["-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=known", "-o", "IdentitiesOnly=yes"]);
        command.args(["-p", &listener.local_addr().unwrap().port().to_string(), "127.0.0.1"]).args(backup.launcher());
        let mut sender = Process::start(&mut command);
        (serve_ssh(&source, &listener, most_bytes), sender.wait())
    };

    let (first_bytes, cut) = replicate(&backup, DATA_BYTES / 2);
    assert!(!cut.status.success() && text(&cut).contains("goes on where it stopped"), "{}", text(&cut));
    backup.kill();
    backup.up();
    let (second_bytes, resumed) = replicate(&backup, u64::MAX);
    assert!(resumed.status.success(), "{}", text(&resumed));
    let resent_bytes = first_bytes + second_bytes - DATA_BYTES;
    println!("{resent_bytes} bytes were sent twice, or are overhead");
    assert!(first_bytes == DATA_BYTES / 2 && resent_bytes < 64 * MIB, "{first_bytes} and {second_bytes}");
    tool(&source, "qemu-img", &["compare", "-f", "raw", "-F", "raw", "image", &backup.uri("vm@a")]);
}

#[test]
fn the_dirty_bitmap_agrees_with_the_diff_and_makes_an_incremental_qcow2() {
    let pool = Pool::started(&Topology::new("raid5").files(&[96; 3]).volume("vm", 64 * MIB));
    let connection = pool.connect("vm");
    connection.fill(1);
    pool.run(&["snapshot", "create", "vm@a"]);
    (0..5000).step_by(2).for_each(|block| connection.write(block, 1, 2).unwrap());
    connection.write(16_000, 384, 2).unwrap();
    tool(&pool, "qemu-io", &["-f", "raw", "-c", "discard 30M 1M", &pool.uri("vm")]);
    pool.run(&["snapshot", "create", "vm@b"]);

    let json = |text: String| serde_json::from_str::<Vec<Value>>(&text).unwrap();
    let range = |it: &Value, start: &str| [start, "length"].map(|key| it[key].as_u64().unwrap());
    let listed = json(pool.run(&["snapshot", "diff", "vm@a", "vm@b", "--json"]));
    let listed: Vec<_> = listed.iter().map(|it| range(it, "offset")).collect();
    let mapped = json(tool(&pool, "nbdinfo", &["--json", "--map=qemu:dirty-bitmap:a", &pool.uri("vm@b")]));
    let dirty: Vec<_> = mapped.iter().filter(|it| it["type"] == 1).map(|it| range(it, "offset")).collect();
    assert!(dirty == listed && dirty.len() == 2502, "{} and {} ranges", dirty.len(), listed.len());
    assert!(tool(&pool, "nbdinfo", &[&pool.uri("vm@b")]).contains("qemu:dirty-bitmap:a"));

    // qemu shows a dirty range as one that holds no data.
    let socket = pool.path("nbd.sock");
    let server = format!("driver=nbd,server.type=unix,server.path={},export=vm@b", socket.display());
    let options = format!("{server},x-dirty-bitmap=qemu:dirty-bitmap:a");
    let seen = json(tool(&pool, "qemu-img", &["map", "--output=json", "--image-opts", &options]));
    let seen: Vec<_> = seen.iter().filter(|it| it["data"] == false).map(|it| range(it, "start")).collect();
    assert!(seen == listed);

    tool(&pool, "qemu-img", &["convert", "-f", "raw", "-O", "qcow2", &pool.uri("vm@a"), "a.qcow2"]);
    let create = ["create", "-f", "qcow2", "-o", "cluster_size=4k", "-F", "raw", "-b", &pool.uri("vm@b"), "b.qcow2"];
    tool(&pool, "qemu-img", &create);
    let reads = dirty.iter().flat_map(|[offset, length]| ["-c".to_owned(), format!("read -q {offset} {length}")]);
    crate::support::succeed(Command::new("qemu-io").args(["-C", "-f", "qcow2"]).args(reads).arg(pool.path("b.qcow2")));
    tool(&pool, "qemu-img", &["rebase", "-u", "-F", "qcow2", "-b", "a.qcow2", "b.qcow2"]);
    tool(&pool, "qemu-img", &["compare", "-F", "raw", "b.qcow2", &pool.uri("vm@b")]);
    assert!(pool.path("b.qcow2").metadata().unwrap().len() < 16 * MIB);
}
