//! A crash after any batch leaves a clean file system that holds a prefix of the operations.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::model::Model;
use super::*;

#[tokio::test]
async fn every_crash_leaves_the_state_after_some_operation() {
    for seed in 0..6 {
        let (mut rng, (store, mut fs)) = (ChaCha8Rng::seed_from_u64(seed), fresh(8 * MIB).await);
        store.state().slow = seed % 2 == 0;
        let mut model = Model::of(&mut fs).await;
        let mut states = vec![(store.batches(), model.clone())];
        for _ in 0..150 {
            model.step(&mut fs, &mut rng).await;
            states.push((store.batches(), model.clone()));
        }
        for (batches, crashed) in store.crashes(0) {
            assert_clean(&crashed).await;
            let (_, expected) = states.iter().find(|(reached, _)| *reached >= batches).unwrap();
            assert!(Model::of(&mut open(&crashed).await.unwrap()).await == *expected, "seed {seed}, batch {batches}");
            assert_eq!(assert_clean(&crashed).await.orphans, 0);
        }
    }
}

#[tokio::test]
async fn long_runs_agree_with_the_model() {
    for seed in 100..103 {
        let (mut rng, (store, mut fs)) = (ChaCha8Rng::seed_from_u64(seed), fresh(32 * MIB).await);
        let mut model = Model::of(&mut fs).await;
        for _ in 0..5 {
            for _ in 0..300 {
                model.step(&mut fs, &mut rng).await;
            }
            assert_clean(&store).await;
            fs = open(&store).await.unwrap();
            assert!(Model::of(&mut fs).await == model, "seed {seed}");
        }
    }
}

#[tokio::test]
async fn a_file_that_was_open_and_unlinked_is_reclaimed() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let (empty, stored) = (fs.space().await.unwrap(), store.state().blocks.len());
    let file = make_file(&mut fs, ROOT, "f", &pattern(100_000)).await;
    fs.hold(file);
    fs.unlink(ROOT, b"f").await.unwrap();
    fs.write(file, 100_000, b"more").await.unwrap();
    assert_eq!(contents(&mut fs, file).await, [&pattern(100_000)[..], b"more"].concat());
    assert_eq!(assert_clean(&store).await.orphans, 1);

    let crashed = store.copy();
    assert_eq!(open(&crashed).await.unwrap().space().await, Ok(empty));
    assert_eq!(crashed.state().blocks.len(), stored);
    fs.release(file, 1).await.unwrap();
    assert_eq!(fs.space().await, Ok(empty));
}

#[tokio::test]
async fn a_truncation_of_many_batches_is_atomic() {
    let (store, mut fs) = fresh(32 * MIB).await;
    let file = make_scattered(&mut fs, "f", 2500).await;
    let before = store.batches();
    assert_eq!(truncate(&mut fs, file, 100).await.unwrap().blocks, 1);
    assert!(store.batches() >= before + 3);

    for (_, crashed) in store.crashes(before) {
        assert_clean(&crashed).await;
        assert_eq!(contents(&mut open(&crashed.snapshot()).await.unwrap(), file).await, [7; 100]);
        assert_eq!(open(&crashed).await.unwrap().stat(file).await.unwrap().blocks, 1);
        assert_eq!(assert_clean(&crashed).await.used_bytes, 4096);
    }
}

#[tokio::test]
async fn a_deletion_of_many_batches_is_finished_after_a_crash() {
    let (store, mut fs) = fresh(32 * MIB).await;
    let file = make_scattered(&mut fs, "f", 2500).await;
    for name in 1..100 {
        fs.set_attribute(file, &[name], &pattern(9000), Expect::Any).await.unwrap();
    }
    let before = store.batches();
    fs.unlink(ROOT, b"f").await.unwrap();
    assert!(store.batches() >= before + 4);

    for (_, crashed) in store.crashes(before) {
        assert_clean(&crashed).await;
        open(&crashed).await.unwrap();
        let report = assert_clean(&crashed).await;
        assert_eq!((report.files, report.orphans, report.used_bytes), (0, 0, 0));
    }
}
