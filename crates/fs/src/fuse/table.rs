//! The kernel's table of mounts, and removing a mount from it.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::MountError;

/// How the source of a Holdfast mount begins. Its type would not do: a mount made by root shows as plain `fuse`.
pub const SOURCE: &str = "holdfast:";

/// Tells one mounted file system from another, for as long as both are mounted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Device(Vec<u8>);

impl Device {
    /// The kernel reads 128 KiB ahead, too little to keep the pool busy. Only root can raise that.
    pub fn lengthen_read_ahead(&self) {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", String::from_utf8_lossy(&self.0));
        let _ = std::fs::write(setting, "4096");
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Mounted {
    pub device: Device,
    pub dir: PathBuf,
    pub is_holdfast: bool,
}

/// Every mount, each after those that it covers.
pub fn mounts() -> io::Result<Vec<Mounted>> {
    Ok(std::fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The Holdfast mount that shows at the directory.
pub fn holdfast_mount_at(dir: &Path) -> io::Result<Option<Mounted>> {
    Ok(mounts()?.into_iter().rfind(|mounted| mounted.dir == dir).filter(|mounted| mounted.is_holdfast))
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let (device, dir) = (Device(fields.nth(2)?.to_vec()), unescape(fields.nth(1)?));
    let mut rest = fields.skip_while(|&field| field != b"-");
    let (kind, source) = (rest.nth(1)?, rest.next()?);
    Some(Mounted { device, dir, is_holdfast: kind.starts_with(b"fuse") && source.starts_with(SOURCE.as_bytes()) })
}

/// The table writes white space and backslashes in octal.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

/// Unmounts directly where that is allowed, and otherwise through the set-user-id helper. A `lazy` unmount takes the
/// mount out of sight even while it is in use.
pub fn unmount(dir: &Path, lazy: bool) -> Result<(), MountError> {
    let failed = MountError::system("unmount", dir);
    match rustix::mount::unmount(dir, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Ok(()) => return Ok(()),
        Err(Errno::BUSY) => return Err(MountError::Busy(dir.into())),
        Err(Errno::PERM) => {}
        Err(errno) => return Err(failed(errno.into())),
    }
    for helper in ["fusermount3", "fusermount"] {
        let mut command = Command::new(helper);
        command.args([if lazy { "-uz" } else { "-u" }, "--"]).arg(dir).env("LC_ALL", "C").stdin(Stdio::null());
        let output = match command.output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            other => other.map_err(&failed)?,
        };
        return match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            complaint if complaint.ends_with("busy") => Err(MountError::Busy(dir.into())),
            complaint => Err(failed(io::Error::other(complaint))),
        };
    }
    Err(MountError::NoHelper)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_escapes_and_optional_fields() {
        let line = br"91 28 0:52 / /mnt/my\040files\134 rw,nosuid shared:7 master:1 - fuse holdfast:docs rw,user_id=0";
        let expected = Mounted { device: Device(b"0:52".into()), dir: r"/mnt/my files\".into(), is_holdfast: true };
        assert_eq!(parse(line), Some(expected));
        assert!(!parse(b"28 1 8:1 / / rw - nfs holdfast:/ rw").unwrap().is_holdfast);
        assert_eq!(parse(b""), None);
    }
}
