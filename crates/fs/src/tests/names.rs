//! Directories.

use std::collections::BTreeSet;

use super::*;

#[tokio::test]
async fn a_name_is_any_255_bytes_but_a_slash_or_a_nul() {
    let (_, mut fs) = fresh(4 * MIB).await;
    let odd: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { b'.' } else { byte }).collect();
    let made = fs.create(ROOT, &odd, New::File, 0, OWNER).await;
    assert_eq!(fs.lookup(ROOT, &odd).await, made);
    assert_eq!(fs.create(ROOT, &[b'a'; 256], New::File, 0, OWNER).await, Err(Error::NameTooLong));
    for name in ["", ".", "..", "a/b", "a\0"] {
        assert!(matches!(fs.create(ROOT, name.as_bytes(), New::File, 0, OWNER).await, Err(Error::Invalid(_))));
    }
}

#[tokio::test]
async fn a_lookup_among_100_000_entries_reads_a_few_blocks() {
    let (store, mut fs) = fresh(1024 * MIB).await;
    for number in 0..100_000 {
        make(&mut fs, ROOT, &format!("file-{number}"), New::File).await;
        store.state().history.clear();
    }
    assert_eq!(assert_clean(&store).await.files, 100_000);

    let mut fs = open(&store).await.unwrap();
    let reads = store.state().reads;
    fs.lookup(ROOT, b"file-54321").await.unwrap();
    assert!(store.state().reads <= reads + 3);

    for entry in fs.read_dir(ROOT, 0, usize::MAX).await.unwrap() {
        fs.unlink(ROOT, &entry.name).await.unwrap();
        store.state().history.clear();
    }
    let report = assert_clean(&store).await;
    assert_eq!((report.files, report.used_bytes), (0, 0));
}

#[tokio::test]
async fn a_listing_shows_each_lasting_entry_once_while_others_come_and_go() {
    let (_, mut fs) = fresh(32 * MIB).await;
    for number in 0..1000 {
        make(&mut fs, ROOT, &format!("stays-{number}"), New::File).await;
        make(&mut fs, ROOT, &format!("goes-{number}"), New::File).await;
    }
    let (mut seen, mut cookie) = (BTreeSet::new(), 0);
    for number in 0.. {
        let Some(entry) = fs.read_dir(ROOT, cookie, 1).await.unwrap().pop() else { break };
        cookie = entry.cookie;
        assert!(seen.insert(entry.name));
        if number < 1000 {
            fs.unlink(ROOT, format!("goes-{number}").as_bytes()).await.unwrap();
            make(&mut fs, ROOT, &format!("comes-{number:0100}"), New::File).await;
            let replaced = format!("stays-{number}");
            make(&mut fs, ROOT, "new", New::File).await;
            fs.rename(ROOT, b"new", ROOT, replaced.as_bytes(), Rename::Replace).await.unwrap();
        }
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with(b"stays")).count(), 1000);
}

#[tokio::test]
async fn refusals_name_their_cause() {
    let (_, mut fs) = fresh(4 * MIB).await;
    let (outer, file) = (make(&mut fs, ROOT, "outer", New::Directory).await, make(&mut fs, ROOT, "f", New::File).await);
    let inner = make(&mut fs, outer, "inner", New::Directory).await;
    assert!(matches!(fs.rename(ROOT, b"outer", inner, b"x", Rename::Replace).await, Err(Error::Invalid(_))));
    assert_eq!(fs.rename(outer, b"inner", ROOT, b"outer", Rename::Replace).await, Err(Error::NotEmpty));
    assert_eq!(fs.rename(ROOT, b"f", outer, b"inner", Rename::Replace).await, Err(Error::IsDirectory));
    assert_eq!(fs.rename(outer, b"inner", ROOT, b"f", Rename::Replace).await, Err(Error::NotDirectory));
    assert_eq!(fs.unlink(ROOT, b"outer").await, Err(Error::IsDirectory));
    assert_eq!(fs.remove_dir(ROOT, b"f").await, Err(Error::NotDirectory));
    assert_eq!(fs.link(inner, ROOT, b"x").await, Err(Error::DirectoryLink));
    assert_eq!(fs.lookup(file, b"x").await, Err(Error::NotDirectory));

    fs.hold(inner);
    fs.remove_dir(outer, b"inner").await.unwrap();
    assert_eq!(fs.create(inner, b"x", New::File, 0, OWNER).await, Err(Error::NotFound));
    assert_eq!(fs.rename(ROOT, b"f", inner, b"x", Rename::Replace).await, Err(Error::NotFound));
}

