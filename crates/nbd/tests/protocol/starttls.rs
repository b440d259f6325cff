//! Starting TLS, and what cannot be had without it.

use std::time::Duration;

use futures_util::future::try_join_all;
use holdfast_nbd::{Address, Client, ClientError, ClientTls, Limits};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UnixListener};
use tokio_rustls::rustls::version::{TLS12, TLS13};

use crate::log::until_logged;
use crate::raw::{READ, Raw, WRITE, choice, option, queries, request};
use crate::requests::round_trip;
use crate::scripted_server::{handshake, option_reply};
use crate::tls_rig::{Pki, TlsRig};
use crate::{MIB, Rig, local, until};

const ERROR: u32 = 1 << 31;
const STARTTLS: u32 = 5;

#[tokio::test]
async fn any_offset_and_length_over_tls() {
    local(async {
        let rig = TlsRig::new().await;
        let client = rig.connect(&rig.pki, "nas").await.unwrap();
        round_trip(&client).await;
        rig.memory.is_prompt.set(true);
        let blocks = try_join_all((0..4096).map(|block| client.read(block * 4096, 4096))).await.unwrap();
        assert!(blocks.concat() == *rig.memory.bytes.borrow() && rig.memory.served_at_once.get() > 0);
        assert!(rig.memory.clients.borrow()[0].contains("127.0.0.1:"));
        client.disconnect().await;
        until(|| rig.memory.clients.borrow().is_empty()).await;
        assert_eq!(rig.memory.abandonments.get(), 0);
    })
    .await;
}

#[tokio::test]
async fn nothing_is_told_before_tls() {
    local(async {
        let rig = TlsRig::new().await;
        let mut raw = rig.greeted(3).await;
        let required = [(ERROR | 5, b"this server requires TLS and a client certificate".to_vec())];
        for name in ["disk", "absent"] {
            let (chosen, asked) = (choice(name), queries(name, &[]));
            for (number, data) in [(3, &vec![]), (6, &chosen), (7, &chosen), (8, &vec![]), (9, &asked), (99, &asked)] {
                assert_eq!(raw.ask(number, data).await, required, "option {number}");
            }
        }
        assert_eq!(raw.kinds(STARTTLS, &[0]).await, [ERROR | 3]);
        assert_eq!(raw.kinds(2, &[]).await, [1]);
        for flags in [0, 3] {
            let mut raw = rig.greeted(flags).await;
            raw.send(&option(1, b"disk")).await;
            assert_eq!(raw.drain().await, 0);
        }
        assert!(Client::connect(&rig.uri()).await.unwrap_err().to_string().contains("requires TLS"));
        assert_eq!(Client::list(&Address::Unix(rig.pki.file("nbd.sock"))).await.unwrap(), ["disk", "disk@old"]);
    })
    .await;
}

#[tokio::test]
async fn earlier_options_are_forgotten_and_tls_starts_once() {
    local(async {
        let rig = TlsRig::new().await;
        for version in [&TLS12, &TLS13] {
            let mut raw = rig.greeted(3).await;
            raw.ask(8, &[]).await;
            assert_eq!(raw.kinds(STARTTLS, &[]).await, [1]);
            let mut raw = Raw(rig.pki.secure(raw.0, version).await.unwrap());
            assert_eq!(raw.kinds(STARTTLS, &[]).await, [ERROR | 3]);
            assert_eq!(raw.kinds(7, &choice("disk")).await, [3, 3, 1]);
            raw.send(&request(READ, 0, 0, 1)).await;
            assert_eq!(raw.reply().await, 0, "the reply is a simple one");
        }
    })
    .await;
}

#[tokio::test]
async fn plaintext_that_follows_starttls_is_not_obeyed() {
    local(async {
        let rig = TlsRig::new().await;
        let mut raw = rig.greeted(3).await;
        let smuggled = [option(7, &choice("disk")), request(WRITE, 0, 0, 1), vec![9]].concat();
        raw.send(&[option(STARTTLS, &[]), smuggled].concat()).await;
        assert_eq!(raw.receive(20).await, option_reply(STARTTLS, 1, &[]));
        assert!(rig.pki.secure(raw.0, &TLS13).await.is_err());
        until_logged("not TLS").await;
        assert_eq!(rig.memory.submitted.get(), 0);
    })
    .await;
}

