use holdfast_cluster::{DiskStatus, Layout, Status};
use holdfast_text::TextFile;

use super::home;
use crate::topology::{Editor, List, Member, Topology, follow_members};

const COMMENTED: &str = r#"# top
[pool]
name = "tank"
layout = "mirror"   # for now
# about copies
copies = 3 # three

# first disk
[[disk]]
name = "a"
path = "a.img"  # left bay
# size = "1G"

# second disk
[[disk]]
name = "b"
path = "b.img"

[[disk]]
name = "s"
path = "s.img"
spare = true # hot

# volumes
[[volume]]
name = "vm"
size = "1M"
# end
"#;

/// Members as `name=path`, where a final `?` marks a missing one and `+` one that the file did not list.
fn members(text: &str) -> Vec<Member> {
    let member = |word: &str| {
        let (name, path) = word.trim_end_matches(['?', '+']).split_once('=').unwrap();
        let (found, listed) = (!word.ends_with('?'), !word.ends_with('+'));
        Member { name: name.to_owned(), path: format!("{path}.img"), spare: false, fast: false, found, listed }
    };
    text.split_whitespace().map(member).collect()
}

fn edited(text: &str, edit: impl FnOnce(&mut Editor)) -> (String, String) {
    let (_folder, home) = home(text);
    let mut editor = Editor::open(&home).unwrap();
    edit(&mut editor);
    editor.save().unwrap();
    let disks = Topology::load(&home).unwrap().options.disks;
    let word = |disk: &holdfast_cluster::DiskSpec| format!("{}={}", disk.name, disk.location.replace(".img", ""));
    (std::fs::read_to_string(&home.file).unwrap(), disks.iter().map(word).collect::<Vec<_>>().join(" "))
}

#[test]
fn the_disks_follow_the_members() {
    let inline = r#"pool = { name = "tank", layout = "mirror" }
        disk = [{ name = "a", path = "a.img" }, { name = "b", path = "b.img" }, { name = "s", path = "s.img" }]"#;
    let cases = [
        ("an addition", "a=a b=b", "a=a b=b c=c+", "a=a b=b s=s c=c"),
        ("an addition found at opening", "", "a=a b=b c=c+", "a=a b=b s=s c=c"),
        ("an addition that was listed", "a=a b=b", "a=a b=b s=s", "a=a b=b s=s"),
        ("one listed under another name", "a=a b=b", "a=a b=b c=s", "a=a b=b c=s"),
        ("a removal", "a=a b=b", "a=a", "a=a s=s"),
        ("a replacement", "a=a? b=b", "a=n+ b=b", "a=n b=b s=s"),
        ("a replacement found at opening", "", "a=n+ b=b", "a=n b=b s=s"),
        ("a replacement by a listed disk", "a=a b=b", "a=s b=b", "b=b a=s"),
        ("swapped paths", "", "a=b b=a", "a=a b=b s=s"),
        ("a removal after a swap", "a=b b=a", "b=a", "b=a s=s"),
        ("a missing disk's removal after a swap", "a=a? b=a", "b=a", "b=a s=s"),
        ("a replacement after a swap", "a=b b=a", "a=n+ b=a", "b=a a=n s=s"),
        ("a swap while running", "a=a? b=b?", "a=b b=a", "b=a a=b s=s"),
        ("a member that the user unlisted", "", "a=a b=b c=c?", "a=a b=b s=s"),
    ];
    for text in [COMMENTED, inline] {
        for (what, before, after, expected) in cases {
            let (_, disks) = edited(text, |editor| follow_members(editor, &members(before), &members(after)));
            assert_eq!(disks, expected, "{what}");
        }
    }
}

#[test]
fn a_replacement_counts_only_once_its_source_has_gone() {
    let disk = |path: &str, leaving| {
        let mut disk = DiskStatus::default();
        (disk.name, disk.path, disk.leaving) = ("a".to_owned(), path.to_owned(), leaving);
        disk
    };
    let mut status = Status::default();
    status.disks = vec![disk("new", false), disk("old", true)];
    let paths = |status: &Status| Member::all(status).into_iter().map(|member| member.path).collect::<Vec<_>>();
    assert_eq!(paths(&status), ["old"]);
    status.disks.pop();
    assert_eq!(paths(&status), ["new"]);
}

#[test]
fn comments_outlive_what_they_stood_beside() {
    let (text, _) = edited(COMMENTED, |editor| {
        editor.set_layout(Layout::Raid5);
        follow_members(editor, &members("a=a b=b"), &members("a=n+ s=s c=c+"));
        editor.remove(List::Volumes, 0);
    });
    let expected = r#"# top
[pool]
name = "tank"
layout = "raid5"   # for now
# about copies
# three

# first disk
[[disk]]
name = "a"
path = "n.img"  # left bay
# size = "1G"

# second disk

[[disk]]
name = "s"
path = "s.img"
# hot

[[disk]]
name = "c"
path = "c.img"

# volumes
# end
"#;
    assert_eq!(text, expected);
}

#[test]
fn a_file_keeps_its_encoding_and_is_not_rewritten_in_vain() {
    let windows = format!("\u{FEFF}{}", COMMENTED.replace('\n', "\r\n"));
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let (_folder, home) = home(utf16(&windows));
    let inode = || std::os::unix::fs::MetadataExt::ino(&home.file.metadata().unwrap());
    let before = inode();
    Editor::open(&home).unwrap().save().unwrap();
    assert_eq!(inode(), before);

    let mut editor = Editor::open(&home).unwrap();
    editor.set_layout(Layout::Mirror { copies: 2 });
    editor.save().unwrap();
    assert_eq!(std::fs::read(&home.file).unwrap(), utf16(&windows.replace("copies = 3", "copies = 2")));
    assert!(TextFile::read(&home.file).unwrap().text.contains("copies = 2 # three"));
}
