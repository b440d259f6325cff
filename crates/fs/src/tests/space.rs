//! Formatting, filling, emptying and growing.

use super::*;

async fn fill(fs: &mut FileSystem, file: Ino) {
    let mut size = fs.stat(file).await.unwrap().size;
    loop {
        match fs.write(file, size, &[1; 4096]).await {
            Ok(written) => size += written as u64,
            Err(error) => return assert_eq!(error, Error::Full),
        }
    }
}

#[tokio::test]
async fn formatting_erases_the_volume_and_writes_four_blocks_whatever_its_size() {
    for size in [MIB, MIB + 512, 3 * MIB - 4096, 1 << 50] {
        let store = Memory::new(size);
        assert_eq!(holds_data(&store).await, Ok(false));
        store.state().blocks.insert(200, vec![1; 4096].into());
        assert_eq!(holds_data(&store).await, Ok(true));
        format(&store, OWNER, Time::default(), SEED).await.unwrap();
        let flushed = store.state().flushed;
        assert_eq!((store.state().blocks.len(), flushed), (4, 1));
        assert_eq!(assert_clean(&store).await.directories, 1);
    }
    let refusal = format(&Memory::new(MIB - 512), OWNER, Time::default(), SEED).await;
    assert_eq!(refusal, Err(Error::TooSmall { size_bytes: MIB - 512, needed_bytes: MIB }));
}

#[tokio::test]
async fn a_full_file_system_refuses_growth_and_still_overwrites_punches_and_deletes() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let (empty, file) = (fs.space().await.unwrap(), make(&mut fs, ROOT, "f", New::File).await);
    assert_eq!(fs.allocate(file, 0, 4 * MIB, false).await, Err(Error::Full));
    assert_eq!(fs.stat(file).await.unwrap().blocks, 0);
    fill(&mut fs, file).await;
    assert_eq!(fs.space().await.unwrap().available_blocks, 0);
    assert_eq!(fs.create(ROOT, &[b'n'; 255], New::File, 0, OWNER).await, Err(Error::Full));
    assert_eq!(fs.write(file, 100, &[2; 9000]).await, Ok(9000));
    assert_clean(&store).await;

    for block in (0..900).step_by(2) {
        fs.punch_hole(file, block * 4096, 4096).await.unwrap();
        fill(&mut fs, file).await;
    }
    assert_clean(&store).await;
    fs.unlink(ROOT, b"f").await.unwrap();
    assert_eq!(fs.space().await, Ok(empty));
    assert_eq!(store.state().blocks.len(), 5, "two superblocks, two headers and the root");
}

#[tokio::test]
async fn every_inode_can_be_used_and_used_again() {
    let (store, mut fs) = fresh(3 * MIB).await;
    for number in 0..fs.space().await.unwrap().free_inodes {
        make(&mut fs, ROOT, &number.to_string(), New::File).await;
    }
    assert_eq!(fs.create(ROOT, b"more", New::File, 0, OWNER).await, Err(Error::Full));
    fs.unlink(ROOT, b"7").await.unwrap();
    make(&mut fs, ROOT, "more", New::File).await;
    assert_clean(&store).await;
}

#[tokio::test]
async fn it_grows_with_its_volume_by_any_amount_and_notices_shrinking() {
    let (store, mut fs) = fresh(MIB).await;
    let file = make(&mut fs, ROOT, "f", New::File).await;
    for growth in [512, 4096, 3 * 4096, 8 * 4096, 4096, 4096, MIB, 5 * MIB] {
        store.state().size += growth;
        let space = fs.space().await.unwrap();
        fill(&mut fs, file).await;
        assert_eq!(fs.space().await.unwrap(), Space { free_blocks: 16, available_blocks: 0, ..space });
        assert_clean(&store).await;
    }
    assert!(fs.stat(file).await.unwrap().size > 6 * MIB);
    store.state().size -= 4096;
    assert!(matches!(open(&store).await, Err(Error::Shrunk { .. })));
}
