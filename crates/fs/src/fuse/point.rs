//! Mount points: whether a directory will do, and clearing what a dead process left on one.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::{MountError, table};

/// The absolute path, without links, that [`Mount::dir`](crate::Mount::dir) would give. It works on a dead mount too.
pub fn resolve_mount_point(dir: &Path) -> Result<PathBuf, MountError> {
    // A trailing slash or dot would need an answer from the mount, so the path is put together again without them.
    let resolved = std::path::absolute(dir).map(|dir| dir.components().collect::<PathBuf>()).and_then(|dir| {
        dir.canonicalize().or_else(|error| match (dir.parent(), dir.file_name()) {
            (Some(parent), Some(name)) if error.kind() == io::ErrorKind::NotConnected => {
                Ok(parent.canonicalize()?.join(name))
            }
            _ => Err(error),
        })
    });
    resolved.map_err(|cause| MountError::BadMountPoint { dir: dir.into(), cause })
}

/// Removes a Holdfast mount whose process has died. Yields whether there was one.
pub fn clear_stale_mount(dir: &Path) -> Result<bool, MountError> {
    let dir = resolve_mount_point(dir)?;
    let mounted = table::holdfast_mount_at(&dir).map_err(MountError::system("unmount", &dir))?;
    // Unlike `stat`, this is never answered from the kernel's cache.
    let stale = mounted.is_some() && matches!(rustix::fs::statfs(&dir), Err(Errno::NOTCONN | Errno::CONNABORTED));
    if stale {
        table::unmount(&dir, true)?;
    }
    Ok(stale)
}

/// Resolves a directory and makes sure that it can be mounted on.
pub(super) fn prepare(dir: &Path, members: &[PathBuf]) -> Result<PathBuf, MountError> {
    let dir = resolve_mount_point(dir)?;
    if let Some(member) = members.iter().find(|member| leads_through(member, &dir, 0)) {
        return Err(MountError::CoversMember { dir, member: member.clone() });
    }
    clear_stale_mount(&dir)?;
    if table::holdfast_mount_at(&dir).map_err(MountError::system("mount on", &dir))?.is_some() {
        return Err(MountError::AlreadyMounted(dir));
    }
    match dir.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(dir),
        Ok(_) => Err(MountError::BadMountPoint { dir, cause: io::ErrorKind::NotADirectory.into() }),
        Err(cause) => Err(MountError::BadMountPoint { dir, cause }),
    }
}

/// Whether opening the path, which need not exist, would look inside the directory, by way of any link.
fn leads_through(path: &Path, dir: &Path, links_followed: u32) -> bool {
    const MAX_LINKS: u32 = 8;
    let Ok(path) = std::path::absolute(path) else { return false };
    path.ancestors().any(|step| {
        let Some(Ok(parent)) = step.parent().map(Path::canonicalize) else { return false };
        let follow =
            |target| links_followed < MAX_LINKS && leads_through(&parent.join(target), dir, links_followed + 1);
        (parent.starts_with(dir) && step.file_name().is_some()) || step.read_link().is_ok_and(follow)
    })
}

/// Explains why the kernel's FUSE device cannot be used, if it cannot.
pub(super) fn check_device(device: &Path) -> Result<(), MountError> {
    match std::fs::File::options().read(true).write(true).open(device) {
        Ok(_) => Ok(()),
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV | libc::ENXIO)) => {
            Err(MountError::NoDevice)
        }
        Err(error) => Err(MountError::DeviceDenied(error)),
    }
}

/// Explains a failure to mount on a directory that is known to exist, with a device that is known to work.
pub(super) fn explain(cause: io::Error, dir: &Path) -> MountError {
    match cause.kind() {
        io::ErrorKind::NotFound => MountError::NoHelper,
        _ if cause.to_string().contains("user_allow_other") => MountError::OthersNotAllowed,
        kind => MountError::system("mount on", dir)(io::Error::new(kind, cause.to_string().trim())),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn refuses_a_directory_that_a_member_is_reached_through() {
        let temp = tempfile::tempdir().unwrap();
        let at = |path: &str| temp.path().join(path);
        for dir in ["data/deep", "links", "hop", "data2"] {
            std::fs::create_dir_all(at(dir)).unwrap();
        }
        std::fs::write(at("data/deep/a.img"), "").unwrap();
        symlink("../data/deep/a.img", at("hop/a")).unwrap();
        symlink("../hop/a", at("links/a")).unwrap();
        symlink("data", at("alias")).unwrap();
        let covers = |dir: &str, member: &str| match prepare(&at(dir), &[at(member)]) {
            Ok(_) => false,
            Err(MountError::CoversMember { .. }) => true,
            Err(other) => panic!("{other}"),
        };
        assert!(covers("data", "data/deep/a.img"));
        assert!(covers("alias/", "data/deep/a.img"));
        assert!(covers("data", "data/absent/b.img"));
        for dir in ["links", "hop", "data", "data/deep", "."] {
            assert!(covers(dir, "links/a"), "{dir}");
        }
        assert!(!covers("data2", "data/deep/a.img"));
        assert!(!covers("data2", "links/a"));
    }

    #[test]
    fn refuses_what_is_not_a_directory() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for dir in [file.path().to_path_buf(), file.path().with_extension("absent")] {
            assert!(matches!(prepare(&dir, &[]), Err(MountError::BadMountPoint { .. })));
        }
    }

    #[test]
    fn leaves_an_ordinary_directory_alone() {
        assert!(!clear_stale_mount(tempfile::tempdir().unwrap().path()).unwrap());
    }

    #[test]
    fn explains_what_the_host_lacks() {
        let temp = tempfile::tempdir().unwrap();
        assert!(check_device(&temp.path().join("fuse")).unwrap_err().to_string().contains("modprobe fuse"));
        assert!(explain(io::ErrorKind::NotFound.into(), temp.path()).to_string().contains("install the fuse3"));
        let refusal = io::Error::other("option allow_other only allowed if 'user_allow_other' is set");
        assert!(matches!(explain(refusal, temp.path()), MountError::OthersNotAllowed));
    }
}
