//! Removes the names that lead nowhere, gives one in `lost+found` to each inode that has none, and sets the counts of links.

use std::collections::{BTreeMap, BTreeSet};

use super::{Found, Repair};
use crate::check::join;
use crate::layout::inode::Inode;
use crate::layout::record::Key;
use crate::{Entry, Ino, Kind, MAX_NAME_BYTES, Result};

const LOST_AND_FOUND: &str = "lost+found";
const ENTRIES_AT_ONCE: usize = 256;

/// The inodes that go to `lost+found`, each with the name that it had, if that is known.
type Strays = BTreeMap<Ino, Vec<u8>>;

impl Repair {
    pub(super) async fn mend_names(&mut self) -> Result<()> {
        let mut strays = Strays::new();
        self.walk(Ino::ROOT, "/".to_owned(), &mut strays).await?;
        let is_directory = |(_, found): &(&Ino, &Found)| found.kind == Kind::Directory;
        for ino in self.inodes.iter().filter(is_directory).map(|(&ino, _)| ino).collect::<Vec<_>>() {
            while self.is_nameless(ino) {
                let top = self.top_above(ino).await?;
                strays.insert(top, Vec::new());
                self.walk(top, format!("/{LOST_AND_FOUND}/#{}", top.0), &mut strays).await?;
            }
        }
        for (&ino, found) in self.inodes.iter_mut().filter(|(_, found)| found.links > 0 && found.names == 0) {
            strays.entry(ino).or_default();
            found.names = 1;
        }
        // Only now can an inode be taken, since no name leads to a free one any more.
        if !strays.is_empty() {
            let home = self.lost_and_found().await?;
            for (ino, name) in strays {
                self.adopt(home, ino, &name).await?;
            }
        }
        self.set_link_counts().await
    }

    fn is_nameless(&self, dir: Ino) -> bool {
        self.inodes.get(&dir).is_some_and(|it| it.kind == Kind::Directory && it.links > 0 && it.names == 0)
    }

    /// The highest directory without a name above this one, so that what hangs together stays together.
    async fn top_above(&mut self, mut dir: Ino) -> Result<Ino> {
        let mut seen = BTreeSet::from([dir]);
        loop {
            let parent = self.disk.inode(dir).await?.parent;
            if !self.is_nameless(parent) || !seen.insert(parent) {
                return Ok(dir);
            }
            dir = parent;
        }
    }

    /// Goes through a directory that has been given its one name, and all below it.
    async fn walk(&mut self, top: Ino, path: String, strays: &mut Strays) -> Result<()> {
        self.inodes.entry(top).and_modify(|found| found.names = 1);
        let mut to_visit = vec![(top, Ino::ROOT, path)];
        while let Some((ino, parent, path)) = to_visit.pop() {
            let stored = self.disk.inode(ino).await?;
            let (mut dir, mut after, mut kept) = (stored.clone(), 0, 0);
            let first_child = to_visit.len();
            while let entries @ [.., last] = &self.disk.entries(&dir, after, ENTRIES_AT_ONCE).await?[..] {
                after = last.cookie;
                for entry in entries {
                    if !self.keeps(entry, &path, strays) {
                        self.make_room().await?;
                        self.disk.remove_record(&mut dir, Key(entry.cookie)).await?;
                        self.disk.put_inode(&dir).await?;
                        continue;
                    }
                    kept += 1;
                    if entry.kind == Kind::Directory {
                        to_visit.push((entry.ino, ino, join(&path, &entry.name)));
                    }
                }
            }
            (dir.stat.size, dir.stat.links, dir.parent) = (kept, 2 + (to_visit.len() - first_child) as u32, parent);
            if dir != stored {
                self.make_room().await?;
                self.disk.put_inode(&dir).await?;
            }
        }
        Ok(())
    }

    /// Counts a name if it is to stay.
    fn keeps(&mut self, entry: &Entry, dir_path: &str, strays: &mut Strays) -> bool {
        let is_free = |it: &Found| it.kind != Kind::Directory || it.names == 0;
        let found = self.inodes.get_mut(&entry.ino).filter(|it| it.kind == entry.kind && it.links > 0 && is_free(it));
        let why = match found {
            None => "is lost".to_owned(),
            Some(_) if self.incomplete.contains_key(&entry.ino) => {
                // An earlier repair may have given it such a name already.
                let prefix = format!("#{}-", entry.ino.0);
                strays.insert(entry.ino, entry.name.strip_prefix(prefix.as_bytes()).unwrap_or(&entry.name).to_vec());
                format!("has lost parts, which read as zeros; it is now #{} in /{LOST_AND_FOUND}", entry.ino.0)
            }
            Some(found) => {
                found.names += 1;
                return true;
            }
        };
        self.log.add(format!("{} {why}", join(dir_path, &entry.name)));
        false
    }

    async fn lost_and_found(&mut self) -> Result<Ino> {
        self.make_room().await?;
        let (mut root, mut name) = (self.disk.inode(Ino::ROOT).await?, LOST_AND_FOUND.as_bytes().to_vec());
        while let Some(entry) = self.disk.entry(&root, &name).await? {
            // What goes there may have been in a private directory. With a list, the group's bits are its mask.
            let stat = self.disk.inode(entry.ino).await?.stat;
            if stat.kind == Kind::Directory && stat.mode & 0o077 == 0 && [0, self.owner.uid].contains(&stat.owner.uid) {
                return Ok(entry.ino);
            }
            name.push(b'+');
        }
        let mut dir = Inode::new(self.disk.take_inode().await?, Kind::Directory, 0o700, self.owner, self.now);
        dir.stat.generation = self.now.nanos | 1;
        self.disk.add_entry(&mut root, &name, &dir).await?;
        self.disk.put_inode(&root).await?;
        self.disk.put_inode(&dir).await.map(|()| dir.ino())
    }

    async fn adopt(&mut self, home: Ino, ino: Ino, old_name: &[u8]) -> Result<()> {
        self.make_room().await?;
        let (mut home, mut inode) = (self.disk.inode(home).await?, self.disk.inode(ino).await?);
        for attempt in 0.. {
            let mut name = format!("#{}{}", ino.0, ".".repeat(attempt)).into_bytes();
            name.extend(old_name.first().map(|_| b'-').iter().chain(old_name));
            name.truncate(MAX_NAME_BYTES);
            if self.disk.entry(&home, &name).await?.is_none() {
                self.disk.add_entry(&mut home, &name, &inode).await?;
                if old_name.is_empty() {
                    let parts = if self.incomplete.contains_key(&ino) { ", and parts that read as zeros" } else { "" };
                    self.log.add(format!("{} has lost its name{parts}", join(&format!("/{LOST_AND_FOUND}"), &name)));
                }
                break;
            }
        }
        inode.parent = home.ino();
        self.disk.put_inode(&inode).await?;
        self.disk.put_inode(&home).await
    }

    async fn set_link_counts(&mut self) -> Result<()> {
        let is_wrong = |it: &Found| it.kind != Kind::Directory && it.links > 0 && it.links != it.names;
        let wrong: Vec<_> =
            self.inodes.iter().filter(|(_, it)| is_wrong(it)).map(|(&ino, it)| (ino, it.names)).collect();
        for (ino, names) in wrong {
            self.make_room().await?;
            let mut inode = self.disk.inode(ino).await?;
            inode.stat.links = names;
            self.disk.put_inode(&inode).await?;
        }
        Ok(())
    }
}
