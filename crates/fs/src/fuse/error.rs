//! Why mounting or unmounting failed.

use std::io;
use std::path::PathBuf;

/// Why mounting or unmounting failed. The text names the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    #[error(transparent)]
    FileSystem(#[from] crate::Error),
    #[error("{} cannot be a mount point: {cause}", dir.display())]
    BadMountPoint { dir: PathBuf, cause: io::Error },
    #[error("a mount on {} would hide {}, which the pool needs; choose another directory", dir.display(), member.display())]
    CoversMember { dir: PathBuf, member: PathBuf },
    #[error("a volume is already mounted on {}; unmount it first", .0.display())]
    AlreadyMounted(PathBuf),
    #[error(
        "/dev/fuse is missing; load the kernel module with `modprobe fuse`, or start the container with \
         `--device /dev/fuse`"
    )]
    NoDevice,
    #[error("/dev/fuse cannot be opened ({0}); this user needs to read and write it")]
    DeviceDenied(io::Error),
    #[error("fusermount3 is missing, and only root can mount without it; install the fuse3 package")]
    NoHelper,
    #[error("--allow-other needs root, or the line `user_allow_other` in /etc/fuse.conf")]
    OthersNotAllowed,
    #[error("{} is in use; close the files and leave the directories under it, then try again", .0.display())]
    Busy(PathBuf),
    #[error("cannot {action} {}: {cause}", dir.display())]
    System { action: &'static str, dir: PathBuf, cause: io::Error },
}

impl MountError {
    pub(super) fn system(action: &'static str, dir: &std::path::Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::System { action, dir: dir.into(), cause }
    }
}
