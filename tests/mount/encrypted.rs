//! What somebody finds who has the disks of an encrypted volume, or the memory of its server.

use std::os::unix::fs::FileExt;

use bytes::Bytes;
use holdfast_crypto::{Keys, Secret, SecretKind};

use crate::mounted::{Mounted, refused};
use crate::support::{MIB, Pool, Topology, contains};

const SECRET: &[u8] = b"a secret that no memory should keep";

fn phrase(way: &str, volume: &str) -> Vec<u8> {
    format!("[known text, through {way} to {volume}]").into_bytes()
}

/// Writes in every way that a volume of blocks can be written, and flushes only the first two.
fn write_through_nbd(pool: &Pool, volume: &str) {
    let nbd = pool.connect(volume);
    let write = |offset, data: Vec<u8>| nbd.wait(nbd.client.write(offset, Bytes::from(data), false)).unwrap();
    write(0, phrase("a long write", volume).repeat(100_000));
    nbd.flush().unwrap();
    pool.run(&["snapshot", "create", &format!("{volume}@a")]);
    for index in 0..20 {
        write(6 * MIB + index * 5000, phrase("a small flush", volume));
        nbd.flush().unwrap();
    }
    write(7 * MIB, phrase("no flush", volume));
}

#[test]
fn no_known_text_is_found_after_a_kill_and_the_locked_pool_repairs_itself() {
    let volumes = Topology::new("raid5").files(&[64; 4]).volume("plain", 8 * MIB);
    let mut mounted = Mounted::unstarted(&volumes.encrypted_volume("vault", 8 * MIB).encrypted_volume("vol", 16 * MIB));
    let backup = Pool::started(&Topology::new("mirror").files(&[64; 2]));
    let keys = |pool: &Pool| ["vault.key", "vol.key"].map(|name| pool.key_file(name, SECRET));
    keys(&mounted.pool);
    mounted.pool.up();
    mounted.pool.run(&["fs", "format", "vol"]);
    mounted.mount("vol", "mnt");
    let name = String::from_utf8(phrase("a name", "vol")).unwrap();
    std::fs::write(mounted.path(&name), phrase("a mount", "vol").repeat(10_000)).unwrap();
    mounted.pool.run(&["snapshot", "create", "vol@a"]);
    for volume in ["vault", "plain", "vol"] {
        if volume != "vol" {
            write_through_nbd(&mounted.pool, volume);
        }
        let command = ["replicate", volume, "--"].map(String::from).into_iter().chain(backup.launcher());
        mounted.pool.run(&command.collect::<Vec<_>>().iter().map(String::as_str).collect::<Vec<_>>());
    }
    for volume in ["vault", "plain"] {
        let nbd = mounted.pool.connect(volume);
        nbd.wait(nbd.client.write(5 * MIB, phrase("the ring", volume).into(), false)).unwrap();
    }
    mounted.pool.kill();
    mounted.pool.run(&["fs", "unmount", "mnt"]);

    let (pool, ways) = (&mut mounted.pool, ["a long write", "a small flush", "no flush", "the ring"]);
    for way in ways {
        assert!(!pool.files_with(&phrase(way, "plain")).is_empty(), "the search would not find {way}");
    }
    assert!(!backup.files_with(&phrase(ways[0], "plain")).is_empty());
    for ending in ["to vault]", "to vol]"] {
        assert_eq!(
            [pool.files_with(ending.as_bytes()), backup.files_with(ending.as_bytes())],
            [[] as [std::path::PathBuf; 0], []]
        );
    }

    for lost in [pool.path("vault.key"), pool.path("vol.key"), pool.disk(1)] {
        std::fs::remove_file(lost).unwrap();
    }
    pool.up();
    refused(&mut pool.command(&["fs", "mount", "vol", "mnt"]), "holdfast volume unlock vol");
    pool.run(&["disk", "replace", "d1", "new.img", "--size", "64M"]);
    pool.wait_for_health("healthy");
    pool.run(&["scrub"]);
    assert!(pool.status()["health"] == "healthy" && pool.run(&["volume", "list"]).contains("vault (locked)"));

    keys(pool);
    for volume in ["vault", "vol"] {
        pool.run(&["volume", "unlock", volume]);
    }
    let [vault, plain] = ["vault", "plain"].map(|volume| pool.connect(volume).read(0, 8 * MIB / 4096).unwrap());
    let as_plain = String::from_utf8_lossy(&vault).replace("to vault]", "to plain]");
    assert!(
        as_plain == String::from_utf8_lossy(&plain) && ways.iter().all(|way| contains(&vault, &phrase(way, "vault")))
    );
    mounted.mount("vol", "mnt");
    assert!(std::fs::read(mounted.path(&name)).unwrap() == phrase("a mount", "vol").repeat(10_000));
    mounted.check();
}

/// How often the bytes occur in the memory that a process can write.
fn copies_in(pid: u32, bytes: &[u8]) -> usize {
    let memory = std::fs::File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let count = |line: &str| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|number| u64::from_str_radix(number, 16).unwrap());
        let chunk = |at: u64| {
            let mut chunk = vec![0; (end - at).min(MIB + bytes.len() as u64 - 1) as usize];
            // A thread's memory may have gone meanwhile.
            memory.read_exact_at(&mut chunk, at).map_or(0, |()| memchr::memmem::find_iter(&chunk, bytes).count())
        };
        (start..end).step_by(MIB as usize).map(chunk).sum::<usize>()
    };
    maps.lines().filter(|line| line.contains(" rw")).map(count).sum()
}

#[test]
fn a_server_holds_one_copy_of_a_key_and_none_after_a_lock() {
    let mut mounted = Mounted::unstarted(&Topology::new("mirror").files(&[64; 2]).encrypted_volume("vault", 8 * MIB));
    let pool = &mut mounted.pool;
    pool.key_file("vault.key", SECRET);
    pool.up();
    pool.run(&["snapshot", "create", "vault@empty"]);
    // The header of a stream ends with the key slots, and the stream of an empty volume has one more frame.
    let stream = pool.try_run(&["send", "vault@empty"]).stdout;
    let header = &stream[..stream.len() - 25];
    let keys = (0..header.len()).find_map(|at| postcard::from_bytes::<Keys>(&header[at..]).ok().filter(Keys::is_sane));
    let key = Secret::new(SecretKind::KeyFile, SECRET.to_vec().into()).unwrap(&keys.unwrap()).unwrap().unwrap().0;
    let (pid, key) = (pool.server().id(), postcard::to_stdvec(&key).unwrap().split_off(1));

    for _ in 0..2 {
        let nbd = pool.connect("vault");
        nbd.fill(1);
        nbd.verify(1);
        nbd.write(3, 1, 2).and_then(|()| nbd.read(3, 1)).unwrap();
        assert_eq!([&key[..16], &key[16..], SECRET].map(|bytes| copies_in(pid, bytes)), [1, 1, 0]);
        pool.run(&["volume", "lock", "vault", "--force"]);
        assert_eq!([&key[..16], &key[16..]].map(|half| copies_in(pid, half)), [0, 0]);
        pool.run(&["volume", "unlock", "vault"]);
    }
    let maps = std::fs::read_to_string(format!("/proc/{pid}/smaps")).unwrap();
    assert!(maps.lines().any(|line| line.starts_with("VmFlags") && line.contains(" lo") && line.contains(" dd")));
}
