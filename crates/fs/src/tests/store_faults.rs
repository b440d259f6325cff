//! A store that refuses batches costs no operation that has succeeded, and never the file system's consistency.

use super::*;

#[tokio::test]
async fn no_operation_returns_before_the_store_has_answered() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let file = make_file(&mut fs, ROOT, "f", b"old").await;
    {
        let mut state = store.state();
        (state.slow, state.fail_after) = (true, Some(0));
    }
    assert!(matches!(fs.write(file, 0, b"new").await, Err(Error::Store(_))));
    assert_eq!(contents(&mut fs, file).await, b"old");
}

#[tokio::test]
async fn after_a_batch_fails_the_store_decides_what_happened() {
    for applied in [false, true] {
        let (store, mut fs) = fresh(4 * MIB).await;
        let file = make_file(&mut fs, ROOT, "f", b"old").await;
        {
            let mut state = store.state();
            (state.fail_late, state.fail_after) = (applied, Some(0));
        }
        assert!(matches!(fs.write(file, 0, &[1; 5000]).await, Err(Error::Store(_))));
        store.state().fail_after = None;
        fs.write(file, 4999, b"!").await.unwrap();
        let data = contents(&mut fs, file).await;
        assert_eq!((&data[..3], data[4998]), if applied { (&[1; 3][..], 1) } else { (&b"old"[..], 0) });
        assert_clean(&store).await;
    }
}

#[tokio::test]
async fn a_full_pool_refuses_writes_at_once_and_still_deletes() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let (kept, held) = (make_file(&mut fs, ROOT, "a", &pattern(9000)).await, make(&mut fs, ROOT, "b", New::File).await);
    make(&mut fs, ROOT, "dir", New::Directory).await;
    fs.hold(held);
    store.state().pool_full = true;
    assert_eq!(fs.write(kept, 9000, b"x").await.unwrap_err().errno(), libc::ENOSPC);
    assert_eq!(contents(&mut fs, kept).await, pattern(9000));
    truncate(&mut fs, kept, 8999).await.unwrap();
    fs.punch_hole(kept, 10, 10).await.unwrap();
    fs.unlink(ROOT, b"b").await.unwrap();
    fs.release(held, 1).await.unwrap();
    fs.remove_dir(ROOT, b"dir").await.unwrap();
    fs.unlink(ROOT, b"a").await.unwrap();
    let report = assert_clean(&store).await;
    assert_eq!((report.files, report.orphans, report.used_bytes), (0, 0, 0));
}

#[tokio::test]
async fn an_interrupted_truncation_never_shows_old_data_and_is_finished_later() {
    for extend in [false, true] {
        let (store, mut fs) = fresh(32 * MIB).await;
        let file = make_scattered(&mut fs, "f", 1500).await;
        let one_more = store.batches() + 1;
        store.state().fail_after = Some(one_more);
        assert!(truncate(&mut fs, file, 0).await.unwrap().blocks > 0);
        store.state().fail_after = None;
        if extend {
            truncate(&mut fs, file, 1500 * 8192).await.unwrap();
            assert!(contents(&mut fs, file).await == vec![0; 1500 * 8192]);
        } else {
            fs.catch_up().await.unwrap();
        }
        assert_eq!(assert_clean(&store).await.used_bytes, 0);
    }
}
