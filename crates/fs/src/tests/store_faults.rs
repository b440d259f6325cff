//! A store that refuses batches costs no operation that has succeeded, and never the file system's consistency.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::model::Model;
use super::*;

#[tokio::test]
async fn accepted_changes_are_readable_while_refused_and_stored_afterwards() {
    for seed in 0..20 {
        let (mut rng, (store, mut fs)) = (ChaCha8Rng::seed_from_u64(seed), fresh(8 * MIB).await);
        let file = make_file(&mut fs, ROOT, "f", &pattern(50_000)).await;
        let fail_after = Some(store.batches() + seed as usize % 3);
        {
            let mut state = store.state();
            (state.slow, state.fail_late, state.fail_after) = (true, seed % 2 == 0, fail_after);
        }
        // The answers are slow, so all three are accepted before the refusal is known.
        let other = make(&mut fs, ROOT, "g", New::File).await;
        fs.write(file, 5000, &[9; 20_000]).await.unwrap();
        fs.punch_hole(file, 8192, 8192).await.unwrap();
        assert!(matches!(fs.sync().await, Err(Error::Store(_))));
        assert!(matches!(fs.write(other, 0, b"refused").await, Err(Error::Store(_))));
        assert_clean(&store).await;

        let mut expected = pattern(50_000);
        expected[5000..25_000].fill(9);
        expected[8192..16_384].fill(0);
        assert!(contents(&mut fs, file).await == expected);
        assert_eq!(fs.lookup(ROOT, b"g").await.unwrap().size, 0);
        let mut model = Model::of(&mut fs).await;

        store.state().fail_after = None;
        fs.catch_up().await.unwrap();
        assert!(Model::of(&mut open(&store.snapshot()).await.unwrap()).await == model);
        for _ in 0..30 {
            model.step(&mut fs, &mut rng).await;
        }
        fs.sync().await.unwrap();
        let flushed = store.state().flushed;
        assert_eq!(flushed, store.batches());
        assert!(Model::of(&mut open(&store.snapshot()).await.unwrap()).await == model);
        assert_clean(&store).await;
    }
}

#[tokio::test]
async fn a_sync_sends_refused_batches_again_and_flushes_after_them() {
    let (store, mut fs) = fresh(4 * MIB).await;
    store.state().fail_after = Some(0);
    make(&mut fs, ROOT, "f", New::File).await;
    store.state().fail_after = None;
    fs.sync().await.unwrap();
    let flushed = store.state().flushed;
    assert_eq!((flushed, assert_clean(&store).await.files), (store.batches(), 1));
}

#[tokio::test]
async fn after_an_awaited_batch_fails_the_store_decides_what_happened() {
    for applied in [false, true] {
        let (store, mut fs) = fresh(4 * MIB).await;
        let file = make_file(&mut fs, ROOT, "f", b"old").await;
        {
            let mut state = store.state();
            (state.tight, state.fail_late, state.fail_after) = (true, applied, Some(0));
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
        store.state().tight = true;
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