#[tokio::test]
async fn a_set_group_id_directory_passes_on_its_group() {
    let (_, mut fs) = fresh(4 * MIB).await;
    let dir = fs.create(ROOT, b"d", New::Directory, 0o2775, Owner { uid: 1, gid: 9 }).await.unwrap().ino;
    let file = fs.create(dir, b"f", New::File, 0o644, OWNER).await.unwrap();
    let below = fs.create(dir, b"d", New::Directory, 0o755, OWNER).await.unwrap();
    assert_eq!((file.owner.gid, file.mode, below.owner.gid, below.mode), (9, 0o644, 9, 0o2755));
}

#[tokio::test]
async fn an_unnamed_file_lasts_only_if_it_is_linked() {
    let (store, mut fs) = fresh(4 * MIB).await;
    for name in [Some(b"f"), None] {
        let file = fs.create_unnamed(ROOT, 0o600, OWNER).await.unwrap().ino;
        fs.hold(file);
        fs.write(file, 0, b"data").await.unwrap();
        if let Some(name) = name {
            fs.link(file, ROOT, name).await.unwrap();
        }
    }
    fs.close().await.unwrap();
    let report = assert_clean(&store).await;
    assert_eq!((report.files, report.orphans, report.used_bytes), (1, 0, 4096));
}

#[tokio::test]
async fn a_rename_can_leave_a_whiteout() {
    let (store, mut fs) = fresh(MIB).await;
    let (dir, file) = (make(&mut fs, ROOT, "d", New::Directory).await, make_file(&mut fs, ROOT, "f", b"moved").await);
    for (from, to) in [((ROOT, &b"f"[..]), (dir, &b"g"[..])), ((dir, b"g"), (ROOT, b"f")), ((ROOT, b"d"), (ROOT, b"e"))]
    {
        let batches = store.batches();
        fs.rename_leaving(from, to, Rename::Replace, Some(OWNER)).await.unwrap();
        let left = fs.lookup(from.0, from.1).await.unwrap();
        assert_eq!((left.kind, left.device, left.mode, left.owner), (Kind::CharDevice, 0, 0, OWNER));
        for (_, crashed) in store.crashes(batches) {
            assert_clean(&crashed).await;
        }
    }
    assert_eq!(fs.lookup(ROOT, b"f").await.unwrap().ino, file);
}

#[tokio::test]
async fn an_inode_that_is_used_again_has_another_generation() {
    let (store, mut fs) = fresh(MIB).await;
    let mut seen = std::collections::BTreeSet::new();
    for new in [New::File, New::Directory, New::CharDevice(7)].into_iter().cycle().take(900) {
        let made = fs.create(ROOT, b"x", new, 0o600, OWNER).await.unwrap();
        assert!(seen.insert((made.ino, made.generation)));
        assert_eq!(open(&store.snapshot()).await.unwrap().stat_handle(made.ino).await, Ok(made));
        if new == New::Directory { fs.remove_dir(ROOT, b"x").await } else { fs.unlink(ROOT, b"x").await }.unwrap();
        assert_eq!(fs.stat_handle(made.ino).await, Err(Error::Stale));
    }
    assert!(seen.iter().filter(|(ino, _)| *ino == Ino(2)).count() > 1);
    assert_eq!(fs.stat_handle(Ino(u64::MAX)).await, Err(Error::Stale));
}
