use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;

use crate::support::{Pool, text};
use crate::{VOLUME_BYTES, page_url, watched_pool};

/// Fetches the metrics, and demands that promtool has nothing to say about them.
pub fn scrape(pool: &Pool) -> String {
    let url = page_url(pool);
    let address = url.trim_start_matches("http://").trim_end_matches('/');
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET /metrics HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    let metrics = answer.split_once("\r\n\r\n").unwrap().1;

    std::fs::write(pool.path("metrics"), metrics).unwrap();
    let saved = File::open(pool.path("metrics")).unwrap();
    let verdict = Command::new("promtool").args(["check", "metrics"]).stdin(saved).output().expect("promtool runs");
    assert!(verdict.status.success() && text(&verdict).trim().is_empty(), "{}", text(&verdict));
    metrics.to_owned()
}

fn value(metrics: &str, series: &str) -> u64 {
    let found =
        metrics.lines().find_map(|line| line.strip_prefix("holdfast_")?.strip_prefix(series)?.trim().parse().ok());
    found.unwrap_or_else(|| panic!("there is no {series} in\n{metrics}"))
}

#[test]
fn metrics_pass_promtool_and_agree_with_what_clients_did() {
    let (mut pool, _) = watched_pool();
    let metrics = scrape(&pool);
    assert_eq!(value(&metrics, r#"health{state="healthy"}"#), 1);
    assert_eq!(value(&metrics, r#"request_bytes_total{op="write"}"#), VOLUME_BYTES);
    assert_eq!(value(&metrics, r#"request_duration_seconds_count{op="write"}"#), 48);
    assert_eq!(value(&metrics, r#"volume_snapshots{volume="vm"}"#), 1);
    assert!(value(&metrics, r#"disk_written_bytes_total{disk="d3"}"#) > VOLUME_BYTES / 4);

    let stats: Value = serde_json::from_str(&pool.run(&["stats", "--json"])).unwrap();
    assert_eq!(stats["writes"]["bytes"], VOLUME_BYTES);
    assert!(stats["write_amplification"].as_f64().unwrap() >= 4.0 / 3.0, "{stats:#}");
    let quiet: Value = serde_json::from_str(&pool.run(&["stats", "--watch", "0.1", "-n", "1", "--json"])).unwrap();
    assert_eq!(quiet["writes"]["bytes"], 0);

    pool.stop();
    std::fs::remove_file(pool.disk(0)).unwrap();
    pool.up();
    pool.connect("vm").verify(1);
    let metrics = scrape(&pool);
    assert_eq!(value(&metrics, r#"health{state="degraded"}"#), 1);
    assert_eq!(value(&metrics, r#"disk_state{disk="d0",state="missing"}"#), 1);
    assert!(value(&metrics, "reconstructed_blocks_total") > 0);
}
