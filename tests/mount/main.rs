//! The file system through the kernel, on the built binary.
//!
//! These need root, /dev/fuse, fusermount3, sqlite3, git, acl, rsync, python3, and the crates pjdfstest and fsx on the
//! path, so `cargo test` leaves them out: run `cargo test -p holdfast --test mount`.

#[path = "../support/mod.rs"]
mod support;

mod access_lists;
mod calls;
mod encrypted;
mod lifecycle;
mod mounted;
mod programs;
mod recovery;
mod snapshots;
mod space;
