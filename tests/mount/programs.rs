//! Outside test suites and real programs.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::mounted::Mounted;
use crate::support::{Process, eventually, succeed};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/mount");

/// The cases that pass in the directory.
fn pjdfstest(dir: &Path, other_file_system: &Path) -> BTreeSet<String> {
    let mut command = Command::new("pjdfstest");
    command.args(["-c", &format!("{HERE}/pjdfstest.toml"), "-p"]).arg(dir).arg("-s").arg(other_file_system);
    let output = String::from_utf8(Process::start(&mut command).wait().stdout).unwrap();
    println!("{}: {}", dir.display(), output.lines().last().unwrap_or_default());
    output.lines().filter_map(|line| line.strip_suffix(" ok")).map(|case| case.trim().to_owned()).collect()
}

#[test]
fn pjdfstest_passes_whatever_passes_on_the_host() {
    let fs = Mounted::new(64);
    fs::set_permissions(fs.pool.folder(), Permissions::from_mode(0o755)).unwrap();
    let (host, mount) = (fs.pool.path("host"), fs.path("suite"));
    fs::create_dir(&host).unwrap();
    fs::create_dir(&mount).unwrap();

    let mut expected = pjdfstest(&host, &mount);
    assert!(expected.len() > 300, "only {} cases pass on the host", expected.len());
    // It cannot run on any FUSE mount, and `calls` stands in for it.
    expected.remove("link::link_count_max");
    let passed = pjdfstest(&mount, &host);
    assert_eq!(expected.difference(&passed).collect::<Vec<_>>(), Vec::<&String>::new());
    fs.check();
}

#[test]
fn fsx_finds_nothing_wrong() {
    let fs = Mounted::new(16);
    let mut command = Command::new("fsx");
    command.args(["-N", "3000", "-S", "1", "-f", &format!("{HERE}/fsx.toml"), "-P"]).arg(fs.pool.folder());
    assert!(succeed(command.arg(fs.path("f"))).contains("A-OK"));
    fs.check();
}

#[test]
fn sqlite_and_git_carry_on_while_actors_die() {
    let fs = Mounted::new(128);
    let script = "
        git init -q repository
        rounds=0
        until [ -e ../enough ]; do
            for mode in wal delete; do
                sqlite3 db \"pragma journal_mode = $mode; create table if not exists t (a primary key, b);
                    insert into t select randomblob(16), randomblob(500) from generate_series(1, 100)\" > /dev/null
            done
            rounds=$((rounds + 1))
            echo $rounds > repository/file-$rounds
            git -C repository add .
            git -C repository -c user.name=test -c user.email=test@example.org commit -qm $rounds
            echo $rounds
        done";
    let mut work = Process::start(&mut fs.shell(script));
    for target in ["disk:d1", "cache", "disk:d2", "coordinator"] {
        let rounds = work.log().lines().count();
        fs.pool.run(&["chaos", "inject", "kill", target]);
        assert!(eventually(|| work.log().lines().count() > rounds + 2 || work.exit_status().is_some()));
        fs.pool.wait_for_health("healthy");
    }
    fs::write(fs.pool.path("enough"), "").unwrap();
    let rounds = work.succeed().lines().count();

    fs.remount();
    let verdict = succeed(&mut fs.shell("sqlite3 db 'pragma integrity_check; select count(*) from t'"));
    assert_eq!(verdict, format!("ok\n{}\n", rounds * 200));
    let commits = succeed(&mut fs.shell("cd repository; git fsck --strict >&2; git rev-list --count HEAD"));
    assert_eq!(commits, format!("{rounds}\n"));
    fs.check();
}

#[test]
fn overlayfs_takes_it_as_an_upper_layer() {
    let fs = Mounted::new(16);
    let script = "
        cd ..; mkdir -p lower/d merged mnt/upper mnt/work; echo a > lower/f; echo b > lower/d/g
        mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work overlay merged
        trap 'umount merged' EXIT
        mv merged/f merged/moved; echo more >> merged/moved; rm -r merged/d; mkdir merged/d
        find merged | sort; cat merged/moved lower/f; stat -c %F mnt/upper/f";
    let expected = "merged\nmerged/d\nmerged/moved\na\nmore\na\ncharacter special file\n";
    assert_eq!(succeed(&mut fs.shell(script)), expected);
    fs.check();
}
