//! Members that are NBD exports, on a server whose abilities each test chooses.

use std::io;
use std::sync::{Arc, Mutex};

use holdfast_device::host::HostProvider;
use holdfast_device::{DeviceError, Mode, Op, OpenError, Provider};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use crate::{MIB, round_trip, write};

const URI: &str = "nbd+unix:///disk?socket=server.sock";
const SIZE: usize = 4 * MIB;
const MAX_PAYLOAD: u32 = 1 << 20;
const READ_ONLY: u16 = 2;
const FLUSH: u16 = 4;
const FUA: u16 = 8;
/// In place of an error number, makes the server hang up.
const HANG_UP: u32 = u32::MAX;

#[derive(Default)]
struct Script {
    /// The requests seen.
    seen: Vec<&'static str>,
    /// The next request of this kind gets this error.
    failure: Option<(&'static str, u32)>,
}

fn serve(flags: u16) -> (tempfile::TempDir, HostProvider, Arc<Mutex<Script>>) {
    let (folder, script) = (tempfile::tempdir().unwrap(), Arc::<Mutex<Script>>::default());
    let (listener, shared) = (UnixListener::bind(folder.path().join("server.sock")).unwrap(), script.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(converse(stream, flags, shared.clone()));
        }
    });
    let provider = HostProvider::new(folder.path());
    (folder, provider, script)
}

async fn greet(stream: &mut UnixStream, flags: u16) -> io::Result<()> {
    stream.write_all(b"NBDMAGICIHAVEOPT\0\x03").await?;
    stream.read_u32().await?;
    let export = [&[0, 0][..], &(SIZE as u64).to_be_bytes(), &(flags | 1).to_be_bytes()].concat();
    let sizes = [&[0, 3][..], &[512, 4096, MAX_PAYLOAD].map(u32::to_be_bytes).concat()].concat();
    loop {
        let (_, option, length) = (stream.read_u64().await?, stream.read_u32().await?, stream.read_u32().await?);
        stream.read_exact(&mut vec![0; length as usize]).await?;
        let go = option == 7;
        for (kind, data) in
            if go { vec![(3, &export[..]), (3, &sizes), (1, &[])] } else { vec![(1 << 31 | 1, &[][..])] }
        {
            stream.write_u64(0x0003_e889_0455_65a9).await?;
            stream.write_all(&[option, kind, data.len() as u32].map(u32::to_be_bytes).concat()).await?;
            stream.write_all(data).await?;
        }
        if go {
            return Ok(());
        }
    }
}

async fn converse(mut stream: UnixStream, flags: u16, script: Arc<Mutex<Script>>) -> io::Result<()> {
    greet(&mut stream, flags).await?;
    let mut disk = vec![0; SIZE];
    loop {
        let (_, command, cookie) = (stream.read_u32().await?, stream.read_u32().await?, stream.read_u64().await?);
        let (offset, length) = (stream.read_u64().await?, stream.read_u32().await?);
        assert!(length <= MAX_PAYLOAD);
        let range = &mut disk[offset as usize..][..length as usize];
        let kind = match command {
            0 => "read",
            1 => stream.read_exact(range).await.map(|_| "write")?,
            0x1_0001 => stream.read_exact(range).await.map(|_| "fua")?,
            3 => "flush",
            _ => return Ok(()),
        };
        script.lock().unwrap().seen.push(kind);
        let failure = script.lock().unwrap().failure.take_if(|(wanted, _)| *wanted == kind);
        let error = failure.map_or(0, |(_, error)| error);
        if error == HANG_UP {
            return Ok(());
        }
        stream
            .write_all(&[&0x6744_6698_u32.to_be_bytes()[..], &error.to_be_bytes(), &cookie.to_be_bytes()].concat())
            .await?;
        if kind == "read" && error == 0 {
            stream.write_all(range).await?;
        }
    }
}

#[tokio::test]
async fn large_requests_are_split_and_durability_uses_what_the_server_offers() {
    for (flags, durable, expected) in [
        (FLUSH | FUA, false, "write write write flush read read read"),
        (FLUSH | FUA, true, "fua fua fua flush read read read"),
        (FLUSH, true, "write write write flush flush read read read"),
    ] {
        let (_folder, provider, script) = serve(flags);
        round_trip(&*provider.open(URI, Mode::Write).await.unwrap(), durable).await;
        assert_eq!(script.lock().unwrap().seen.join(" "), expected);
    }
}

#[tokio::test]
async fn a_server_that_cannot_keep_writes_is_only_read() {
    for (flags, cause) in [(FUA, "does not offer flush"), (FLUSH | READ_ONLY, "read-only")] {
        let (_folder, provider, _) = serve(flags);
        assert!(provider.open(URI, Mode::Write).await.err().unwrap().to_string().contains(cause));
        assert_eq!(provider.open(URI, Mode::Read).await.unwrap().size(), SIZE as u64);
    }
}

#[tokio::test]
async fn errors_are_told_apart() {
    let (_folder, provider, script) = serve(FLUSH);
    let device = provider.open(URI, Mode::Write).await.unwrap();
    let fail_with = |error| {
        script.lock().unwrap().failure = Some(("write", error));
        write(&*device, 0, false)
    };
    assert_eq!(fail_with(28).await, Err(DeviceError::Full));
    assert!(matches!(fail_with(5).await, Err(DeviceError::Io(_))));
    assert!(matches!(fail_with(HANG_UP).await, Err(DeviceError::Gone(_))));
    assert!(matches!(device.submit(Op::Flush).await, Err(DeviceError::Gone(_))));
    let absent = provider.open("nbd+unix:///?socket=none", Mode::Write).await;
    assert!(absent.is_err_and(|error| error.to_string().contains("NBD server")));
}

#[tokio::test]
async fn a_durable_write_does_not_swallow_a_failed_sync() {
    for (flags, kind) in [(FLUSH, "flush"), (FLUSH | FUA, "fua")] {
        let (_folder, provider, script) = serve(flags);
        let device = provider.open(URI, Mode::Write).await.unwrap();
        write(&*device, 0, false).await.unwrap();
        script.lock().unwrap().failure = Some((kind, 5));
        assert!(write(&*device, 4096, true).await.is_err());
        assert!(device.submit(Op::Flush).await.is_err());
        assert!(device.submit(Op::Flush).await.is_ok());
    }
}

#[tokio::test]
async fn one_writer_or_many_readers_however_the_socket_is_named() {
    let (folder, provider, _) = serve(FLUSH);
    std::os::unix::fs::symlink("server.sock", folder.path().join("link")).unwrap();
    let alias = format!("nbd+unix:///%64isk?socket={}/link", folder.path().display());
    let writer = provider.open(URI, Mode::Write).await.unwrap();
    for mode in [Mode::Read, Mode::Write] {
        assert_eq!(provider.open(&alias, mode).await.err(), Some(OpenError::Busy));
    }
    provider.open("nbd+unix:///other?socket=server.sock", Mode::Write).await.unwrap();
    drop(writer);
    let _readers = (provider.open(URI, Mode::Read).await.unwrap(), provider.open(&alias, Mode::Read).await.unwrap());
    assert_eq!(provider.open(URI, Mode::Write).await.err(), Some(OpenError::Busy));
}
