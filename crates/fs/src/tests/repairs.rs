//! A repair leaves a clean file system, keeps what can be read, and never has an old name give wrong bytes.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::layout::{BlockNo, is_sealed};

/// What each name of a file or link leads to, or `None` if that cannot be read.
type Tree = BTreeMap<String, (Ino, Option<Vec<u8>>)>;

async fn read_tree(store: &Memory) -> Tree {
    let (mut tree, mut dirs) = (Tree::new(), vec![(String::new(), ROOT)]);
    let Ok(mut fs) = open(&store.snapshot()).await else { return tree };
    while let Some((path, dir)) = dirs.pop() {
        for Entry { name, ino, kind, .. } in fs.read_dir(dir, 0, usize::MAX).await.unwrap_or_default() {
            let path = format!("{path}/{}", String::from_utf8(name).unwrap());
            match kind {
                Kind::Directory => dirs.push((path, ino)),
                Kind::Symlink => drop(tree.insert(path, (ino, fs.read_link(ino).await.ok()))),
                _ => drop(tree.insert(path, (ino, fs.read(ino, 0, usize::MAX).await.ok()))),
            }
        }
    }
    tree
}

async fn populated() -> Memory {
    let ((store, mut fs), mut dirs) = (fresh(8 * MIB).await, vec![ROOT]);
    for number in 0..150 {
        let (dir, name) = (dirs[number * 7 % dirs.len()], format!("{number:0100}"));
        match number % 25 {
            0 => dirs.push(make(&mut fs, dir, &name, New::Directory).await),
            1 => drop(make(&mut fs, dir, &name, New::Symlink(&pattern(4000))).await),
            _ => {
                let file = make_file(&mut fs, dir, &name, &pattern(100 * number)).await;
                if number % 10 == 2 {
                    fs.link(file, ROOT, format!("link-{number}").as_bytes()).await.unwrap();
                    fs.set_attribute(file, b"user.long", &pattern(9000), Expect::Any).await.unwrap();
                }
            }
        }
    }
    make_scattered(&mut fs, "scattered", 450).await;
    let unnamed = fs.create_unnamed(ROOT, 0o600, OWNER).await.unwrap().ino;
    fs.hold(unnamed);
    fs.write(unnamed, 0, b"deleted").await.unwrap();
    store
}

/// `damaged` is the store before the repair.
async fn assert_repaired(store: &Memory, whole: &Tree, damaged: &Memory, what: &str) {
    let report = check(store.snapshot(), &[], Depth::Data).await.unwrap();
    assert!(report.is_clean(), "{what}: {report}");
    let (tree, mut before) = (read_tree(store).await, open(&damaged.snapshot()).await.ok());
    for (path, found) in tree.iter().filter(|(path, _)| !path.starts_with("/lost+found/")) {
        assert!(whole.get(path) == Some(found), "{what}: {path} is wrong");
    }
    for (path, (ino, contents)) in whole {
        let Some(fs) = &mut before else { break };
        let is_intact = fs.read(*ino, 0, usize::MAX).await.ok() == *contents;
        assert!(!is_intact || tree.values().any(|it| it.0 == *ino && it.1 == *contents), "{what}: {path} is gone");
    }
    drop(open(store).await.unwrap());
    assert_eq!(assert_clean(store).await.orphans, 0, "{what}");
}

fn metadata_blocks(store: &Memory) -> Vec<u64> {
    let is_metadata = |(at, block): &(&u64, &bytes::Bytes)| **at == 0 || is_sealed(block, BlockNo(**at), SEED);
    store.state().blocks.iter().filter(is_metadata).map(|(&at, _)| at).collect()
}

#[tokio::test]
async fn any_one_lost_block_of_metadata_is_repaired() {
    let store = populated().await;
    let whole = read_tree(&store).await;
    for block in metadata_blocks(&store) {
        let damaged = store.copy();
        damaged.state().lost.insert(block);
        let repaired = damaged.copy();
        let log = repair(repaired.clone(), OWNER, Time::default()).await.unwrap();
        assert!(!log.is_empty() && repaired.state().lost.is_empty(), "block {block}");
        assert_repaired(&repaired, &whole, &damaged, &format!("block {block}")).await;
    }
}

/// `HOLDFAST_FUZZ_ROUNDS` makes it longer.
#[tokio::test]
async fn a_repair_of_several_blocks_can_be_cut_after_any_batch() {
    let (store, mut cuts) = (populated().await, 0);
    let (whole, blocks) = (read_tree(&store).await, metadata_blocks(&store));
    for seed in 0..std::env::var("HOLDFAST_FUZZ_ROUNDS").map_or(12, |rounds| rounds.parse().unwrap()) {
        let (damaged, mut rng) = (store.copy(), ChaCha8Rng::seed_from_u64(seed));
        for _ in 0..rng.random_range(2..20) {
            let (block, mut state) = (blocks[rng.random_range(0..blocks.len())], damaged.state());
            match rng.random_range(0..3) {
                0 => drop(state.blocks.remove(&block)),
                1 => drop(state.blocks.insert(block, pattern(4096).into())),
                _ => drop(state.lost.insert(block)),
            }
        }
        for batches in 1.. {
            let cut = damaged.copy();
            cut.state().fail_after = Some(batches);
            let is_finished = repair(cut.clone(), OWNER, Time::default()).await.is_ok();
            cut.state().fail_after = None;
            if !is_finished {
                assert!(matches!(open(&cut).await, Err(Error::Damaged(_))), "seed {seed}");
                repair(cut.clone(), OWNER, Time::default()).await.unwrap();
                cuts += 1;
            }
            assert_repaired(&cut, &whole, &damaged, &format!("seed {seed}, cut after {batches}")).await;
            if is_finished {
                break;
            }
        }
    }
    assert!(cuts > 20);
}

/// Fills a directory with empty files until no inode is left, and loses a leaf of it.
async fn full_of_inodes_and_damaged() -> Memory {
    let (store, mut fs) = fresh(2 * MIB).await;
    let dir = make(&mut fs, ROOT, "dir", New::Directory).await;
    for number in 0.. {
        if fs.create(dir, format!("{number:030}").as_bytes(), New::File, 0o644, OWNER).await == Err(Error::Full) {
            break;
        }
    }
    let last = metadata_blocks(&store).into_iter().max().unwrap();
    store.state().lost.insert(last);
    store
}

#[tokio::test]
async fn a_repair_with_no_free_inode_changes_nothing_and_works_after_growth() {
    let store = full_of_inodes_and_damaged().await;
    assert_eq!(repair(store.clone(), OWNER, Time::default()).await, Err(Error::Full));
    drop(open(&store).await.unwrap());
    store.state().size = 16 * MIB;
    repair(store.clone(), OWNER, Time::default()).await.unwrap();
    assert_clean(&store).await;
}
