//! Why a file system operation failed.

use holdfast_cluster::Error as Store;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a file system operation failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("a directory cannot have a second name")]
    DirectoryLink,
    #[error("a file of a snapshot cannot have a name outside it")]
    OtherTree,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("not supported")]
    Unsupported,
    #[error("the file, or its snapshot, has been deleted")]
    Stale,
    #[error("{0}")]
    Invalid(&'static str),
    /// The file system has no free block or inode. A full pool is a [`Error::Store`].
    #[error("the file system is full; delete something or grow the volume")]
    Full,
    #[error("the file system is read-only")]
    ReadOnly,
    #[error("the volume holds no file system; make one with `holdfast fs format`")]
    NotFormatted,
    #[error("the file system has format version {0}, which this release cannot read; upgrade Holdfast")]
    NewerFormat(u32),
    #[error("a file system needs a volume of at least {needed_bytes} bytes, and this one has {size_bytes}")]
    TooSmall { size_bytes: u64, needed_bytes: u64 },
    #[error("the file system spans {needed_bytes} bytes but its volume has shrunk to {size_bytes}")]
    Shrunk { size_bytes: u64, needed_bytes: u64 },
    #[error("the file system is damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Store(#[from] holdfast_cluster::Error),
}

impl Error {
    /// The number that a system call would fail with.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::TooManyLinks => libc::EMLINK,
            Self::FileTooLarge => libc::EFBIG,
            Self::DirectoryLink => libc::EPERM,
            Self::OtherTree => libc::EXDEV,
            Self::NoAttribute => libc::ENODATA,
            Self::AttributeTooLarge => libc::E2BIG,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::Stale => libc::ESTALE,
            Self::Invalid(_) => libc::EINVAL,
            Self::Full | Self::Store(Store::NoSpace { .. } | Store::HostFull { .. }) => libc::ENOSPC,
            Self::ReadOnly | Self::Store(Store::ReadOnly) => libc::EROFS,
            _ => libc::EIO,
        }
    }

    /// Whether freeing files may help.
    pub(crate) fn is_lack_of_space(&self) -> bool {
        matches!(self, Self::Full | Self::Store(Store::NoSpace { .. }))
    }

    /// Whether stored bytes are wrong or lost, so that trying again will not help.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Store(Store::Lost | Store::NotAuthentic { .. }))
    }
}

/// Returns early with [`Error::Damaged`] unless the condition holds.
macro_rules! intact {
    ($condition:expr, $($what:tt)+) => {
        if !$condition {
            return Err($crate::Error::Damaged(format!($($what)+)));
        }
    };
}
pub(crate) use intact;
