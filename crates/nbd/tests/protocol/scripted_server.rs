//! The client against a server that plays back given bytes.

use bytes::Bytes;
use holdfast_nbd::{Address, Client, ClientError, Errno, Uri};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use crate::raw::{message, string};

pub fn option_reply(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    message!(0x0003_e889_0455_65a9_u64, option, kind; string(data))
}

/// Agrees to structured replies and block status.
pub fn handshake() -> Vec<Vec<u8>> {
    vec![
        b"NBDMAGICIHAVEOPT\0\x03".to_vec(),
        option_reply(8, 1, &[]),
        option_reply(10, 4, &message!(5u32; b"base:allocation")),
        option_reply(10, 1, &[]),
        option_reply(7, 3, &message!(0u16, 1u64 << 30, 0xd_u16)),
        option_reply(7, 3, &message!(3u16, 512u32, 4096u32, 65536u32)),
        option_reply(7, 1, &[]),
    ]
}

pub fn chunk(cookie: u64, last: bool, kind: u16, payload: &[u8]) -> Vec<u8> {
    message!(0x668e_33ef_u32, u16::from(last), kind, cookie; string(payload))
}

/// A listener that sends a script to each client, and then nothing more.
pub struct Stage {
    listener: UnixListener,
    pub uri: Uri,
    _folder: tempfile::TempDir,
}

impl Stage {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nbd.sock");
        let listener = UnixListener::bind(&path).unwrap();
        Self { listener, uri: Uri { address: Address::Unix(path), export: String::new() }, _folder: folder }
    }

    /// `client` must submit its requests as soon as it has connected, since their replies are already waiting.
    pub async fn play<T>(&self, script: &[u8], client: impl Future<Output = T>) -> T {
        let serve = async {
            let (mut stream, _) = self.listener.accept().await.unwrap();
            let _ = stream.write_all(script).await.and(stream.shutdown().await);
            stream
        };
        tokio::join!(client, serve).0
    }

    /// Reads four bytes at offset 100.
    async fn read(&self, script: &[Vec<u8>]) -> Result<Bytes, ClientError> {
        self.play(&script.concat(), async { Client::connect(&self.uri).await?.read(100, 4).await }).await
    }
}

fn data(last: bool, offset: u64, bytes: &[u8]) -> Vec<u8> {
    chunk(1, last, 1, &message!(offset; bytes))
}

#[tokio::test]
async fn chunks_may_come_in_any_order() {
    let replies = vec![data(false, 103, b"d"), chunk(1, false, 2, &message!(101u64, 2u32)), data(false, 100, b"a")];
    let script = [handshake(), replies, vec![chunk(1, true, 0, &[])]].concat();
    assert_eq!(Stage::new().read(&script).await.unwrap(), &b"a\0\0d"[..]);
}

#[tokio::test]
async fn an_error_chunk_fails_the_read() {
    let replies = vec![chunk(1, false, 0x8002, &message!(5u32, 0u16, 102u64)), data(true, 100, b"abcd")];
    assert_eq!(Stage::new().read(&[handshake(), replies].concat()).await, Err(ClientError::Failed(Errno::Io)));
}

#[tokio::test]
async fn a_read_that_is_not_covered_exactly_ends_the_connection() {
    let stage = Stage::new();
    for (replies, cause) in [
        (vec![data(true, 100, b"abc")], "less data"),
        (vec![data(true, 100, b"abcde")], "more data"),
        (vec![data(true, 101, b"abcd")], "do not fit"),
        (vec![data(false, 100, b"ab"), data(true, 101, b"bc")], "do not fit"),
        (vec![chunk(1, true, 0, &[])], "less data"),
        (vec![chunk(1, true, 2, &message!(100u64, u32::MAX))], "more data"),
        (vec![message!(0x668e_33ef_u32, 1u16, 0x8001_u16, 1u64, u32::MAX)], "too long"),
        (vec![chunk(2, true, 0, &[])], "no request"),
        (vec![message!(0x6744_6698_u32, 0u32, 1u64; b"ab")], "closed"),
    ] {
        let outcome = stage.read(&[handshake(), replies].concat()).await;
        assert!(matches!(&outcome, Err(ClientError::Disconnected(why)) if why.contains(cause)), "{outcome:?}");
    }
}

#[tokio::test]
async fn falls_back_to_export_name() {
    let unsupported = |option| option_reply(option, 1 << 31 | 1, &[]);
    let (export, reply) = (message!(4096u64, 1u16; [0; 124]), message!(0x6744_6698_u32, 0u32, 1u64; b"abcd"));
    let script = [b"NBDMAGICIHAVEOPT\0\x01".to_vec(), unsupported(8), unsupported(7), export, reply];
    assert_eq!(Stage::new().read(&script).await.unwrap(), &b"abcd"[..]);
}
