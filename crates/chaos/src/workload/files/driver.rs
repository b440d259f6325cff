//! The model's operations and views, on the real file system.

use std::rc::Rc;

use holdfast_fs::{Error, Expect, FileSystem, Ino, Kind, New, Owner, Rename, Result, SetStat};

use super::acl::{ACCESS, Acl, DEFAULT};
use super::tree::{LINK_TARGET, NEW_MODE, Node, Op, Tree, split};

const ATTRIBUTE: &[u8] = b"user.chaos";
/// Far more than the workload makes: a bound for the walk of a tree that has a cycle.
const MAX_NAMES: usize = 10_000;
const MAX_FILE_BYTES: u64 = 1 << 24;

async fn find(fs: &mut FileSystem, path: &str) -> Result<Ino> {
    let mut ino = Ino::ROOT;
    for name in path.split('/').skip(1) {
        ino = fs.lookup(ino, name.as_bytes()).await?.ino;
    }
    Ok(ino)
}

async fn place<'a>(fs: &mut FileSystem, path: &'a str) -> Result<(Ino, &'a [u8])> {
    let (directory, name) = split(path);
    Ok((find(fs, directory).await?, name.as_bytes()))
}

pub async fn perform(fs: &mut FileSystem, op: &Op) -> Result<()> {
    match op {
        Op::Create { path, kind } => {
            let new = match kind {
                Kind::Directory => New::Directory,
                Kind::Symlink => New::Symlink(LINK_TARGET),
                _ => New::File,
            };
            let (directory, name) = place(fs, path).await?;
            fs.create(directory, name, new, NEW_MODE, Owner::default()).await.map(drop)
        }
        Op::Link { from, to } => {
            let (ino, (directory, name)) = (find(fs, from).await?, place(fs, to).await?);
            fs.link(ino, directory, name).await.map(drop)
        }
        Op::Rename { from, to, whiteout } => {
            let (from, to) = (place(fs, from).await?, place(fs, to).await?);
            fs.rename_leaving(from, to, Rename::Replace, whiteout.then(Owner::default)).await
        }
        Op::Remove { path, held } => {
            let (directory, name) = place(fs, path).await?;
            let stat = fs.lookup(directory, name).await?;
            if *held {
                fs.hold(stat.ino);
            }
            match stat.kind {
                Kind::Directory => fs.remove_dir(directory, name).await,
                _ => fs.unlink(directory, name).await,
            }
        }
        Op::Write { path, offset, data } => {
            let ino = find(fs, path).await?;
            fs.write(ino, *offset as u64, data).await.map(drop)
        }
        Op::Truncate { path, size } => set(fs, path, SetStat { size: Some(*size as u64), ..SetStat::default() }).await,
        Op::Chmod { path, mode } => set(fs, path, SetStat { mode: Some(*mode), ..SetStat::default() }).await,
        Op::Punch { path, offset, length } => {
            let ino = find(fs, path).await?;
            fs.punch_hole(ino, *offset as u64, *length as u64).await
        }
        Op::SetAttribute { path, value } => {
            let ino = find(fs, path).await?;
            fs.set_attribute(ino, ATTRIBUTE, value, Expect::Any).await
        }
        Op::SetAcl { path, acl } => {
            let ino = find(fs, path).await?;
            match fs.stat(ino).await?.kind {
                Kind::Directory => fs.set_attribute(ino, DEFAULT, &acl.encode(), Expect::Any).await,
                _ => fs.set_access_acl(ino, &acl.encode(), true).await,
            }
        }
    }
}

async fn set(fs: &mut FileSystem, path: &str, changes: SetStat) -> Result<()> {
    let ino = find(fs, path).await?;
    fs.set_stat(ino, changes).await.map(drop)
}

pub async fn read_node(fs: &mut FileSystem, path: &str) -> Result<(Ino, Node)> {
    let ino = find(fs, path).await?;
    let stat = fs.stat(ino).await?;
    let content = match stat.kind {
        Kind::File => fs.read(ino, 0, stat.size.min(MAX_FILE_BYTES) as usize).await?,
        Kind::Symlink => fs.read_link(ino).await?,
        _ => Vec::new(),
    };
    let attribute = attribute(fs, ino, ATTRIBUTE).await?;
    let (access_acl, default_acl) = (acl(fs, ino, ACCESS).await?, acl(fs, ino, DEFAULT).await?);
    Ok((ino, Node { kind: stat.kind, mode: stat.mode, content, attribute, access_acl, default_acl }))
}

async fn attribute(fs: &mut FileSystem, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    match fs.attribute(ino, name).await {
        Err(Error::NoAttribute) => Ok(None),
        value => value.map(Some),
    }
}

async fn acl(fs: &mut FileSystem, ino: Ino, name: &[u8]) -> Result<Option<Acl>> {
    let decode = |bytes: Vec<u8>| Acl::decode(&bytes).ok_or(Error::Invalid("an access control list was never set"));
    attribute(fs, ino, name).await?.map(decode).transpose()
}

pub async fn read_tree(fs: &mut FileSystem) -> Result<Tree> {
    let mut tree = Tree::default();
    let mut directories = vec![(String::new(), Ino::ROOT)];
    while let Some((directory, ino)) = directories.pop().filter(|_| tree.names.len() < MAX_NAMES) {
        for entry in fs.read_dir(ino, 0, MAX_NAMES).await? {
            let path = format!("{directory}/{}", String::from_utf8_lossy(&entry.name));
            let (ino, node) = read_node(fs, &path).await?;
            directories.extend((node.kind == Kind::Directory).then(|| (path.clone(), ino)));
            tree.names.insert(path, ino.0);
            tree.nodes.insert(ino.0, Rc::new(node));
        }
    }
    Ok(tree)
}
