//! A client that works on files, against a model.

mod acl;
mod driver;
mod trail;
mod tree;

use std::cell::RefCell;
use std::rc::Rc;

use acl::Acl;
use holdfast_cluster::Volume;
use holdfast_fs::{Depth, Error, FileSystem, Kind, Owner, Time};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
pub use trail::Trail;
use tree::{Op, Tree};

use super::Shelf;
use super::attachment::Attachment;
use crate::checker::BLOCK;
use crate::pattern;
use crate::run::{Excuse, Promise};
use crate::scenario::Counter;

const MAX_FILE_BYTES: usize = 48 << 10;
const MAX_WRITE_BYTES: usize = 20 << 10;

pub async fn format(volume: &Volume, seed: u64) -> Result<(), String> {
    holdfast_fs::format(volume, Owner::default(), Time::default(), seed).await.map_err(|error| error.to_string())
}

/// Checks the structure and the contents of a file system that nobody is using.
pub async fn verify(image: &Attachment) {
    if let Some(trail) = &image.trail {
        let excused = image.scene.ledger.borrow().excuse();
        let checking = holdfast_fs::check(image.volume.clone(), &[], Depth::Data);
        let Some(report) = attempt(image, "checking the file system", checking).await else { return };
        if !report.is_clean() && !may_be_unreadable(image, excused) {
            image
                .scene
                .fail(Promise::RightBytes, format!("the file system on `{}` is not clean: {report:?}", image.name));
        }
        image.scene.count(Counter::FileChecks, 1);
        open(image, trail).await;
    }
}

pub async fn serve(shelf: Rc<Shelf>, image: Rc<Attachment>, mut rng: ChaCha8Rng) {
    let Some(trail) = &image.trail else { return };
    let mut mounted = None;
    while shelf.pace(&mut rng).await {
        mounted = match mounted {
            Some((mut fs, tree)) => work(&image, trail, &mut fs, tree, &mut rng).await.map(|tree| (fs, tree)),
            None => open(&image, trail).await,
        };
    }
    if let Some((fs, _)) = mounted
        && attempt(&image, "closing the file system", fs.close()).await.is_some()
    {
        trail.borrow_mut().synced();
    }
}

/// Opens the file system, and finds out which of the allowed states it is in.
async fn open(image: &Attachment, trail: &RefCell<Trail>) -> Option<(FileSystem, Rc<Tree>)> {
    let opening = FileSystem::open(image.volume.clone(), Time::default);
    let mut fs = attempt(image, "opening the file system", opening).await?;
    let found = attempt(image, "reading the file system", driver::read_tree(&mut fs)).await?;
    let state = trail.borrow_mut().observe(&found);
    let complain =
        |why| image.scene.fail(Promise::RightBytes, format!("the file system on `{}` is wrong: {why}", image.name));
    let state = state.map_err(complain).ok()?;
    let blocks: u64 = state.nodes.values().map(|node| (node.content.len() as u64).div_ceil(BLOCK)).sum();
    image.scene.other_blocks_verified.update(|verified| verified + blocks);
    Some((fs, state))
}

/// Does one operation. Yields the state after it, unless an error has left that in doubt.
async fn work(
    image: &Attachment,
    trail: &RefCell<Trail>,
    fs: &mut FileSystem,
    tree: Rc<Tree>,
    rng: &mut ChaCha8Rng,
) -> Option<Rc<Tree>> {
    let scene = &image.scene;
    scene.count(Counter::FileOperations, 1);
    if rng.random_ratio(1, 8) {
        attempt(image, "a sync", fs.sync()).await?;
        trail.borrow_mut().synced();
        return Some(tree);
    }
    if let Some(path) = pick(&tree, rng, |_| true).filter(|_| rng.random_ratio(1, 6)) {
        if Some(&attempt(image, "reading a file", driver::read_node(fs, &path)).await?.1) != tree.node(&path) {
            scene.fail(Promise::RightBytes, format!("`{path}` on `{}` is not as it was written", image.name));
        }
        return Some(tree);
    }
    let op = draw(&tree, scene.next_write(), rng);
    let next = tree.after(&op).map(Rc::new);
    trail.borrow_mut().attempt(next.clone().unwrap_or(tree.clone()));
    let performing = async {
        match driver::perform(fs, &op).await {
            Err(error @ (Error::Store(_) | Error::Damaged(_))) => Err(error),
            answer => Ok(answer),
        }
    };
    let answer = attempt(image, "a file operation", performing).await?;
    trail.borrow_mut().returned(answer.is_ok());
    match (answer, next) {
        (Ok(()), Some(next)) => Some(next),
        (Err(Error::Full), _) | (Err(_), None) => Some(tree),
        (answer, _) => {
            let op: String = format!("{op:?}").chars().take(100).collect();
            scene.abandon(Promise::RightBytes, format!("{op} gave {answer:?}, and the model disagrees")).await
        }
    }
}

