//! The commands and the library, as a user meets them.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod alerts;
mod diff;
mod encryption;
mod inject;
mod library;
mod membership;
mod opening;
mod renames;
mod replication;
mod schedules;
mod snapshots;
mod tls;
mod usage;
mod volumes;

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Output;

use serde_json::Value;
use support::{MIB, Pool, Topology, text};

/// A pool of 32 MiB disks with a volume `vm` of 4 MiB.
fn small(layout: &str, disks: usize) -> Topology {
    Topology::new(layout).files(&vec![32; disks]).volume("vm", 4 * MIB)
}

/// A pool that exists, with no cluster running.
fn stopped(topology: &Topology) -> Pool {
    let mut pool = Pool::started(topology);
    pool.stop();
    pool
}

/// Runs a test once through a running cluster, and once with each command opening the pool itself.
fn running_and_stopped(topology: &Topology, test: impl Fn(&Pool)) {
    test(&Pool::started(topology));
    test(&stopped(topology));
}

/// Bytes that differ at every place, and for each seed.
fn pattern(seed: u64, length: u64) -> Vec<u8> {
    let word = |index: u64| (index + (seed << 40) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).to_le_bytes();
    (0..).flat_map(word).take(length as usize).collect()
}

/// Every regular file in a folder, to show that nothing was written.
fn files(folder: &Path) -> BTreeMap<PathBuf, u64> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let hash = |path: &Path| std::fs::read(path).map_or(0, |bytes| twox_hash::XxHash3_64::oneshot(&bytes));
    paths.map(|path| (path.clone(), hash(&path))).collect()
}

#[track_caller]
fn assert_exit(output: &Output, code: i32, mentions: &[&str]) {
    let printed = text(output);
    assert_eq!(output.status.code(), Some(code), "{printed}");
    for mention in mentions {
        assert!(printed.contains(mention), "`{mention}` is not in:\n{printed}");
    }
}

/// Commands written as one line of words.
trait Commands {
    fn ok(&self, line: &str) -> String;
    fn json(&self, line: &str) -> Value;
    fn fails(&self, line: &str, code: i32, mentions: &[&str]);
    fn feed(&self, line: &str, input: &[u8]) -> Output;
    fn write(&self, volume: &str, data: &[u8]);
    fn read(&self, name_and_options: &str) -> Vec<u8>;
    fn topology(&self) -> String;
    fn edit_topology(&self, old: &str, new: &str);
}

impl Commands for Pool {
    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.run(&words(line))
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, mentions: &[&str]) {
        assert_exit(&self.try_run(&words(line)), code, mentions);
    }

    fn feed(&self, line: &str, input: &[u8]) -> Output {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input).and_then(|()| file.rewind()).unwrap();
        self.command(&words(line)).stdin(file).output().unwrap()
    }

    #[track_caller]
    fn write(&self, volume: &str, data: &[u8]) {
        assert_exit(&self.feed(&format!("volume write {volume}"), data), 0, &[]);
    }

    #[track_caller]
    fn read(&self, name_and_options: &str) -> Vec<u8> {
        let output = self.try_run(&words(&format!("volume read {name_and_options}")));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    fn topology(&self) -> String {
        std::fs::read_to_string(self.path("cluster.toml")).unwrap()
    }

    fn edit_topology(&self, old: &str, new: &str) {
        assert!(self.topology().contains(old), "`{old}` is not in:\n{}", self.topology());
        std::fs::write(self.path("cluster.toml"), self.topology().replacen(old, new, 1)).unwrap();
    }
}

/// Writes a shell script into the pool's folder, where the commands of its topology run.
fn script(pool: &Pool, name: &str, body: &str) {
    std::fs::write(pool.path("draft"), body)
        .and_then(|()| std::fs::rename(pool.path("draft"), pool.path(name)))
        .unwrap();
}

fn lines(pool: &Pool, name: &str) -> Vec<String> {
    let text = std::fs::read_to_string(pool.path(name)).unwrap_or_default();
    text.split_inclusive('\n').filter_map(|line| Some(line.strip_suffix('\n')?.to_owned())).collect()
}

fn snapshots_of(pool: &Pool, volume: &str) -> Vec<String> {
    let all = pool.json("snapshot list");
    let of_volume = all.as_array().unwrap().iter().filter(|snapshot| snapshot["volume"] == volume);
    of_volume.map(|snapshot| snapshot["snapshot"].as_str().unwrap().to_owned()).collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}
