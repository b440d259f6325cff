//! A POSIX file system on a Holdfast volume.
