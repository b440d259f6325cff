//! Requests that the export serves at once.

use std::time::Duration;

use futures_util::future::try_join_all;

use crate::raw::{DISCONNECT, READ, Raw, WRITE, request};
use crate::{MIB, Rig, local, until};

fn prompt_rig() -> Rig {
    let rig = Rig::new(8 * MIB);
    rig.memory.is_prompt.set(true);
    rig
}

#[tokio::test]
async fn their_replies_mix_with_others_and_fua_still_syncs() {
    local(async {
        let rig = prompt_rig();
        let client = rig.client().await;
        let block = |index: u64| bytes::Bytes::from(vec![(index % 251) as u8; 4096]);
        try_join_all((0..2048).map(|index| client.write(index * 4096, block(index), index == 0))).await.unwrap();
        let length = |index| if index % 100 == 1 { MIB } else { 4096 };
        let read = try_join_all((0..1700).map(|index| client.read(index * 4096, length(index)))).await.unwrap();
        assert!((0..).zip(read).all(|(index, bytes)| bytes.len() == length(index) && bytes[..4096] == block(index)));
        assert!(rig.memory.served_at_once.get() > 100 && rig.memory.submitted.get() > 1800);
        assert_eq!(rig.memory.syncs.get(), 1);
    })
    .await;
}

#[tokio::test]
async fn a_client_that_reads_no_replies_is_served_no_more_than_its_socket_holds() {
    local(async {
        let rig = prompt_rig();
        let mut raw = Raw::attached(&rig.path, "disk").await;
        raw.send(&request(READ, 0, 0, 4096).repeat(3000)).await;
        until(|| rig.memory.submitted.get() >= 500).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert!((1..1200).contains(&rig.memory.served_at_once.get()) && rig.memory.submitted.get() <= 512);
        for _ in 0..3000 {
            assert_eq!(raw.reply().await, 0);
            assert!(raw.receive(4096).await == [0; 4096]);
        }
    })
    .await;
}

#[tokio::test]
async fn what_a_dead_client_left_in_its_socket_is_abandoned() {
    local(async {
        let rig = prompt_rig();
        let mut raw = Raw::attached(&rig.path, "disk").await;
        rig.memory.paused.send_replace(true);
        raw.send(&[request(WRITE, 0, 0, 4096), vec![1; 4096]].concat()).await;
        drop(raw);
        until(|| rig.memory.abandonments.get() > 0 || rig.memory.served_at_once.get() > 0).await;
        rig.memory.paused.send_replace(false);
        until(|| rig.memory.clients.borrow().is_empty()).await;
        assert_eq!(rig.memory.bytes.borrow()[0], 0);
    })
    .await;
}

#[tokio::test]
async fn a_client_that_goes_while_it_is_served_is_owed_the_rest_only_if_it_said_goodbye() {
    local(async {
        for (ending, expected) in [(request(DISCONNECT, 0, 0, 0), 1), (Vec::new(), 0)] {
            let rig = prompt_rig();
            let mut raw = Raw::attached(&rig.path, "disk").await;
            let writes = (0..30).flat_map(|index| [request(WRITE, 0, index * 8192, 512), vec![1; 512]].concat());
            raw.send(&writes.chain(ending).collect::<Vec<_>>()).await;
            rig.memory.tripwire.set(Some(raw.0.into_std().unwrap()));
            until(|| rig.memory.clients.borrow().is_empty()).await;
            assert!((1..30).contains(&rig.memory.served_at_once.get()));
            assert_eq!(rig.memory.bytes.borrow()[29 * 8192], expected);
        }
    })
    .await;
}
