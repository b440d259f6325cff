//! Stored bytes may be anything: no panic, no endless loop, no huge allocation.
//!
//! Each run corrupts a few fields and then repairs the checksums, so that the parsers see them. Set
//! `HOLDFAST_FUZZ_RUNS` for a longer search.

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::model::Model;
use super::*;
use crate::layout::{BlockNo, is_sealed, seal};

#[tokio::test]
async fn corrupt_metadata_gives_errors_and_nothing_worse() {
    let runs = std::env::var("HOLDFAST_FUZZ_RUNS").map_or(1000, |runs| runs.parse().unwrap());
    let store = populated().await;
    let seed_at = |at: u64| if at < 2 { 0 } else { SEED };
    let blocks = store.state().blocks.clone();
    let sealed = blocks.iter().filter(|&(&at, block)| is_sealed(block, BlockNo(at), seed_at(at)));
    let metadata: Vec<u64> = sealed.map(|(&at, _)| at).collect();

    let mut noticed = 0;
    for run in 0..runs {
        let (mut rng, damaged) = (ChaCha8Rng::seed_from_u64(run), store.copy());
        for _ in 0..rng.random_range(1..4) {
            // The superblock, the first header and the first inodes get more than their share.
            let at = *if rng.random_ratio(1, 3) { &metadata[..5] } else { &metadata[..] }.choose(&mut rng).unwrap();
            let mut block = damaged.state().blocks[&at].to_vec();
            corrupt(&mut block, &blocks[metadata.choose(&mut rng).unwrap()], &mut rng);
            seal(&mut block, BlockNo(at), seed_at(at));
            damaged.state().blocks.insert(at, block.into());
        }
        let clean = check(damaged.clone(), &[], Depth::Data).await.is_ok_and(|report| report.is_clean());
        noticed += u64::from(!clean);
        let errors = exercise(&damaged, &mut rng).await;
        if clean {
            assert!(!errors.iter().any(Error::is_damage), "run {run}: the check missed {errors:?}");
            assert_clean(&damaged).await;
        }
    }
    assert!(noticed > runs / 3, "only {noticed} runs reached anything that matters");
}

async fn populated() -> Memory {
    let (mut rng, (store, mut fs)) = (ChaCha8Rng::seed_from_u64(0), fresh(4 * MIB).await);
    make_scattered(&mut fs, "scattered", 250).await;
    let mut model = Model::of(&mut fs).await;
    for _ in 0..60 {
        model.step(&mut fs, &mut rng).await;
    }
    let orphan = make_file(&mut fs, ROOT, "orphan", &pattern(9000)).await;
    fs.hold(orphan);
    fs.unlink(ROOT, b"orphan").await.unwrap();
    store
}

/// Changes the block near one of its bytes that is not zero, since those are where its fields are.
fn corrupt(block: &mut [u8], other: &[u8], rng: &mut impl Rng) {
    let reach = *[100, 4088].choose(rng).unwrap();
    let live: Vec<usize> = (0..reach).filter(|&at| block[at] != 0).collect();
    let at = (live.choose(rng).unwrap_or(&0) + rng.random_range(0..3)).saturating_sub(1).min(4080);
    let width = *[1, 2, 4, 8].choose(rng).unwrap();
    match rng.random_range(0..7) {
        0 => block[at] ^= 1 << rng.random_range(0..8),
        1 => block[at] = block[at].wrapping_add_signed(rng.random_range(-3..=3)),
        2 => block[at..at + width].fill(0),
        3 => block[at..at + width].fill(0xff),
        4 => rng.fill_bytes(&mut block[at..at + width]),
        5 => block[at..at + width].copy_from_slice(&rng.random_range(0..1100u64).to_le_bytes()[..width]),
        _ => block[at..].copy_from_slice(&other[at..]),
    }
}

/// Tries every operation on everything that can be reached. Yields the errors.
async fn exercise(store: &Memory, rng: &mut impl Rng) -> Vec<Error> {
    let mut fs = match open(store).await {
        Ok(fs) => fs,
        Err(error) => return vec![error],
    };
    let (mut errors, mut dirs, mut found) = (Vec::new(), vec![ROOT], Vec::new());
    while let Some(dir) = dirs.pop().filter(|_| found.len() < 200) {
        let entries = fs.read_dir(dir, 0, 100).await.map_err(|error| errors.push(error)).unwrap_or_default();
        dirs.extend(entries.iter().filter(|entry| entry.kind == Kind::Directory).map(|entry| entry.ino));
        found.extend(entries.into_iter().map(|entry| (dir, entry)));
    }
    for (dir, Entry { name, ino, .. }) in &found {
        let (ino, offset) = (*ino, rng.random_range(0..300_000));
        errors.extend(fs.lookup(*dir, name).await.err());
        errors.extend(fs.read(ino, offset, 50_000).await.err());
        errors.extend(fs.seek(ino, offset, rng.random()).await.err());
        errors.extend(fs.read_link(ino).await.err());
        for attribute in fs.attributes(ino).await.unwrap_or_default() {
            errors.extend(fs.attribute(ino, &attribute).await.err());
        }
        let (other_dir, other) = found.choose(rng).unwrap();
        let how = *[Rename::NoReplace, Rename::Exchange].choose(rng).unwrap();
        errors.extend(match rng.random_range(0..9) {
            0 => fs.write(ino, offset, &[5; 9000]).await.err(),
            1 => truncate(&mut fs, ino, offset).await.err(),
            2 => fs.punch_hole(ino, offset, 20_000).await.err(),
            3 => fs.allocate(ino, offset, 20_000, false).await.err(),
            4 => fs.set_attribute(ino, b"a", &[5; 3000], Expect::Any).await.err(),
            5 => fs.link(ino, *other_dir, b"link").await.err(),
            6 => fs.create(ino, &[b'n'; 200], New::Directory, 0, OWNER).await.err(),
            7 => fs.rename(*dir, name, other.ino, b"moved", Rename::NoReplace).await.err(),
            _ => fs.rename(*dir, name, *other_dir, &other.name, how).await.err(),
        });
    }
    for (dir, entry) in found.iter().rev() {
        errors.extend(fs.unlink(*dir, &entry.name).await.err());
        errors.extend(fs.remove_dir(*dir, &entry.name).await.err());
    }
    errors.extend(fs.space().await.err());
    errors.extend(fs.close().await.err());
    errors
}