/// Yields the failure of a TLS client of a server that plays `script`, and all that the client sent.
async fn against(script: &[u8]) -> (String, Vec<u8>) {
    let pki = Pki::new();
    let listener = UnixListener::bind(pki.file("socket")).unwrap();
    let uri = holdfast_nbd::Uri { address: Address::Unix(pki.file("socket")), export: "secret".into() };
    let serve = async {
        let (mut stream, mut heard) = (listener.accept().await.unwrap().0, Vec::new());
        stream.write_all(script).await.unwrap();
        let _ = stream.read_to_end(&mut heard).await;
        heard
    };
    let tls = ClientTls::load(pki.folder(), "nas").unwrap();
    let (outcome, heard) = tokio::join!(Client::connect_tls(&uri, &tls), serve);
    (outcome.unwrap_err().to_string(), heard)
}

#[tokio::test]
async fn plaintext_that_follows_the_acknowledgement_is_not_believed() {
    let mut script = handshake();
    script.insert(1, option_reply(STARTTLS, 1, &[]));
    let (failure, _) = against(&script.concat()).await;
    assert!(failure.contains("not TLS"), "{failure}");
}

#[tokio::test]
async fn a_client_never_falls_back_to_plaintext() {
    for error in [1, 2] {
        let (failure, heard) =
            against(&[handshake().remove(0), option_reply(STARTTLS, ERROR | error, &[])].concat()).await;
        assert!(failure.contains("does not offer TLS"), "{failure}");
        assert_eq!(heard[4..], option(STARTTLS, &[]));
    }
    let (failure, heard) = against(b"NBDMAGICIHAVEOPT\0\0").await;
    assert!(failure.contains("does not offer TLS") && heard.len() == 4, "{failure}");
    local(async {
        let (rig, tls) = (Rig::new(MIB), ClientTls::load(Pki::new().folder(), "nas").unwrap());
        let refusal = Client::connect_tls(&rig.uri("disk"), &tls).await.unwrap_err();
        assert_eq!(refusal, ClientError::Refused("it does not offer TLS".into()));
    })
    .await;
}

#[tokio::test]
async fn a_stalled_handshake_is_timed_out() {
    local(async {
        let rig = TlsRig::new().await;
        let mut stalled = Raw(rig.at_handshake().await);
        tokio::time::pause();
        tokio::time::advance(Limits::default().handshake).await;
        tokio::time::resume();
        assert_eq!(stalled.drain().await, 0);
        until_logged("did not finish the TLS handshake in time").await;
    })
    .await;
}

#[tokio::test]
async fn stalled_handshakes_keep_nobody_out_and_do_not_delay_a_shutdown() {
    local(async {
        let forever = Duration::from_secs(3600);
        let limits = Limits { connections: 3, handshake: forever, shutdown: forever, ..Limits::default() };
        let rig = TlsRig::with_limits(limits).await;
        let slow = rig.at_handshake().await;
        let mut crowd = Vec::new();
        for _ in 0..150 {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind("127.0.0.2:0".parse().unwrap()).unwrap();
            crowd.push(Raw::greeted_on(socket.connect(rig.address).await.unwrap(), 3).await);
        }
        assert_eq!(crowd[0].drain().await, 0, "the oldest of the crowd has been displaced");
        let mut slow = Raw(rig.pki.secure(slow, &TLS13).await.unwrap());
        assert_eq!(slow.kinds(7, &choice("disk")).await, [3, 3, 1]);
        let _others =
            (rig.connect(&rig.pki, "nas").await.unwrap(), Raw::attached(&rig.pki.file("nbd.sock"), "disk").await);
        assert!(rig.connect(&rig.pki, "nas").await.is_err(), "those who are admitted count against the limit");
        rig.server.shutdown().await;
        assert_eq!(crowd[149].drain().await, 0);
    })
    .await;
}