/// Yields nothing after an error, which has been judged.
async fn attempt<T>(image: &Attachment, what: &str, work: impl Future<Output = holdfast_fs::Result<T>>) -> Option<T> {
    let scene = &image.scene;
    let excused = scene.ledger.borrow().excuse();
    match scene.within(10 * scene.patience, what, work).await {
        Ok(value) => return Some(value),
        Err(Error::Store(error)) => scene.judge(what, &error, excused).await,
        Err(Error::Damaged(_)) if may_be_unreadable(image, excused) => scene.count(Counter::FailedRequests, 1),
        Err(error) => scene.fail(Promise::RightBytes, format!("{what} on `{}` failed: {error}", image.name)),
    }
    None
}

/// The file system reports a block that reads as lost as damage. `excused` is what the faults excused at the start.
fn may_be_unreadable(image: &Attachment, excused: Excuse) -> bool {
    excused.max(image.scene.ledger.borrow().excuse()) == Excuse::Unreadable
}

fn pick(tree: &Tree, rng: &mut ChaCha8Rng, kind: impl Fn(Kind) -> bool) -> Option<String> {
    let paths: Vec<_> = tree.names.keys().filter(|path| tree.node(path).is_some_and(|node| kind(node.kind))).collect();
    paths.choose(rng).map(|&path| path.clone())
}

/// An operation that is usually possible. Names are few, so that they collide.
fn draw(tree: &Tree, write: u32, rng: &mut ChaCha8Rng) -> Op {
    let directory = pick(tree, rng, |kind| kind == Kind::Directory).filter(|_| rng.random()).unwrap_or_default();
    let fresh = format!("{directory}/{}", "n".repeat([1, 2, 3, 9, 60, 255][rng.random_range(0..6)]));
    let (Some(any), Some(path)) = (pick(tree, rng, |_| true), pick(tree, rng, |kind| kind == Kind::File)) else {
        return Op::Create { path: fresh, kind: Kind::File };
    };
    let (offset, length) = (rng.random_range(0..MAX_FILE_BYTES), rng.random_range(1..=MAX_WRITE_BYTES));
    let offset = if rng.random() { 0 } else { offset };
    match rng.random_range(0..22) {
        0..3 => Op::Create { path: fresh, kind: Kind::File },
        3 => Op::Create { path: fresh, kind: Kind::Directory },
        4 => Op::Create { path: fresh, kind: if rng.random() { Kind::Symlink } else { Kind::Directory } },
        5 => Op::Link { from: any, to: fresh },
        6..8 => Op::Rename { from: any, to: fresh, whiteout: rng.random_ratio(1, 4) },
        8..11 => Op::Remove { path: any, held: rng.random_ratio(1, 4) },
        11 => Op::Truncate { path, size: offset },
        12 => Op::Punch { path, offset, length },
        13 => Op::Chmod { path, mode: rng.random_range(0..=0o777) },
        14 => Op::SetAttribute { path, value: pattern::bytes(write, 0, length as u64 / 16).into() },
        15..17 => {
            let acl = Acl { mode: rng.random_range(0..=0o777), shared: rng.random_range(0..=7) };
            Op::SetAcl { path: if directory.is_empty() { path } else { directory }, acl }
        }
        _ => Op::Write { path, offset, data: pattern::bytes(write, offset as u64, length as u64) },
    }
}
