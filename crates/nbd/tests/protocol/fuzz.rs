//! Damaged conversations, in both directions. `HOLDFAST_FUZZ_RUNS` asks for a longer search.
//!
//! A panic in a connection's task would only close that connection, so panics are counted by a hook.

use std::cell::Cell;

use holdfast_nbd::{Client, Uri};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use crate::raw::{Raw, choice, message, option, queries, request};
use crate::scripted_server::{Stage, chunk, handshake};
use crate::{MIB, Rig, local, until};

thread_local!(static PANICS: Cell<usize> = const { Cell::new(0) });

fn seeds() -> impl Iterator<Item = (u64, ChaCha8Rng)> {
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    let runs = std::env::var("HOLDFAST_FUZZ_RUNS").map_or(3000, |runs| runs.parse().unwrap());
    (0..runs).map(|seed| (seed, ChaCha8Rng::seed_from_u64(seed)))
}

/// Changes, cuts, repeats, drops or swaps a few of the messages.
fn damage(rng: &mut ChaCha8Rng, mut messages: Vec<Vec<u8>>) -> Vec<u8> {
    for _ in 0..rng.random_range(0..4) {
        let [one, other] = [(); 2].map(|()| rng.random_range(0..messages.len()));
        let at = rng.random_range(0..messages[one].len().max(1));
        match rng.random_range(0..8) {
            0 => messages[one].truncate(at),
            1 => messages.insert(other, messages[one].clone()),
            2 => messages[one].clear(),
            3 => messages.swap(one, other),
            4 => messages[one].iter_mut().skip(at).take(rng.random_range(1..9)).for_each(|byte| *byte = 0xff),
            5 => messages[one].iter_mut().skip(at).take(4).for_each(|byte| *byte = 0),
            _ => messages[one].iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << rng.random_range(0..8)),
        }
    }
    messages.concat()
}

fn client_messages(rng: &mut ChaCha8Rng) -> Vec<Vec<u8>> {
    let name = if rng.random_bool(0.8) { "disk" } else { "disk@old" };
    let mut messages = vec![message!(3u32), option(3, &[]), option(6, &choice(name)), option(9, &queries(name, &[]))];
    if rng.random() {
        messages.extend([option(8, &[]), option(10, &queries(name, &["base:allocation"]))]);
    }
    messages.push(if rng.random() { option(7, &choice(name)) } else { option(1, name.as_bytes()) });
    for _ in 0..12 {
        let (command, length) = (rng.random_range(0..9), rng.random_range(0..9000));
        let flags = if rng.random_bool(0.2) { 1 << rng.random_range(0..6) } else { 0 };
        messages.push(request(command, flags, rng.random_range(0..MIB as u64 + 9000), length));
        messages.extend((command == 1).then(|| vec![1; length]));
    }
    messages
}

#[tokio::test]
async fn the_server_survives_any_client() {
    local(async {
        let rig = Rig::new(MIB);
        let bystander = rig.client().await;
        for (seed, mut rng) in seeds() {
            let messages = client_messages(&mut rng);
            let mut raw = Raw(UnixStream::connect(&rig.path).await.unwrap());
            let _ = raw.0.write_all(&damage(&mut rng, messages)).await.and(raw.0.shutdown().await);
            raw.drain().await;
            assert_eq!(PANICS.get(), 0, "seed {seed}");
        }
        assert!(rig.memory.submitted.get() > seeds().count());
        assert_eq!(bystander.read(0, MIB).await.unwrap().len(), MIB);
        until(|| rig.memory.clients.borrow().len() == 1).await;
    })
    .await;
}

#[tokio::test]
async fn the_client_survives_any_server() {
    let replies = vec![
        chunk(1, false, 1, &message!(8u64; [1; 8])),
        message!(0x6744_6698_u32, 0u32, 2u64),
        chunk(1, false, 2, &message!(0u64, 8u32)),
        chunk(3, true, 5, &message!(5u32, 4096u32, 3u32, 512u32, 0u32)),
        chunk(1, true, 0, &[]),
        message!(0x6744_6698_u32, 0u32, 4u64; [1; 4]),
        chunk(5, true, 0x8001, &message!(5u32, 2u16; b"no")),
    ];
    let (stage, mut whole_reads) = (Stage::new(), 0);
    for (seed, mut rng) in seeds() {
        let script = damage(&mut rng, [handshake(), replies.clone()].concat());
        let converse = async {
            let client = Client::connect(&stage.uri).await.ok()?;
            let write = || client.write(0, vec![1; 8].into(), true);
            tokio::join!(client.read(0, 16), write(), client.extents(0, 8192), client.read(0, 4), client.flush()).0.ok()
        };
        if let Some(data) = stage.play(&script, converse).await {
            assert_eq!(data.len(), 16, "seed {seed}");
            whole_reads += 1;
        }
        assert_eq!(PANICS.get(), 0, "seed {seed}");
    }
    assert!((1..seeds().count()).contains(&whole_reads));
}

#[test]
fn any_uri_that_parses_displays_as_itself() {
    for (seed, mut rng) in seeds() {
        let parts = if rng.random() {
            ["nbd://", "[::1]", ":10809", "/a%20b", "%c3%a9"]
        } else {
            ["nbd+unix://", "/vm@x", "?socket=", "/run/%ff", "é.sock"]
        };
        let text = damage(&mut rng, parts.map(|part| part.as_bytes().to_vec()).to_vec());
        if let Ok(uri) = String::from_utf8_lossy(&text).parse::<Uri>() {
            assert_eq!(uri.to_string().parse(), Ok(uri), "seed {seed}");
        }
    }
}
