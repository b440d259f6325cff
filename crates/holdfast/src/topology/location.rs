//! Where a disk is: a path or an NBD URI, relative to the topology's folder.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use holdfast_nbd::{Address, Target, Uri};
use holdfast_text::quoted;

pub fn check(location: &str) -> Result<(), String> {
    if Uri::is_meant(location) {
        return location.parse::<Target>().map(drop).map_err(|error| error.to_string());
    }
    if location.contains("://") {
        return Err(format!("{} is neither a path nor an nbd://, nbds:// or nbd+unix:// address", quoted(location)));
    }
    check_path(location)
}

/// Refuses the paths that would quietly name another file than the one meant.
pub fn check_path(path: &str) -> Result<(), String> {
    let problem = if path.is_empty() {
        "is empty"
    } else if path.trim() != path {
        "begins or ends with a space"
    } else if path.starts_with("~/") {
        "begins with `~`, which only a shell expands; write the folder out"
    } else if path.contains(char::is_control) {
        "holds a control character; separate folders with `/`"
    } else if path.len() >= 4096 {
        "is longer than the limit of 4,095 bytes"
    } else {
        return Ok(());
    };
    Err(format!("the path {} {problem}", quoted(path)))
}

/// The file or block device, unless the location is an NBD export.
pub fn host_path(location: &str, folder: &Path) -> Option<PathBuf> {
    (!Uri::is_meant(location)).then(|| folder.join(location))
}

pub fn uses_tls(location: &str) -> bool {
    location.parse::<Target>().is_ok_and(|target| target.tls.is_some())
}

pub fn is_absent_file(location: &str, folder: &Path) -> bool {
    host_path(location, folder).is_some_and(|path| matches!(path.try_exists(), Ok(false)))
}

/// Turns a location typed in the current directory into one for the topology. The last link is not followed, since
/// it may be the stable name of a device.
pub fn from_command_line(location: &str, folder: &Path) -> Result<String, String> {
    let rebase = |path: &Path| {
        let path = std::path::absolute(path).map_err(|error| error.to_string())?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(path) };
        Ok::<_, String>(resolve(parent).strip_prefix(folder).map_or_else(|_| path.clone(), |inner| inner.join(name)))
    };
    match location.parse::<Target>() {
        Ok(typed) => {
            let mut target = typed.clone();
            if let Address::Unix(socket) = &mut target.uri.address
                && socket.is_relative()
            {
                *socket = rebase(socket)?;
            }
            if let Some(tls) = target.tls.as_mut().filter(|tls| tls.certificates.is_relative()) {
                tls.certificates = rebase(&tls.certificates)?;
            }
            Ok(if target == typed { location.to_owned() } else { target.to_string() })
        }
        Err(_) => rebase(Path::new(location))?
            .into_os_string()
            .into_string()
            .map_err(|_| "a topology cannot hold a path that is not UTF-8".to_owned()),
    }
}

/// Equal for two locations that lead to the same disk, whether or not it exists yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Identity {
    BlockDevice(u64),
    File { device: u64, inode: u64 },
    Absent(PathBuf),
    Export(Uri),
}

impl Identity {
    pub fn of(location: &str, folder: &Path) -> Self {
        if let Ok(Target { uri: Uri { address, export }, .. }) = location.parse() {
            let address = match address {
                Address::Unix(socket) => Address::Unix(resolve(&folder.join(socket))),
                Address::Tcp { host, port } => {
                    Address::Tcp { host: host.to_ascii_lowercase().replace("localhost", "127.0.0.1"), port }
                }
            };
            return Self::Export(Uri { address, export });
        }
        let path = resolve(&folder.join(location));
        match fs::metadata(&path) {
            Ok(found) if found.file_type().is_block_device() => Self::BlockDevice(found.rdev()),
            Ok(found) => Self::File { device: found.dev(), inode: found.ino() },
            Err(_) => Self::Absent(path),
        }
    }
}

/// Follows the links in an absolute path, even those that lead to something absent.
pub fn resolve(path: &Path) -> PathBuf {
    fn walk(resolved: &mut PathBuf, path: &Path, links_left: &mut u32) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => drop(resolved.pop()),
                _ => resolved.push(component),
            }
            if *links_left > 0
                && let Ok(target) = fs::read_link(&resolved)
            {
                *links_left -= 1;
                resolved.pop();
                walk(resolved, &target, links_left);
            }
        }
    }
    let mut resolved = PathBuf::new();
    walk(&mut resolved, path, &mut 40);
    resolved
}
