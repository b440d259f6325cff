//! The contents and attributes of files.

use super::*;

#[tokio::test]
async fn a_sparse_file_reaches_far_and_takes_little() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let file = make(&mut fs, ROOT, "f", New::File).await;
    let far = (5 << 30) - 2;
    fs.write(file, far, b"edge").await.unwrap();
    fs.write(file, MAX_FILE_BYTES - 1, b"!").await.unwrap();
    assert_eq!(fs.write(file, MAX_FILE_BYTES, b"!").await, Err(Error::FileTooLarge));
    assert_eq!(truncate(&mut fs, file, MAX_FILE_BYTES + 1).await, Err(Error::FileTooLarge));

    let mut fs = open(&store).await.unwrap();
    assert_eq!(fs.read(file, far - 2, 8).await.unwrap(), b"\0\0edge\0\0");
    assert_eq!(fs.read(file, MAX_FILE_BYTES - 2, 8).await.unwrap(), b"\0!");
    assert_eq!(fs.read(file, u64::MAX, 8).await.unwrap(), b"");
    assert_eq!(fs.stat(file).await.unwrap().blocks, 3);
    assert_eq!(fs.seek(file, 1, true).await, Ok(Some(1)));
    assert_eq!(fs.seek(file, 1, false).await, Ok(Some((5 << 30) - 4096)));
    assert_eq!(fs.seek(file, far, true).await, Ok(Some((5 << 30) + 4096)));
    assert_eq!(fs.seek(file, MAX_FILE_BYTES - 1, true).await, Ok(Some(MAX_FILE_BYTES)));
    assert_eq!(fs.seek(file, MAX_FILE_BYTES, false).await, Ok(None));
    assert_clean(&store).await;
}

#[tokio::test]
async fn a_write_is_one_batch_up_to_the_limit_and_several_beyond() {
    let (store, mut fs) = fresh(32 * MIB).await;
    let (file, data) = (make(&mut fs, ROOT, "f", New::File).await, pattern(10 << 20));
    let before = store.batches();
    fs.write(file, 1, &data[..fs.max_write_bytes()]).await.unwrap();
    assert_eq!(store.batches(), before + 1);
    assert_eq!(fs.write(file, 0, &data).await, Ok(data.len()));
    assert!(contents(&mut fs, file).await == data);
    assert_eq!(fs.stat(file).await.unwrap().blocks, 2560, "its extents fit in its inode");
}

#[tokio::test]
async fn appending_reads_nothing() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let (file, data) = (make(&mut fs, ROOT, "f", New::File).await, pattern(100_000));
    let reads = store.state().reads;
    for (at, piece) in (0..).step_by(700).zip(data.chunks(700)) {
        fs.write(file, at, piece).await.unwrap();
    }
    assert_eq!(store.state().reads, reads);
    assert!(contents(&mut fs, file).await == data);
}

#[tokio::test]
async fn metadata_and_special_files_survive_reopening() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let mut made = Vec::new();
    let target = pattern(MAX_TARGET_BYTES);
    let kinds = [New::Symlink(&target), New::Fifo, New::Socket, New::CharDevice(0x103), New::BlockDevice(0x801)];
    for (name, new) in ["l", "p", "s", "c", "b"].into_iter().zip(kinds) {
        let ino = make(&mut fs, ROOT, name, new).await;
        let (accessed, modified) = (Time { seconds: -5, nanos: 1 }, Time { seconds: 1 << 40, nanos: 999_999_999 });
        let changes = SetStat { mode: Some(0o7421), uid: Some(7), gid: Some(u32::MAX), ..SetStat::default() };
        let stat = fs.set_stat(ino, SetStat { accessed: Some(accessed), modified: Some(modified), ..changes }).await;
        let stat = stat.unwrap();
        assert_eq!((stat.mode, stat.owner.uid, stat.accessed, stat.modified), (0o7421, 7, accessed, modified));
        assert_eq!(Time::from(std::time::SystemTime::from(accessed)), accessed);
        made.push((name, stat));
    }
    let mut fs = open(&store).await.unwrap();
    for (name, stat) in &made {
        assert_eq!(fs.lookup(ROOT, name.as_bytes()).await, Ok(*stat));
    }
    assert_eq!((made[3].1.kind, made[3].1.device), (Kind::CharDevice, 0x103));
    assert_eq!(fs.read_link(made[0].1.ino).await, Ok(target));
    assert!(matches!(fs.write(made[1].1.ino, 0, b"x").await, Err(Error::Invalid(_))));
    assert_clean(&store).await;
}

#[tokio::test]
async fn attributes_honour_expectations_and_limits() {
    let (_, mut fs) = fresh(4 * MIB).await;
    assert_eq!(fs.set_attribute(ROOT, b"user.a", b"", Expect::Present).await, Err(Error::NoAttribute));
    fs.set_attribute(ROOT, b"user.a", b"", Expect::Absent).await.unwrap();
    assert_eq!(fs.attribute(ROOT, b"user.a").await, Ok(Vec::new()));
    assert_eq!(fs.set_attribute(ROOT, b"user.a", b"x", Expect::Absent).await, Err(Error::Exists));
    let largest = pattern(MAX_ATTRIBUTE_BYTES);
    fs.set_attribute(ROOT, b"user.a", &largest, Expect::Present).await.unwrap();
    let too_large = pattern(MAX_ATTRIBUTE_BYTES + 1);
    assert_eq!(fs.set_attribute(ROOT, b"user.a", &too_large, Expect::Any).await, Err(Error::AttributeTooLarge));
    assert_eq!(fs.set_attribute(ROOT, &[b'n'; 256], b"", Expect::Any).await, Err(Error::NameTooLong));
    assert_eq!(fs.attribute(ROOT, b"user.a").await, Ok(largest));
}

#[tokio::test]
async fn a_snapshot_reads_and_refuses_changes() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let file = make_file(&mut fs, ROOT, "f", b"then").await;
    let mut snapshot = open(&store.snapshot()).await.unwrap();
    fs.write(file, 0, b"now!").await.unwrap();
    assert_eq!(contents(&mut snapshot, file).await, b"then");
    assert_eq!(snapshot.unlink(ROOT, b"f").await, Err(Error::ReadOnly));
    assert_eq!(snapshot.close().await, Ok(()));
}
