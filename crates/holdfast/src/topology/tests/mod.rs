mod editing;
mod loading;

use tempfile::TempDir;

use crate::home::Home;

fn home(contents: impl AsRef<[u8]>) -> (TempDir, Home) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cluster.toml");
    std::fs::write(&file, contents).unwrap();
    (folder, Home::locate(&file).unwrap())
}
