//! The transmission phase.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use holdfast_nbd::{Address, Client, ClientError, Errno, Extent, Limits, Server, Uri};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::io::AsyncWriteExt;

use crate::memory::Memory;
use crate::raw::{DISCONNECT, READ, Raw, WRITE, request};
use crate::{MIB, Rig, local, until};

/// Writes the whole export in pipelined pieces of every size and alignment, and reads it back in others.
pub async fn round_trip(client: &Client) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut data = vec![0; client.size() as usize];
    rng.fill_bytes(&mut data);
    let data = Bytes::from(data);
    let mut cuts = || {
        let next = |at: &usize| {
            (*at < data.len()).then(|| data.len().min(at + 1 + (rng.random_range(0..MIB) >> rng.random_range(0..20))))
        };
        std::iter::successors(Some(0), next).collect::<Vec<_>>()
    };
    let write = |cut: &[usize]| client.write(cut[0] as u64, data.slice(cut[0]..cut[1]), false);
    try_join_all(cuts().windows(2).map(write)).await.unwrap();
    let read = |cut: &[usize]| client.read(cut[0] as u64, cut[1] - cut[0]);
    assert!(try_join_all(cuts().windows(2).map(read)).await.unwrap().concat() == data);
}

#[tokio::test]
async fn any_offset_and_length_over_a_unix_socket() {
    local(async { round_trip(&Rig::new(48 * MIB + 1).client().await).await }).await;
}

#[tokio::test]
async fn any_offset_and_length_over_tcp() {
    local(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = Address::Tcp { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port() };
        let memory = Memory::new(16 * MIB);
        let _server = Server::start(Rc::new(memory.clone()), vec![listener.into()], Limits::default());
        round_trip(&Client::connect(&Uri { address, export: "disk".into() }).await.unwrap()).await;
        assert!(memory.clients.borrow()[0].contains("127.0.0.1:"));
    })
    .await;
}

#[tokio::test]
async fn flush_fua_trim_zeroes_and_extents_reach_the_export() {
    local(async {
        let rig = Rig::new(MIB);
        let client = rig.client().await;
        client.write(0, vec![1; 5 * 4096].into(), true).await.unwrap();
        client.flush().await.unwrap();
        client.trim(4096, 4096).await.unwrap();
        client.write_zeroes(2 * 4096, 4096).await.unwrap();
        assert_eq!(rig.memory.syncs.get(), 2);
        let expected = [(1, false), (2, true), (2, false), (3, true)];
        let expected = expected.map(|(blocks, hole)| Extent { length: blocks * 4096, hole });
        assert_eq!(client.extents(0, 8 * 4096).await.unwrap(), expected);
        assert_eq!(client.read(0, 0).await.unwrap(), Bytes::new());
        client.disconnect().await;
        assert!(rig.memory.clients.borrow().is_empty());
    })
    .await;
}

#[tokio::test]
async fn an_exports_error_fails_that_request_only() {
    local(async {
        let rig = Rig::new(MIB);
        let (client, mut raw) = (rig.client().await, Raw::attached(&rig.path, "disk").await);
        rig.memory.failure.set(Some(Errno::Io));
        assert_eq!(client.read(0, 9).await, Err(ClientError::Failed(Errno::Io)));
        assert_eq!(client.flush().await, Err(ClientError::Failed(Errno::Io)));
        raw.send(&request(READ, 0, 0, 9)).await;
        assert_eq!(raw.reply().await, 5);
        rig.memory.failure.set(None);
        assert_eq!(client.read(0, 9).await.unwrap().len(), 9);
        raw.send(&request(READ, 0, 0, 9)).await;
        assert_eq!((raw.reply().await, raw.receive(9).await), (0, vec![0; 9]));
    })
    .await;
}

#[tokio::test]
async fn bad_requests_get_their_errors_and_never_reach_the_export() {
    local(async {
        let rig = Rig::new(40 * MIB);
        let end = 40 * MIB as u64;
        let (mut disk, mut old) = (Raw::attached(&rig.path, "disk").await, Raw::attached(&rig.path, "disk@old").await);
        for (read_only, command, flags, offset, length, error) in [
            (false, READ, 0, end, 1, 22),
            (false, READ, 0, u64::MAX, 2, 22),
            (false, READ, 0, 0, 32 * MIB + 1, 22),
            (false, READ, 4, 0, 1, 22),
            (false, WRITE, 0, end - 1, MIB, 28),
            (false, WRITE, 0x100, 0, 5, 22),
            (false, 4, 0, 1, u32::MAX as usize, 22),
            (false, 6, 0, end, 1, 28),
            (false, 7, 0, 0, 1, 22),
            (false, 99, 0, 0, 1, 22),
            (true, WRITE, 0, 0, 5, 1),
            (true, 4, 0, 0, 5, 1),
            (true, 6, 0, 0, 5, 1),
        ] {
            let raw = if read_only { &mut old } else { &mut disk };
            raw.send(&request(command, flags, offset, length)).await;
            raw.send(&vec![1; if command == WRITE { length } else { 0 }]).await;
            assert_eq!(raw.reply().await, error, "command {command} at {offset}");
        }
        disk.send(&request(WRITE, 0, 0, 32 * MIB + 1)).await;
        old.send(&[0xaa; 28]).await;
        assert_eq!((disk.drain().await, old.drain().await, rig.memory.submitted.get()), (0, 0, 0));
    })
    .await;
}

#[tokio::test]
async fn a_dead_connections_queued_writes_are_dropped() {
    local(async {
        let rig = Rig::new(MIB);
        rig.memory.paused.send_replace(true);
        let mut raw = Raw::attached(&rig.path, "disk").await;
        raw.send(&[request(WRITE, 0, 0, 1), vec![1], request(WRITE, 0, 1, 2), vec![1]].concat()).await;
        drop(raw);
        until(|| rig.memory.abandonments.get() > 0).await;
        rig.memory.paused.send_replace(false);
        until(|| rig.memory.clients.borrow().is_empty()).await;
        assert_eq!(rig.memory.bytes.borrow()[..3], [0; 3]);
    })
    .await;
}

#[tokio::test]
async fn writes_before_a_goodbye_are_finished() {
    local(async {
        let rig = Rig::new(MIB);
        rig.memory.paused.send_replace(true);
        let mut raw = Raw::attached(&rig.path, "disk").await;
        raw.send(&[request(WRITE, 0, 0, 1), vec![1], request(DISCONNECT, 0, 0, 0)].concat()).await;
        raw.0.shutdown().await.unwrap();
        until(|| rig.memory.submitted.get() == 1).await;
        rig.memory.paused.send_replace(false);
        assert_eq!((raw.reply().await, raw.drain().await, rig.memory.bytes.borrow()[0]), (0, 0, 1));
    })
    .await;
}

#[tokio::test]
async fn a_withdrawn_export_disconnects_its_idle_client() {
    local(async {
        let rig = Rig::new(MIB);
        let (client, mut raw) = (rig.client().await, Raw::attached(&rig.path, "disk").await);
        rig.memory.withdrawn.send_replace(true);
        assert_eq!(raw.drain().await, 0);
        assert!(matches!(client.flush().await, Err(ClientError::Disconnected(_))));
    })
    .await;
}
