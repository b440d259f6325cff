//! The engine's folders import each other in one direction only, and no actor imports another.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const ACTORS: [&str; 5] = ["coordinator", "cache", "volumes", "parity", "disk"];

type Imports = BTreeMap<String, BTreeSet<String>>;

/// The code of a file, or of all files under a folder, without comments.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    }
    fs::read_to_string(path).unwrap().lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// For each folder of a crate, the others that it names.
fn imports(name: &str) -> Imports {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
    let folders = fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    let codes: BTreeMap<String, String> =
        folders.map(|path| (path.file_name().unwrap().to_str().unwrap().to_owned(), code(&path))).collect();
    let named_by = |folder: &String, code: &str| {
        let is_named = |other: &&String| {
            *other != folder && ["crate", "super::super"].iter().any(|root| code.contains(&format!("{root}::{other}")))
        };
        codes.keys().filter(is_named).cloned().collect()
    };
    codes.iter().map(|(folder, code)| (folder.clone(), named_by(folder, code))).collect()
}

#[test]
fn no_folders_import_each_other_in_a_circle() {
    for name in ["pool", "cluster"] {
        let mut left = imports(name);
        assert!(left.values().any(|imported| !imported.is_empty()));
        while let Some(lowest) = left.iter().find(|(_, imported)| imported.iter().all(|it| !left.contains_key(it))) {
            left.remove(&lowest.0.clone());
        }
        assert!(left.is_empty(), "{name}: {left:#?}");
    }
}

#[test]
fn no_actor_imports_another() {
    let imports = imports("cluster");
    for actor in ACTORS {
        assert!(imports[actor].contains("protocol"));
        assert!(ACTORS.iter().all(|other| !imports[actor].contains(*other)), "{actor}: {:?}", imports[actor]);
    }
}
