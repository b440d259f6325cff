//! The model of a file system, and the operations on it.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use holdfast_fs::Kind;

use super::acl::Acl;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    /// A file's data or a link's target.
    pub content: Vec<u8>,
    pub attribute: Option<Vec<u8>>,
    pub access_acl: Option<Acl>,
    pub default_acl: Option<Acl>,
}

/// Paths start with `/`. The root is the empty path, and is not listed.
#[derive(Debug, Clone, Default)]
pub struct Tree {
    pub names: BTreeMap<String, u64>,
    pub nodes: BTreeMap<u64, Rc<Node>>,
}

#[derive(Debug, Clone)]
pub enum Op {
    Create {
        path: String,
        kind: Kind,
    },
    Link {
        from: String,
        to: String,
    },
    /// With `whiteout`, a device takes the old name.
    Rename {
        from: String,
        to: String,
        whiteout: bool,
    },
    /// With `held`, the file is open and stays so.
    Remove {
        path: String,
        held: bool,
    },
    Write {
        path: String,
        offset: usize,
        data: Bytes,
    },
    Truncate {
        path: String,
        size: usize,
    },
    Punch {
        path: String,
        offset: usize,
        length: usize,
    },
    Chmod {
        path: String,
        mode: u16,
    },
    SetAttribute {
        path: String,
        value: Vec<u8>,
    },
    /// A directory's default list, or a file's access list.
    SetAcl {
        path: String,
        acl: Acl,
    },
}

pub const NEW_MODE: u16 = 0o777;
pub const LINK_TARGET: &[u8] = b"../elsewhere";

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn is_inside(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

impl Tree {
    pub fn node(&self, path: &str) -> Option<&Node> {
        self.nodes.get(self.names.get(path)?).map(|node| &**node)
    }

    pub fn is_directory(&self, path: &str) -> bool {
        path.is_empty() || self.node(path).is_some_and(|node| node.kind == Kind::Directory)
    }

    /// The first path at which two trees differ, if any. Inode numbers matter only in which names share one.
    pub fn difference<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let first_name = |tree: &'a Self, path: &str| {
            let id = tree.names.get(path)?;
            tree.names.iter().find(|name| name.1 == id).map(|name| name.0)
        };
        let differs =
            |path: &&String| self.node(path) != other.node(path) || first_name(self, path) != first_name(other, path);
        self.names.keys().chain(other.names.keys()).find(differs).map(String::as_str)
    }

    /// The tree after an operation, or `None` if it must be refused.
    pub fn after(&self, op: &Op) -> Option<Self> {
        let mut tree = self.clone();
        match op {
            Op::Create { path, kind } => tree.create(path, *kind, NEW_MODE)?,
            Op::Link { from, to } => tree.name(to, *self.names.get(from).filter(|_| !self.is_directory(from))?)?,
            Op::Rename { from, to, whiteout } => {
                tree.rename(from, to)?;
                if *whiteout && !tree.names.contains_key(from) {
                    tree.create(from, Kind::CharDevice, 0)?;
                }
            }
            Op::Remove { path, .. } => tree.remove(path)?,
            Op::Write { path, offset, data } => {
                let content = tree.file(path)?;
                content.resize(content.len().max(offset + data.len()), 0);
                content[*offset..offset + data.len()].copy_from_slice(data);
            }
            Op::Truncate { path, size } => tree.file(path)?.resize(*size, 0),
            Op::Punch { path, offset, length } => {
                tree.file(path)?.iter_mut().skip(*offset).take(*length).for_each(|byte| *byte = 0);
            }
            Op::Chmod { path, mode } => {
                let node = tree.node_mut(path)?;
                (node.mode, node.access_acl) = (*mode, node.access_acl.map(|acl| Acl { mode: *mode, ..acl }));
            }
            Op::SetAcl { path, acl } => match tree.node_mut(path)? {
                node if node.kind == Kind::Directory => node.default_acl = Some(*acl),
                node => (node.mode, node.access_acl) = (acl.mode, Some(*acl)),
            },
            Op::SetAttribute { path, value } => tree.node_mut(path)?.attribute = Some(value.clone()),
        }
        Some(tree)
    }

    fn node_mut(&mut self, path: &str) -> Option<&mut Node> {
        self.nodes.get_mut(self.names.get(path)?).map(Rc::make_mut)
    }

    fn file(&mut self, path: &str) -> Option<&mut Vec<u8>> {
        self.node_mut(path).filter(|node| node.kind == Kind::File).map(|node| &mut node.content)
    }

    fn create(&mut self, path: &str, kind: Kind, mode: u16) -> Option<()> {
        let inherited =
            self.node(split(path).0).and_then(|parent| parent.default_acl).filter(|_| kind != Kind::Symlink);
        let mode = inherited.map_or(mode, |acl| mode & acl.mode);
        let node = Node {
            kind,
            mode,
            content: if kind == Kind::Symlink { LINK_TARGET.to_vec() } else { Vec::new() },
            attribute: None,
            access_acl: inherited.map(|acl| Acl { mode, ..acl }),
            default_acl: inherited.filter(|_| kind == Kind::Directory),
        };
        let id = self.nodes.last_key_value().map_or(1, |last| last.0 + 1);
        self.nodes.insert(id, Rc::new(node));
        self.name(path, id)
    }

    fn name(&mut self, path: &str, id: u64) -> Option<()> {
        (self.is_directory(split(path).0) && self.names.insert(path.to_owned(), id).is_none()).then_some(())
    }

    fn remove(&mut self, path: &str) -> Option<()> {
        let id = self.names.remove(path)?;
        if !self.names.values().any(|&other| other == id) {
            self.nodes.remove(&id);
        }
        (!self.names.keys().any(|name| is_inside(name, path))).then_some(())
    }

    fn rename(&mut self, from: &str, to: &str) -> Option<()> {
        let id = *self.names.get(from)?;
        match self.names.get(to) {
            Some(&same) if same == id => return Some(()),
            _ if is_inside(to, from) => return None,
            Some(_) if self.is_directory(from) != self.is_directory(to) => return None,
            Some(_) => self.remove(to)?,
            None => {}
        }
        let moved: Vec<_> = self.names.extract_if(.., |name, _| name == from || is_inside(name, from)).collect();
        moved.into_iter().try_for_each(|(name, id)| self.name(&format!("{to}{}", &name[from.len()..]), id))
    }
}
