//! Every benchmark runs, at its smallest. No test here judges a speed.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::browser::Browser;
use crate::support::{Process, eventually, succeed, text};

/// A benchmark whose temporary files all go in `folder`.
fn bench(folder: &Path, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
    command.current_dir(folder).env("TMPDIR", folder).arg("bench").args(words.split(' '));
    command
}

#[test]
fn a_trace_gives_a_report_that_stands_alone() {
    let folder = tempfile::tempdir().unwrap();
    let lines = (0..400).map(|step| format!("{} f{} {}\r\n", ["read", "write"][step % 2], step % 7, step * step % 97));
    std::fs::write(folder.path().join("trace"), lines.collect::<String>() + "delete f3\r\nread f3 1\r\n").unwrap();
    succeed(&mut bench(folder.path(), "--trace trace --report report.html"));

    let url = format!("file://{}/report.html", folder.path().display());
    let mut browser = Browser::open(&url);
    browser.expect("footer", "holdfast");
    browser.expect(".setting", "Every figure here is simulated");
    browser.expect(".setting", "402 requests");
    assert_eq!((browser.count("section"), browser.count("h2 .kind"), browser.count("svg")), (4, 4, 12));
    assert_eq!(browser.count("svg:has(rect, circle)"), 12);
    browser.assert_clean(&url);
}

#[test]
fn each_benchmark_gives_its_figures_and_cleans_up() {
    let folder = tempfile::tempdir().unwrap();
    for words in [
        "race --against nbdkit,encrypted,luks --size 64M --rounds 1 --time 100ms",
        "steady --disk-size 64M --fill 30 --passes 1 --skewed",
        "scale --sizes 64M,128M",
        "spindles --sizes 64M --fast",
        "growth --sizes 64M,128M",
        "load --size 128M --connections 3 --time 100ms",
        "idle --settle 100ms --time 100ms",
        "kernels --time 100ms",
        "snapshots --sizes 64M --count 2 --time 100ms",
        "replicate --sizes 64M --rounds 1",
        "rebuild --size 64M --time 100ms",
    ] {
        let findings: Value = serde_json::from_str(&succeed(bench(folder.path(), words).arg("--json"))).unwrap();
        assert_eq!(findings["simulated"], words.starts_with("spindles"));
        for table in findings["sections"][0]["tables"].as_array().unwrap() {
            let rows = table["rows"].as_array().unwrap();
            assert!(!rows.is_empty() && rows.iter().all(|row| row["values"][0].is_f64()), "{words}: {table:#}");
        }
        assert_eq!(folder.path().read_dir().unwrap().count(), 0, "{words} left files");
    }
}

#[test]
fn an_interrupted_benchmark_leaves_no_server_and_no_files() {
    let folder = tempfile::tempdir().unwrap();
    let mut benchmark = Process::start(&mut bench(folder.path(), "idle --time 1h"));
    let listening = || folder.path().read_dir().unwrap().any(|entry| entry.unwrap().path().join("1.sock").exists());
    eventually(|| listening() || benchmark.exit_status().is_some());
    assert!(listening(), "{}", benchmark.log());
    let server = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", benchmark.id())).unwrap();
    benchmark.signal(Signal::INT);
    assert_eq!(benchmark.wait().status.code(), Some(1));
    assert!(!Path::new("/proc").join(server.trim()).exists());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_missing_tool_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let output = Process::start(bench(folder.path(), "race --size 64M").env("PATH", folder.path())).wait();
    assert!(!output.status.success() && text(&output).contains("install the fio package"), "{}", text(&output));
}
