//! Random operations, applied to the file system and to a plain model of it.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::*;

type Path = Vec<Vec<u8>>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Object {
    kind: Kind,
    data: Vec<u8>,
    attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Every path with what it leads to. The model takes its inode numbers from the file system.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Model {
    paths: BTreeMap<Path, Ino>,
    objects: BTreeMap<Ino, Object>,
}

impl Model {
    /// Reads a whole file system.
    pub async fn of(fs: &mut FileSystem) -> Self {
        let mut model = Self { paths: BTreeMap::new(), objects: BTreeMap::new() };
        let mut to_visit = vec![(Path::new(), ROOT)];
        while let Some((path, ino)) = to_visit.pop() {
            let kind = fs.stat(ino).await.unwrap().kind;
            let mut object = Object { kind, data: Vec::new(), attributes: BTreeMap::new() };
            match kind {
                Kind::Directory => {
                    let entries = fs.read_dir(ino, 0, usize::MAX).await.unwrap();
                    to_visit.extend(entries.iter().map(|entry| (join(&path, &entry.name), entry.ino)));
                }
                Kind::Symlink => object.data = fs.read_link(ino).await.unwrap(),
                _ => object.data = contents(fs, ino).await,
            }
            for name in fs.attributes(ino).await.unwrap() {
                object.attributes.insert(name.clone(), fs.attribute(ino, &name).await.unwrap());
            }
            model.paths.insert(path, ino);
            model.objects.insert(ino, object);
        }
        model
    }

    /// Runs one operation on both, and asserts that it succeeds exactly when it should.
    pub async fn step(&mut self, fs: &mut FileSystem, rng: &mut impl Rng) {
        match (rng.random_range(0..10), self.pick(rng, Some(Kind::File))) {
            (0..4, Some((_, file))) => self.change_data(fs, rng, file).await,
            (4, _) => self.change_attribute(fs, rng).await,
            (5, _) => self.rename(fs, rng).await,
            (6, _) => self.remove(fs, rng).await,
            _ => self.add(fs, rng).await,
        }
        self.objects.retain(|ino, _| self.paths.values().any(|other| other == ino));
    }

    fn pick(&self, rng: &mut impl Rng, kind: Option<Kind>) -> Option<(Path, Ino)> {
        let fitting = self.paths.iter().filter(|(_, ino)| kind.is_none_or(|kind| self.objects[ino].kind == kind));
        fitting.collect::<Vec<_>>().choose(rng).map(|&(path, &ino)| (path.clone(), ino))
    }

    /// A directory, and a name that may or may not be in it.
    fn place(&self, rng: &mut impl Rng) -> (Ino, Vec<u8>, Path) {
        let (path, dir) = self.pick(rng, Some(Kind::Directory)).unwrap();
        let name = vec![rng.random_range(0xf0..0xf4); *[1, 60, 255].choose(rng).unwrap()];
        (dir, name.clone(), join(&path, &name))
    }

    /// The same, but mostly a name that is taken.
    fn taken_place(&self, rng: &mut impl Rng) -> (Ino, Vec<u8>, Path) {
        let (path, _) = self.pick(rng, None).unwrap();
        match path.split_last() {
            Some((name, dir)) => (self.paths[dir], name.clone(), path.clone()),
            None => self.place(rng),
        }
    }

    fn is_dir(&self, ino: Ino) -> bool {
        self.objects[&ino].kind == Kind::Directory
    }

    fn has_children(&self, path: &Path) -> bool {
        self.paths.keys().any(|other| other.len() > path.len() && other.starts_with(path))
    }

    async fn add(&mut self, fs: &mut FileSystem, rng: &mut impl Rng) {
        let ((dir, name, path), target) = (self.place(rng), bytes(rng, MAX_TARGET_BYTES));
        let result = match (rng.random_range(0..6), self.pick(rng, Some(Kind::File))) {
            (0, Some((_, file))) => fs.link(file, dir, &name).await,
            (1, _) => fs.create(dir, &name, New::Directory, 0, OWNER).await,
            (2, _) => fs.create(dir, &name, New::Symlink(&target), 0, OWNER).await,
            _ => fs.create(dir, &name, New::File, 0, OWNER).await,
        };
        if self.paths.contains_key(&path) {
            return assert_eq!(result, Err(Error::Exists));
        }
        let Stat { ino, kind, .. } = result.unwrap();
        let data = if kind == Kind::Symlink { target } else { Vec::new() };
        self.objects.entry(ino).or_insert(Object { kind, data, attributes: BTreeMap::new() });
        self.paths.insert(path, ino);
    }

    async fn remove(&mut self, fs: &mut FileSystem, rng: &mut impl Rng) {
        let (dir, name, path) = self.taken_place(rng);
        match self.paths.get(&path) {
            None => return assert_eq!(fs.unlink(dir, &name).await, Err(Error::NotFound)),
            Some(_) if self.has_children(&path) => {
                return assert_eq!(fs.remove_dir(dir, &name).await, Err(Error::NotEmpty));
            }
            Some(&ino) if self.is_dir(ino) => fs.remove_dir(dir, &name).await.unwrap(),
            Some(_) => fs.unlink(dir, &name).await.unwrap(),
        }
        self.paths.remove(&path);
    }

    async fn rename(&mut self, fs: &mut FileSystem, rng: &mut impl Rng) {
        let (from_dir, from_name, from) = self.taken_place(rng);
        let (to_dir, to_name, to) = if rng.random() { self.taken_place(rng) } else { self.place(rng) };
        let how = *[Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange].choose(rng).unwrap();
        let allowed = match (self.paths.get(&from), self.paths.get(&to), how) {
            (None, _, _) | (_, None, Rename::Exchange) | (_, Some(_), Rename::NoReplace) => false,
            (source, target, _) if source == target => {
                return fs.rename(from_dir, &from_name, to_dir, &to_name, how).await.unwrap();
            }
            _ if to.starts_with(&from) || from.starts_with(&to) => false,
            (Some(&source), Some(&target), Rename::Replace) => {
                self.is_dir(source) == self.is_dir(target) && !self.has_children(&to)
            }
            _ => true,
        };
        let result = fs.rename(from_dir, &from_name, to_dir, &to_name, how).await;
        assert_eq!(result.is_ok(), allowed, "{result:?}");
        if allowed {
            let moved = |(path, ino): (Path, Ino)| match (path.strip_prefix(&from[..]), path.strip_prefix(&to[..])) {
                (Some(rest), _) => Some(([&to, rest].concat(), ino)),
                (_, Some(rest)) => (how == Rename::Exchange).then(|| ([&from, rest].concat(), ino)),
                _ => Some((path.clone(), ino)),
            };
            self.paths = std::mem::take(&mut self.paths).into_iter().filter_map(moved).collect();
        }
    }

    async fn change_attribute(&mut self, fs: &mut FileSystem, rng: &mut impl Rng) {
        let ((_, ino), name) = (self.pick(rng, None).unwrap(), vec![b'a'; rng.random_range(1..4)]);
        let attributes = &mut self.objects.get_mut(&ino).unwrap().attributes;
        if rng.random_ratio(1, 3) {
            let expected = attributes.remove(&name).map(drop).ok_or(Error::NoAttribute);
            assert_eq!(fs.remove_attribute(ino, &name).await, expected);
        } else {
            let value = bytes(rng, MAX_ATTRIBUTE_BYTES);
            fs.set_attribute(ino, &name, &value, Expect::Any).await.unwrap();
            attributes.insert(name, value);
        }
    }

    pub async fn change_data(&mut self, fs: &mut FileSystem, rng: &mut impl Rng, file: Ino) {
        let data = &mut self.objects.get_mut(&file).unwrap().data;
        let alignment = *[1, 4096].choose(rng).unwrap();
        let (offset, new) = (rng.random_range(0..200_000) / alignment * alignment, bytes(rng, 60_000));
        let (end, at, length) = (offset + new.len(), offset as u64, new.len() as u64);
        match rng.random_range(0..8) {
            0 => {
                truncate(fs, file, at).await.unwrap();
                data.resize(offset, 0);
            }
            1 | 2 => {
                fs.punch_hole(file, at, length).await.unwrap();
                data.iter_mut().take(end).skip(offset).for_each(|byte| *byte = 0);
            }
            3 => {
                let keep_size = rng.random();
                fs.allocate(file, at, length, keep_size).await.unwrap();
                data.resize(if keep_size { data.len() } else { data.len().max(end) }, 0);
            }
            _ => {
                assert_eq!(fs.write(file, at, &new).await, Ok(new.len()));
                data.resize(data.len().max(end), 0);
                data[offset..end].copy_from_slice(&new);
            }
        }
        let around = offset.saturating_sub(5000).min(data.len())..(end + 5000).min(data.len());
        assert!(fs.read(file, around.start as u64, around.len()).await.unwrap() == data[around]);
    }
}

fn join(dir: &Path, name: &[u8]) -> Path {
    [&dir[..], &[name.to_vec()]].concat()
}

/// Between one and `most` bytes, and often few.
fn bytes(rng: &mut impl Rng, most: usize) -> Vec<u8> {
    let most = most >> rng.random_range(0..6);
    let mut bytes = vec![0; rng.random_range(1..=most)];
    rng.fill_bytes(&mut bytes);
    bytes
}
