//! Memory does not follow the clients' appetite.

use std::io::Write;
use std::os::unix::net::UnixStream;

use futures_util::future::try_join_all;
use holdfast_nbd::{Client, ClientError};

use crate::support::{BLOCK, MIB, Pool, Topology, stamped};

const CACHE_BYTES: u64 = 64 * MIB;
const REQUEST_BYTES: u64 = 32 * MIB;
const RANGES: u64 = 8;

/// Asks for 32 MiB many times, and never reads a byte.
fn deaf_client(pool: &Pool) -> UnixStream {
    let read = [&b"\x25\x60\x95\x13"[..], &[0; 20], &(REQUEST_BYTES as u32).to_be_bytes()].concat();
    let mut stream = UnixStream::connect(pool.path("nbd.sock")).unwrap();
    stream.write_all(&[&b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\x03vol"[..], &read.repeat(64)].concat()).unwrap();
    stream
}

fn peak_resident_bytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
}

#[test]
fn sixty_four_connections_with_the_largest_requests_stay_within_the_memory_bound() {
    let topology = Topology::new("raid5").files(&[512; 4]).volume("vol", RANGES * REQUEST_BYTES);
    let mut pool = Pool::started(&topology.table(&format!("[cache]\nsize = {CACHE_BYTES}")));
    let volume = pool.connect("vol");
    volume.fill(1);
    let _deaf = deaf_client(&pool);

    let (uri, blocks) = (pool.uri("vol").parse().unwrap(), REQUEST_BYTES / BLOCK);
    let contents: Vec<_> = (0..RANGES).map(|range| stamped(range * blocks, blocks, 2)).collect();
    let work = async |range: u64| {
        let (client, data) = (Client::connect(&uri).await?, &contents[range as usize]);
        client.write(range * REQUEST_BYTES, data.clone(), false).await?;
        assert!(client.read(range * REQUEST_BYTES, data.len()).await? == data);
        Ok::<_, ClientError>(())
    };
    volume.wait(try_join_all((0..63).map(|index| work(index % RANGES)))).unwrap();

    let peak = peak_resident_bytes(pool.server().id());
    println!("peak memory: {} MiB", peak / MIB);
    assert!(peak < CACHE_BYTES + 128 * MIB, "the server took {} MiB", peak / MIB);
}
