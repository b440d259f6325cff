//! An emulated Linux guest whose shell the test types into. Its network ends inside qemu.

use std::collections::HashSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::support::{Pool, Process, eventually, succeed};
use crate::tool;

/// Where `.ci/run` unpacks the kernel, qemu and the guest's tools.
const UNPACKED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/ci-tools/guest");
const MODULES: &str = "virtio_pci virtio_blk virtio_net crc32c_generic ext4 xfs nbd";
const PROGRAMS: &str = "nbd-client socat mkfs.ext4 resize2fs mkfs.xfs xfs_growfs xfs_repair";
const PATIENCE: Duration = Duration::from_secs(300);
const PROMPT: &str = "the command ended with ";

const INIT: &str = r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/programs:/bin
mount -t devtmpfs dev /dev && mount -t proc proc /proc && mount -t sysfs sys /sys
ln -s /proc/mounts /etc/mtab
stty -echo
for module in /modules/*; do insmod $module 2>/dev/null; done
echo "the command ended with 0"
while read -r line; do sh -ec "$line" </dev/null; printf '\nthe command ended with %s\n' $?; done
"#;

fn unpacked(path: &str) -> PathBuf {
    assert!(Path::new(UNPACKED).is_dir(), "{UNPACKED} is missing; `.ci/run` makes it");
    Path::new(UNPACKED).join(path)
}

fn kernel_version() -> String {
    fs::read_dir(unpacked("lib/modules")).unwrap().next().unwrap().unwrap().file_name().into_string().unwrap()
}

/// Writes the guest's whole file system to `initrd`.
fn pack(pool: &Pool) {
    let root = pool.path("initrd.d");
    let copy = |from: &Path, to: &str| {
        fs::create_dir_all(root.join(to).parent().unwrap()).unwrap();
        fs::copy(from, root.join(to)).unwrap_or_else(|error| panic!("{}: {error}", from.display()));
    };
    copy(Path::new("/bin/busybox"), "bin/busybox");
    let folders = [unpacked("sbin"), unpacked("usr/sbin"), "/sbin".into(), "/usr/bin".into()];
    for name in PROGRAMS.split(' ') {
        let program = folders.iter().map(|folder| folder.join(name)).find(|path| path.exists()).expect(name);
        copy(&program, &format!("programs/{name}"));
        let libraries = succeed(Command::new("ldd").arg(&program));
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
            copy(Path::new(library), &library[1..]);
        }
    }
    let mut modprobe = Command::new("modprobe");
    modprobe.args(["--show-depends", "--all", "--dirname", UNPACKED, "--set-version", &kernel_version()]);
    let (steps, mut seen) = (succeed(modprobe.args(MODULES.split(' '))), HashSet::new());
    let modules = steps.lines().filter_map(|step| step.strip_prefix("insmod ")?.split(' ').next());
    for (turn, module) in modules.filter(|module| seen.insert(*module)).enumerate() {
        copy(Path::new(module), &format!("modules/{turn:03}"));
    }
    for folder in ["dev", "etc", "mnt", "proc", "sys", "tmp"] {
        fs::create_dir(root.join(folder)).unwrap();
    }
    fs::write(root.join("init"), INIT).unwrap();
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755)).unwrap();
    tool(pool, "sh", &["-ec", "cd initrd.d; find . | cpio --create --format=newc --quiet > ../initrd"]);
}

/// Dropping it is a power cut.
pub struct Guest {
    qemu: Process,
    console: BufReader<UnixStream>,
}

impl Guest {
    /// Starts qemu in the pool's folder, with these options besides its own.
    pub fn boot(pool: &Pool, options: &[&str]) -> Self {
        if !pool.path("initrd").exists() {
            pack(pool);
        }
        let listener = UnixListener::bind(pool.path("console")).unwrap();
        listener.set_nonblocking(true).unwrap();
        let mut command = Command::new(unpacked("usr/bin/qemu-system-x86_64"));
        command.current_dir(pool.folder()).env("QEMU_MODULE_DIR", unpacked("usr/lib/x86_64-linux-gnu/qemu"));
        command.args(["-L", "/usr/share/qemu", "-L", "/usr/share/seabios", "-L", "/usr/lib/ipxe/qemu"]);
        command.args(["-accel", "tcg", "-m", "512", "-nodefaults", "-no-reboot", "-display", "none"]);
        command.args(["-serial", "unix:console", "-initrd", "initrd", "-append", "console=ttyS0 quiet panic=-1"]);
        command.arg("-kernel").arg(unpacked(&format!("boot/vmlinuz-{}", kernel_version())));
        let (qemu, mut console) = (Process::start(command.args(options)), None);
        let is_connected = eventually(|| {
            console = listener.accept().ok();
            console.is_some()
        });
        assert!(is_connected, "qemu has not started:\n{}", qemu.log());
        fs::remove_file(pool.path("console")).unwrap();
        let (console, _) = console.unwrap();
        console.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut guest = Self { qemu, console: BufReader::new(console) };
        guest.finish();
        guest
    }

    /// Runs one line of shell, each command of which must succeed, and yields what it prints.
    pub fn run(&mut self, line: &str) -> String {
        self.begin(line);
        self.finish()
    }

    pub fn begin(&mut self, line: &str) {
        writeln!(self.console.get_mut(), "{line}").unwrap();
    }

    pub fn finish(&mut self) -> String {
        let mut printed = String::new();
        for line in (&mut self.console).lines().map_while(Result::ok) {
            if let Some((_, code)) = line.split_once(PROMPT) {
                assert_eq!(code.trim(), "0", "the guest printed:\n{printed}");
                return printed.trim().to_owned();
            }
            printed += &format!("{}\n", line.trim_end());
        }
        panic!("the guest has fallen silent after:\n{printed}\n{}", self.qemu.log());
    }
}
