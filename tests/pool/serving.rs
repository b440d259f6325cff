//! Clients are served through deaths, lost disks and each other's mistakes.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use holdfast_nbd::{ClientError, Errno, Extent};

use crate::support::{BLOCK, LAYOUTS, MIB, PATIENCE, Pool, Topology, eventually, stamped};

#[test]
fn flushed_data_survives_a_kill_and_the_loss_of_disks() {
    for (layout, disks, tolerated) in LAYOUTS {
        let mut pool =
            Pool::started(&Topology::new(layout).files(&[32, 40, 48, 40, 32][..disks]).volume("vol", 8 * MIB));
        let volume = pool.connect("vol");
        volume.fill(1);
        volume.write(7, 1, 2).and_then(|()| volume.flush()).unwrap();
        pool.kill();
        (0..tolerated).for_each(|index| std::fs::remove_file(pool.disk(index)).unwrap());
        pool.up();
        assert_eq!(pool.status()["health"], if tolerated > 0 { "degraded" } else { "healthy" }, "{layout}");
        let volume = pool.connect("vol");
        volume.verify_each(|block| if block == 7 { 2 } else { 1 });
        volume.fill(3);
        pool.stop();
        pool.up();
        pool.connect("vol").verify(3);
    }
}

/// Ends the clients' loops however the test ends.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_killed_disk_actor_fails_no_request_and_tears_no_write() {
    const RANGES: u64 = 16;
    const BLOCKS: u64 = 37;
    let topology = Topology::new("raid5").files(&[32; 4]).volume("vol", RANGES * BLOCKS * BLOCK);
    let mut pool = Pool::started(&topology.table("[cache]\nsize = 0\n[chaos]\nenabled = true"));
    pool.connect("vol").fill(0);
    let (done, writes, reads) = (AtomicBool::new(false), AtomicU64::new(0), AtomicU64::new(0));
    // Each range has one writer, so its acknowledged version is the oldest that a later read may see.
    let acknowledged = [const { AtomicU64::new(0) }; RANGES as usize];

    let writer = |lane: u64| {
        let volume = pool.connect("vol");
        for version in (1..).take_while(|_| !done.load(SeqCst)) {
            let range = (version * 2 + lane) % RANGES;
            volume.write(range * BLOCKS, BLOCKS, version).unwrap();
            acknowledged[range as usize].store(version, SeqCst);
            if writes.fetch_add(1, SeqCst) % 5 == 0 {
                volume.flush().unwrap();
            }
        }
    };
    let reader = || {
        let volume = pool.connect("vol");
        while !done.load(SeqCst) {
            let range = reads.fetch_add(1, SeqCst) % RANGES;
            let oldest = acknowledged[range as usize].load(SeqCst);
            let data = volume.read(range * BLOCKS, BLOCKS).unwrap();
            let version = u64::from_le_bytes(data[8..16].try_into().unwrap());
            assert!(version >= oldest, "range {range} went back from {oldest} to {version}");
            assert!(data == stamped(range * BLOCKS, BLOCKS, version), "range {range} holds half a write");
        }
    };
    let let_clients_work = || {
        let marks = [writes.load(SeqCst), reads.load(SeqCst)];
        assert!(eventually(|| writes.load(SeqCst) > marks[0] + 50 && reads.load(SeqCst) > marks[1] + 50));
    };
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&done);
        for lane in 0..2 {
            scope.spawn(move || writer(lane));
            scope.spawn(reader);
        }
        for disk in ["disk:d0", "disk:d2"] {
            let_clients_work();
            pool.run(&["chaos", "inject", "kill", disk]);
            let_clients_work();
            pool.wait_for_health("healthy");
        }
    });
    let stats: serde_json::Value = serde_json::from_str(&pool.run(&["stats", "--json"])).unwrap();
    assert_eq!(stats["actor_deaths"], 2);

    // The disks that were killed have caught up, so another may go.
    pool.stop();
    std::fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    pool.connect("vol").verify_each(|block| acknowledged[(block / BLOCKS) as usize].load(SeqCst));
}

/// Chooses `vol`, sends the bytes, and waits for the server to hang up.
fn send_raw(pool: &Pool, bytes: &[u8]) {
    let mut stream = UnixStream::connect(pool.path("nbd.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\x03vol").unwrap();
    stream.read_exact(&mut [0; 28]).unwrap();
    stream.write_all(bytes).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn malformed_requests_harm_no_other_connection() {
    let pool = Pool::started(&Topology::new("mirror").files(&[32; 2]).volume("vol", MIB));
    let volume = pool.connect("vol");
    volume.fill(1);
    let write = |length: u32| [&b"\x25\x60\x95\x13\0\0\0\x01"[..], &[0; 16], &length.to_be_bytes()].concat();
    for bytes in [vec![0xff; 28], write(u32::MAX), [write(8192), vec![9; 5000]].concat(), write(1)[..20].to_vec()] {
        send_raw(&pool, &bytes);
    }
    assert_eq!(volume.read(volume.blocks(), 1), Err(ClientError::Failed(Errno::Invalid)));
    assert_eq!(volume.write(volume.blocks() - 1, 2, 9), Err(ClientError::Failed(Errno::NoSpace)));
    volume.verify(1);
    assert!(eventually(|| pool.status()["volumes"][0]["clients"].as_array().unwrap().len() == 1));
}

#[test]
fn unaligned_changes_and_block_status_work_before_any_flush() {
    let pool = Pool::started(&Topology::new("raid5").files(&[32; 3]).volume("vol", MIB));
    let (one, other) = (pool.connect("vol"), pool.connect("vol"));
    one.wait(one.client.write(4095, vec![7; 20_000].into(), false)).unwrap();
    one.wait(one.client.trim(8000, 9000)).unwrap();
    let expected = [vec![0; 4095], vec![7; 3905], vec![0; 9000], vec![7; 7095], vec![0; 5]].concat();
    assert!(other.wait(other.client.read(0, expected.len())).unwrap() == expected);
    let extents = [(2, false), (2, true), (2, false), (250, true)];
    let extents = extents.map(|(blocks, hole)| Extent { length: blocks * BLOCK, hole });
    assert_eq!(other.wait(other.client.extents(0, MIB as u32)).unwrap(), extents);
}
