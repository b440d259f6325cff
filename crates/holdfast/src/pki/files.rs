//! Reads and writes the files of a folder of certificates.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rcgen::KeyPair;
use tempfile::NamedTempFile;

use crate::failure::{Context, Failure, Result};

pub struct Names {
    pub certificate: &'static str,
    pub key: &'static str,
}

pub const AUTHORITY: Names = Names { certificate: "ca-cert.pem", key: "ca-key.pem" };
pub const SERVER: Names = Names { certificate: "server-cert.pem", key: "server-key.pem" };
pub const CLIENT: Names = Names { certificate: "client-cert.pem", key: "client-key.pem" };

pub struct NewFile {
    pub name: &'static str,
    text: String,
    mode: u32,
}

impl NewFile {
    pub fn private(name: &'static str, text: String) -> Self {
        Self { name, text, mode: 0o600 }
    }

    pub fn public(name: &'static str, text: String) -> Self {
        Self { name, text, mode: 0o644 }
    }

    /// Writes it under a temporary name, which starts out private.
    fn draft(&self, folder: &Path) -> io::Result<NamedTempFile> {
        let mut draft = NamedTempFile::new_in(folder)?;
        draft.write_all(self.text.as_bytes())?;
        draft.as_file().set_permissions(Permissions::from_mode(self.mode))?;
        draft.as_file().sync_all()?;
        Ok(draft)
    }
}

/// Overwrites nothing. If one file cannot be written, the others are removed again.
pub fn create_all(folder: &Path, files: &[NewFile]) -> Result<()> {
    if let Some(path) = files.iter().map(|file| folder.join(file.name)).find(|path| path.symlink_metadata().is_ok()) {
        return Err(Failure::Other(format!(
            "{} already exists, so nothing was written; name a new folder, or see `holdfast tls --help`",
            path.display()
        )));
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .context(format!("cannot create {}", folder.display()))?;
    for (index, file) in files.iter().enumerate() {
        let path = folder.join(file.name);
        if let Err(error) = file.draft(folder).and_then(|draft| Ok(draft.persist_noclobber(&path)?)) {
            for written in &files[..index] {
                let _ = fs::remove_file(folder.join(written.name));
            }
            return Err(error).context(format!("cannot write {}", path.display()));
        }
    }
    sync(folder)
}

/// The new file keeps the old one's owner where that is allowed, since root may renew a service's certificate.
pub fn replace(folder: &Path, file: &NewFile) -> Result<()> {
    let path = folder.join(file.name);
    let replaced = file.draft(folder).and_then(|draft| {
        if let Ok(old) = path.metadata() {
            let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        }
        Ok(draft.persist(&path)?)
    });
    replaced.context(format!("cannot write {}", path.display()))?;
    sync(folder)
}

pub fn read_text(path: &Path) -> Result<String> {
    fs::read_to_string(path).context(format!("cannot read {}", path.display()))
}

pub fn read_key(path: &Path) -> Result<KeyPair> {
    let text = read_text(path)?;
    let flaw = |problem: &str| Failure::Other(format!("{} {problem}", path.display()));
    if path.metadata()?.mode() & 0o077 != 0 {
        return Err(flaw("is a private key that others can read or change; `chmod 600` it"));
    }
    // The parser's errors can quote the file, so they are dropped.
    KeyPair::from_pem(&text).map_err(|_| flaw("holds no unencrypted PKCS #8 key in PEM"))
}

fn sync(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).context(format!("cannot flush {}", folder.display()))
}
