//! Members that are files.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use holdfast_device::host::HostProvider;
use holdfast_device::{Device, DeviceError, Mode, Op, OpenError, Provider};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use crate::{MIB, round_trip, write};

const SIZE: usize = 4 * MIB;
const CREATE: Mode = Mode::Create { size: SIZE as u64 };

async fn created(location: &str) -> (TempDir, HostProvider, Rc<dyn Device>) {
    let folder = tempfile::tempdir().unwrap();
    let provider = HostProvider::new(folder.path());
    let device = provider.open(location, CREATE).await.unwrap();
    (folder, provider, device)
}

#[tokio::test]
async fn a_new_file_is_sparse_and_private() {
    let (folder, _, device) = created("some/folder/a.img").await;
    let metadata = fs::metadata(folder.path().join("some/folder/a.img")).unwrap();
    assert_eq!((metadata.len(), device.size(), metadata.mode() & 0o777), (SIZE as u64, SIZE as u64, 0o600));
    assert!(metadata.blocks() < 64);
}

#[tokio::test]
async fn reads_return_what_was_written() {
    for durable in [false, true] {
        let (_folder, _, device) = created("a.img").await;
        round_trip(&*device, durable).await;
        try_join_all((0..64).map(|block| write(&*device, block * 4096, durable))).await.unwrap();
        let read = device.submit(Op::Read { offset: 0, length: 64 * 4096, uncached: false }).await.unwrap();
        assert!(read == vec![7; 64 * 4096]);
        // Not every file system can read without waiting.
        let mut now = vec![1];
        let is_read = device.read_now(0, 64 * 4096, &mut now);
        assert!(!device.read_now(SIZE as u64 - 4096, 8192, &mut now));
        assert!(now == [&[1][..], if is_read { &read[..] } else { &[] }].concat());
        assert!(matches!(write(&*device, SIZE, durable).await, Err(DeviceError::Io(_))));
    }
}

#[tokio::test]
async fn cached_and_uncached_transfers_see_each_other() {
    let (_folder, provider, device) = created("a.img").await;
    let (mut expected, mut rng) = (vec![0; SIZE], ChaCha8Rng::seed_from_u64(1));
    for step in 0..400 {
        let (start, length) = (rng.random_range(0..128) * 4096, rng.random_range(1..64) * 4096);
        let (offset, uncached) = (start as u64, rng.random());
        device.prefetch(vec![0..MIB as u64, offset..offset + 4096]);
        if rng.random() {
            // Some buffers are aligned and some are not.
            let buffers = (0..length / 4096).map(|at| Bytes::from(vec![step as u8; 4096 + at % 2]).slice(at % 2..));
            let (buffers, durable) = (buffers.collect(), rng.random_bool(0.1));
            device.submit(Op::Write { offset, buffers, durable, uncached }).await.unwrap();
            expected[start..][..length].fill(step as u8);
        } else {
            let read = device.submit(Op::Read { offset, length, uncached }).await.unwrap();
            assert!(read == expected[start..][..length], "step {step}");
        }
    }
    device.submit(Op::Flush).await.unwrap();
    drop(device);
    provider.open("a.img", Mode::Write).await.expect("reading ahead holds no lock");
}

#[tokio::test]
async fn one_writer_or_many_readers_even_through_a_link() {
    let (folder, provider, writer) = created("a.img").await;
    symlink("a.img", folder.path().join("link")).unwrap();
    for mode in [Mode::Read, Mode::Write, CREATE] {
        assert_eq!(provider.open("link", mode).await.err(), Some(OpenError::Busy));
    }
    write(&*writer, 0, false).await.unwrap();
    drop(writer);
    let readers = try_join_all([provider.open("a.img", Mode::Read), provider.open("link", Mode::Read)]).await.unwrap();
    assert_eq!(provider.open("a.img", Mode::Write).await.err(), Some(OpenError::Busy));
    assert!(write(&*readers[0], 0, false).await.is_err());
}

#[tokio::test]
async fn a_deleted_file_is_never_called_durable() {
    for flush in [false, true] {
        let (folder, _, device) = created("a.img").await;
        write(&*device, 0, false).await.unwrap();
        fs::remove_file(folder.path().join("a.img")).unwrap();
        let outcome = if flush { device.submit(Op::Flush).await } else { write(&*device, 0, true).await };
        assert_eq!(outcome, Err(DeviceError::Gone("its file was deleted".into())));
    }
}

#[tokio::test]
async fn a_truncated_file_is_gone_even_if_a_write_would_restore_its_length() {
    let (folder, _, device) = created("a.img").await;
    fs::write(folder.path().join("a.img"), []).unwrap();
    let gone = Err(DeviceError::Gone("its file was truncated".into()));
    assert_eq!(write(&*device, SIZE - 4096, false).await, gone);
    assert_eq!(device.submit(Op::Flush).await, gone);
    assert_eq!(device.submit(Op::Read { offset: 0, length: 4096, uncached: false }).await, gone);
}

#[tokio::test]
async fn undoing_removes_only_what_was_created() {
    let (folder, provider, _) = created("new/deep/a.img").await;
    provider.open("new/b.img", CREATE).await.unwrap();
    fs::write(folder.path().join("old.img"), "kept").unwrap();
    assert_eq!(provider.open("old.img", CREATE).await.unwrap().size(), 4);
    for location in ["new/deep/a.img", "new/b.img", "old.img"] {
        provider.undo_create(location).await;
    }
    let left: Vec<_> = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(left, ["old.img"]);
}

#[tokio::test]
async fn what_cannot_be_a_disk_is_explained() {
    let (folder, provider, _) = created("folder/a.img").await;
    symlink("nowhere", folder.path().join("dangling")).unwrap();
    std::os::unix::net::UnixListener::bind(folder.path().join("socket")).unwrap();
    assert_eq!(provider.open("absent", Mode::Write).await.err(), Some(OpenError::Absent));
    for (location, mode, cause) in [
        ("folder", CREATE, "a folder"),
        ("socket", CREATE, "a socket"),
        ("dangling", CREATE, "a link"),
        ("huge/a.img", Mode::Create { size: u64::MAX }, "cannot create"),
        ("nbd://", Mode::Read, "host"),
    ] {
        let error = provider.open(location, mode).await.err().unwrap().to_string();
        assert!(error.contains(cause), "{location}: {error}");
    }
    assert!(!folder.path().join("huge").exists());
}
