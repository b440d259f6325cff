//! Makes the topology's disks follow the pool's members.
//!
//! At every moment the file leads to a whole pool: a disk that is being replaced or removed stays listed until the
//! pool has let go of it. Entries that the pool never had are the user's, and are left alone.

use holdfast_cluster::{DiskState, Status};
use holdfast_text::exact_size;

use super::location::{Identity, host_path};
use super::{Editor, List::Disks};

/// What the topology should say of a disk.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    /// Empty if nobody knows where it is.
    pub path: String,
    pub spare: bool,
    pub fast: bool,
    /// Its label was read at `path`.
    pub found: bool,
    pub listed: bool,
}

impl Member {
    /// Leaves out the target of a replacement, which may yet be abandoned.
    pub fn all(status: &Status) -> Vec<Self> {
        let is_leaving = |name: &str| status.disks.iter().any(|disk| disk.leaving && disk.name == name);
        let disks = status.disks.iter().filter(|disk| disk.leaving || !is_leaving(&disk.name));
        let member = |disk: &holdfast_cluster::DiskStatus| Self {
            name: disk.name.clone(),
            path: disk.path.clone(),
            spare: disk.spare,
            fast: disk.fast,
            found: disk.state != DiskState::Missing,
            listed: disk.listed,
        };
        disks.map(member).collect()
    }
}

/// Writes down what happened between two looks at the pool. At opening, nothing came `before`.
pub fn follow_members(editor: &mut Editor, before: &[Member], after: &[Member]) {
    let gone: Vec<&Member> = before.iter().filter(|old| after.iter().all(|new| new.name != old.name)).collect();
    let is_news = |new: &&Member| match before.iter().find(|old| old.name == new.name) {
        Some(old) => old.path != new.path && (new.found || !new.listed),
        None => !new.listed || !before.is_empty(),
    };
    let arrived: Vec<&Member> = after.iter().filter(is_news).filter(|new| !new.path.is_empty()).collect();
    if !gone.is_empty() || !arrived.is_empty() {
        // Disks may have swapped paths. Names must match labels before an entry is picked by its name.
        for member in (if before.is_empty() { after } else { before }).iter().filter(|member| member.found) {
            name_entry(editor, member);
        }
    }
    for member in gone {
        if let Some(index) = editor.named(Disks, &member.name) {
            editor.remove(Disks, index);
        }
    }
    for member in arrived {
        drop_replaced_entry(editor, member, after);
        name_entry(editor, member);
        list(editor, member);
    }
    for member in after.iter().filter(|member| member.found && !member.spare) {
        let was_spare = |disk: &holdfast_cluster::DiskSpec| disk.spare && disk.location == member.path;
        if editor.original.options.disks.iter().any(was_spare)
            && let Some(index) = entry_at(editor, &member.path)
        {
            editor.set(Disks, index, "spare", None);
        }
    }
}

fn entry_at(editor: &Editor, path: &str) -> Option<usize> {
    let folder = &editor.home.folder;
    let identity = Identity::of(path, folder);
    editor.find(Disks, "path", |found| Identity::of(found, folder) == identity)
}

/// Gives the entry that leads to a member that member's name, in exchange for its own.
fn name_entry(editor: &mut Editor, member: &Member) {
    let Some(index) = entry_at(editor, &member.path) else { return };
    if let (Some(other), Some(name)) = (editor.named(Disks, &member.name), editor.text(Disks, index, "name")) {
        editor.set(Disks, other, "name", Some(name.into()));
    }
    editor.set(Disks, index, "name", Some(member.name.as_str().into()));
}

/// When a replacement was already listed under a name of its own, the old disk's entry is the one to go.
fn drop_replaced_entry(editor: &mut Editor, member: &Member, members: &[Member]) {
    let (Some(new), Some(old)) = (entry_at(editor, &member.path), editor.named(Disks, &member.name)) else { return };
    let is_needed =
        |member: &Member| editor.named(Disks, &member.name) == Some(new) || entry_at(editor, &member.path) == Some(old);
    if !members.iter().any(is_needed) {
        editor.remove(Disks, old);
    }
}

fn list(editor: &mut Editor, member: &Member) {
    let listed = entry_at(editor, &member.path);
    let Some(index) =
        listed.or_else(|| editor.named(Disks, &member.name)).or_else(|| editor.append(Disks, &member.name))
    else {
        return;
    };
    if listed.is_none() {
        let file = host_path(&member.path, &editor.home.folder).and_then(|path| path.metadata().ok());
        editor.set(Disks, index, "path", Some(member.path.as_str().into()));
        editor.set(Disks, index, "size", file.filter(|file| file.is_file()).map(|file| exact_size(file.len()).into()));
    }
    if member.spare {
        editor.set(Disks, index, "spare", Some(true.into()));
    }
    if member.fast {
        editor.set(Disks, index, "fast", Some(true.into()));
    }
}
