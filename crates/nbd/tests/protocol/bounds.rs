//! Limits on memory, connections and time.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use holdfast_nbd::{Client, Limits};
use tokio::time::sleep;

use crate::raw::{READ, Raw, WRITE, request};
use crate::{MIB, Rig, local, until};

const BRIEF: Duration = Duration::from_millis(100);
const NEVER: Duration = Duration::from_secs(3600);

/// Asks for far more than a socket holds, and reads none of it.
async fn deaf_client(rig: &Rig) -> Raw {
    let (mut raw, before) = (Raw::attached(&rig.path, "disk").await, rig.memory.submitted.get());
    raw.send(&request(READ, 0, 0, 32 * MIB).repeat(100)).await;
    until(|| rig.memory.submitted.get() > before).await;
    raw
}

/// Begins the largest write, and stops once the server has taken part of it.
async fn mute_client(rig: &Rig) -> Raw {
    let mut raw = Raw::attached(&rig.path, "disk").await;
    raw.send(&[request(WRITE, 0, 0, 32 * MIB), vec![1; 16 * MIB]].concat()).await;
    raw
}

#[tokio::test]
async fn admitted_payload_stays_within_the_budget() {
    local(async {
        let rig = Rig::new(32 * MIB);
        let clients = join_all((0..16).map(|_| rig.client())).await;
        let data = bytes::Bytes::from(vec![1; 32 * MIB]);
        rig.memory.paused.send_replace(true);
        let writes = try_join_all(clients.iter().map(|client| client.write(0, data.clone(), false)));
        until(|| rig.memory.submitted.get() >= 1).await;
        sleep(BRIEF).await;
        assert_eq!(rig.memory.submitted_bytes.get(), 32 * MIB);
        rig.memory.paused.send_replace(false);
        writes.await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn ordinary_requests_pass_a_stalled_client() {
    local(async {
        let rig = Rig::with_limits(32 * MIB, Limits { stall: NEVER, ..Limits::default() });
        let (_deaf, client) = (deaf_client(&rig).await, rig.client().await);
        try_join_all([client.read(0, 8 * MIB), client.read(0, 8 * MIB)]).await.unwrap();
        assert_eq!(rig.memory.submitted.get(), 3);
    })
    .await;
}

#[tokio::test]
async fn small_requests_flow_when_the_budget_is_gone() {
    local(async {
        let rig = Rig::with_limits(32 * MIB, Limits { payload_bytes: 0, stall: NEVER, ..Limits::default() });
        let _deaf = deaf_client(&rig).await;
        let (large, small) = (rig.client().await, rig.client().await);
        let _waiting = large.read(0, 32 * MIB);
        try_join_all((0..100).map(|_| small.read(0, 64 << 10))).await.unwrap();
        assert_eq!(rig.memory.submitted.get(), 101);
    })
    .await;
}

#[tokio::test]
async fn a_stalled_client_is_disconnected_only_when_others_wait() {
    local(async {
        let rig = Rig::with_limits(32 * MIB, Limits { payload_bytes: 0, stall: BRIEF, ..Limits::default() });
        for deaf in [true, false] {
            let mut stalled = if deaf { deaf_client(&rig).await } else { mute_client(&rig).await };
            sleep(BRIEF * 3).await;
            assert_eq!(rig.memory.clients.borrow().len(), 1);
            let client = rig.client().await;
            assert!(client.read(0, MIB).await.unwrap() == vec![0; MIB]);
            assert!(stalled.drain().await < 32 * MIB);
            client.disconnect().await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_write_that_waited_for_memory_dies_with_its_client() {
    local(async {
        let rig = Rig::with_limits(32 * MIB, Limits { payload_bytes: 0, stall: NEVER, ..Limits::default() });
        let deaf = deaf_client(&rig).await;
        let mut dead = Raw::attached(&rig.path, "disk").await;
        dead.send(&[request(WRITE, 0, 0, 80 << 10), vec![1; 80 << 10]].concat()).await;
        drop(dead);
        rig.client().await.disconnect().await;
        drop(deaf);
        until(|| rig.memory.clients.borrow().is_empty()).await;
        assert_eq!((rig.memory.submitted.get(), rig.memory.bytes.borrow()[0]), (1, 0));
    })
    .await;
}

#[tokio::test]
async fn connections_are_capped() {
    local(async {
        let rig = Rig::with_limits(MIB, Limits { connections: 2, ..Limits::default() });
        let (first, second) = (rig.client().await, rig.client().await);
        assert!(Client::connect(&rig.uri("disk")).await.is_err());
        first.disconnect().await;
        try_join_all([rig.client().await.flush(), second.flush()]).await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_silent_handshake_times_out() {
    local(async {
        let rig = Rig::with_limits(MIB, Limits { handshake: BRIEF, ..Limits::default() });
        let mut silent = Raw(tokio::net::UnixStream::connect(&rig.path).await.unwrap());
        assert_eq!(silent.drain().await, 18);
    })
    .await;
}

#[tokio::test]
async fn shutdown_answers_requests_in_flight_and_outlasts_stalled_clients() {
    local(async {
        let rig = Rig::with_limits(32 * MIB, Limits { shutdown: NEVER, ..Limits::default() });
        let _idle = (Raw::greeted(&rig.path, 3).await, rig.client().await);
        let (_deaf, client) = (deaf_client(&rig).await, rig.client().await);
        rig.memory.paused.send_replace(true);
        let write = client.write(0, vec![1].into(), false);
        until(|| rig.memory.submitted.get() == 2).await;
        tokio::join!(rig.server.shutdown(), async {
            sleep(BRIEF).await;
            rig.memory.paused.send_replace(false);
        });
        assert_eq!((write.await, rig.memory.clients.borrow().len()), (Ok(()), 0));
    })
    .await;
}

#[tokio::test]
async fn requests_that_arrive_during_a_shutdown_are_refused_with_its_error() {
    local(async {
        let rig = Rig::with_limits(MIB, Limits { shutdown: NEVER, ..Limits::default() });
        let mut raw = Raw::attached(&rig.path, "disk").await;
        rig.memory.paused.send_replace(true);
        raw.send(&[request(WRITE, 0, 0, 1), vec![1]].concat()).await;
        until(|| rig.memory.submitted.get() == 1).await;
        let late = async {
            sleep(BRIEF).await;
            raw.send(&[request(WRITE, 0, 0, 100_000), vec![2; 100_000], request(READ, 0, 0, 1)].concat()).await;
            let refusals = [raw.reply().await, raw.reply().await];
            rig.memory.paused.send_replace(false);
            (refusals, raw.reply().await, raw.drain().await)
        };
        assert_eq!(tokio::join!(rig.server.shutdown(), late).1, ([108, 108], 0, 0));
        assert_eq!(rig.memory.bytes.borrow()[..2], [1, 0]);
    })
    .await;
}

#[tokio::test]
async fn shutdown_gives_up_on_an_export_that_never_answers() {
    local(async {
        let rig = Rig::with_limits(MIB, Limits { shutdown: BRIEF, ..Limits::default() });
        rig.memory.paused.send_replace(true);
        let flush = rig.client().await.flush();
        until(|| rig.memory.submitted.get() == 1).await;
        rig.server.shutdown().await;
        assert!(flush.await.is_err());
        assert_eq!((rig.memory.abandonments.get(), rig.memory.clients.borrow().len()), (1, 0));
    })
    .await;
}
